"""What is public is kept for good, and the package's layers stay in order."""

import ast
import graphlib
import inspect
import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
import typer

import dengue_jax as dj
from dengue_jax.analysis.bifurcations.diagram import BifurcationPoint, Branch
from dengue_jax.analysis.bifurcations.direction import CentreManifold
from dengue_jax.analysis.bifurcations.phase import Basins
from dengue_jax.analysis.sensitivity.targets import Target
from dengue_jax.cli.app import app
from dengue_jax.cli.inference import FitOptions, SamplingOptions
from dengue_jax.inference.calibration import CalibrationKeywords
from dengue_jax.solve.execution import ExecutionPath
from dengue_jax.storage.results import Provenance

PINNED = Path(__file__).with_name("interface.txt")
LAYERS = (
    *("errors", "limits"),
    *("records", "defaults", "progress", "units", "machine", "storage", "native"),
    *("model", "solve", "models", "data", "designs", "parallel", "analysis", "notebook"),
    *("statespace", "inference", "forecasting"),
    *("loading", "interventions", "sweeps", "plots", "report", "cli", "__main__"),
)


def _arguments(label, function):
    yield label
    for position, p in enumerate(inspect.signature(function).parameters.values()):
        if p.name not in ("self", "cls") and not p.name.startswith("_"):
            place = "" if p.kind == p.KEYWORD_ONLY else f" at {position}"
            yield f"{label}({p.name}{place}{'' if p.default is p.empty else ', optional'})"


def interface():
    """A line for each public name, argument, command and flag."""
    for prefix, module in (("dj", dj), ("dj.models", dj.models), ("dj.plots", dj.plots)):
        for name in module.__all__:
            label, value = f"{prefix}.{name}", getattr(module, name)
            yield from _arguments(label, value) if inspect.isfunction(value) else [label]
            if inspect.isclass(value):
                yield from _members(label, value)
    for kind in (Basins, BifurcationPoint, Branch, CentreManifold, ExecutionPath, Target):
        yield from _members(f"a returned {kind.__name__}", kind)
    yield from (f"a returned Provenance.{name}" for name in inspect.get_annotations(Provenance))
    for name, command in typer.main.get_command(app).commands.items():
        for option in command.params:
            yield from (f"dengue-jax {name} {flag}" for flag in option.opts)


def _members(label, kind):
    ours = [base for base in kind.__mro__ if base.__module__.startswith("dengue_jax")]
    if issubclass(kind, dj.Model) and kind is not dj.Model:
        yield from (f"{label}({name})" for name in kind.parameter_info())
        yield f"{label} has {' '.join(kind.compartments)}"
        return
    if issubclass(kind, dj.Schedule | dj.Flow | dj.CaseSeries) and kind is not dj.Schedule:
        yield from _arguments(label, kind.__init__)
    for name in {n for base in ours for n in (*vars(base), *inspect.get_annotations(base))}:
        if not name.startswith("_"):
            member = getattr(kind, name, None)
            is_method = inspect.isfunction(member) or inspect.ismethod(member)
            yield from _arguments(f"{label}.{name}", member) if is_method else [f"{label}.{name}"]


def test_the_public_interface_is_exactly_what_is_pinned():
    pinned, found = set(PINNED.read_text().splitlines()), set(interface())
    assert sorted(pinned - found) == [], "released names must keep working"
    assert sorted(found - pinned) == [], f"add these to {PINNED.name} if they are meant for good"


@pytest.mark.parametrize("name", ["fit", "calibrate", "forecast", "backtest"])
def test_commands_and_functions_have_the_same_defaults(name):
    command = typer.main.get_command(app).commands[name]
    flags = {p.name: p.default for p in command.params}
    arguments = inspect.signature(getattr(dj, name)).parameters
    shared = {key: p.default for key, p in arguments.items() if key in flags}
    if "horizons" in shared:
        shared["horizons"] = ",".join(map(str, shared["horizons"]))
    if name in ("forecast", "backtest"):  # These pass `draws` on only if it is given.
        many = inspect.signature(getattr(dj, f"{name}_many")).parameters["draws"].default
        (option,) = (p for p in command.params if p.name == "draws")
        assert f"{shared.pop('draws'):,}, or with --by {many:,}" in option.help
    assert "seed" in shared
    assert shared == {key: flags[key] for key in shared}


def test_calibrate_many_and_the_commands_pass_on_every_option_of_calibrate():
    arguments = inspect.signature(dj.calibrate).parameters
    usual = {n: p.default for n, p in arguments.items() if n not in ("series", "model", "progress")}
    assert CalibrationKeywords.__annotations__.keys() == usual.keys()
    passed = FitOptions().arguments()[1] | SamplingOptions().keywords()
    assert {name: None if x == {} else x for name, x in passed.items()} == usual


def test_imports_point_one_way():
    root = Path(dj.__file__).parent
    for path in root.rglob("*.py"):
        layer = path.relative_to(root).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("dengue_jax"):
                for used in node.module.split(".")[1:2] or [alias.name for alias in node.names]:
                    assert LAYERS.index(used) <= LAYERS.index(layer), f"{path} imports {used}"


@pytest.mark.parametrize("package", ["model", "solve", "statespace", "inference"])
def test_no_modules_import_each_other_in_a_circle(package):
    root, uses = Path(dj.__file__).parent, {}
    for path in (root / package).rglob("*.py"):
        nodes = ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        imports = [node for node in nodes if isinstance(node, ast.ImportFrom)]
        name = ".".join(path.relative_to(root.parent).with_suffix("").parts)
        uses[name] = {
            x for n in imports for a in n.names for x in (n.module, f"{n.module}.{a.name}")
        }
    assert uses.keys() <= set(graphlib.TopologicalSorter(uses).static_order())


def _python(code):
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("JAX_", "XLA_"))}
    done = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    return json.loads(done.stdout.splitlines()[-1])


@pytest.mark.slow
def test_importing_starts_no_backend_and_turns_float64_on():
    assert _python(
        "import json, os, dengue_jax as dj\n"
        "[getattr(dj, name) for name in dj.__all__], dj.models.Hospital()\n"
        "import jax\n"
        "jax.config.update('jax_num_cpu_devices', 3)\n"
        "dtype = str(jax.numpy.ones(1).dtype)\n"
        "print(json.dumps([jax.device_count(), dtype, os.getenv('XLA_FLAGS')]))"
    ) == [3, "float64", None]


def test_help_and_inspect_do_not_import_jax():
    assert not _python(
        "import json, sys\n"
        "from dengue_jax.cli.app import app\n"
        "for words in (['--help'], ['run', '--help'], ['--version'], ['inspect'], ['spectrum']):\n"
        "    app(words, standalone_mode=False)\n"
        "print(json.dumps('jax' in sys.modules))"
    )


if __name__ == "__main__":
    print("\n".join(sorted(set(interface()))))
