import dataclasses
import inspect
import json
import subprocess
import sys

import pytest
import typer
from typer.testing import CliRunner

from dengue_jax import read_cases
from dengue_jax.cli.app import app
from dengue_jax.cli.data_options import DataOptions
from dengue_jax.data.reader.options import Options


def run(*arguments):
    return CliRunner().invoke(app, [str(argument) for argument in arguments])


def test_json_is_alone_on_standard_output(write):
    path = write(
        "month,city,cases | 2024-01,A,1 | 2024-03,A,2 | 2024-03,A,2 | 2024-04,A,8 | 2024-01,B,9"
    )
    result = run("inspect", path, "--where", "city=A", "--to", "2024-03", "--json")
    expected = {"frequency": "monthly", "periods": 2, "missing": 1, "total_cases": 3}
    expected |= {"first_start": "2024-01-01", "last_start": "2024-03-01", "population": None}
    assert json.loads(result.stdout).items() >= expected.items()
    assert result.stderr.startswith("Warning: Counted 1 duplicate row")


def test_inspect_shows_assumptions_and_credit():
    text = run("inspect").stdout
    assert all(part in text for part in ("132,033", "start on Sunday", "2020-12-27", "RADENSA"))


def test_spectrum():
    periods = json.loads(run("spectrum", "--keep-trend", "--json").stdout)["periods_weeks"]
    assert periods[:3] == pytest.approx([52.1, 67.0, 156.3], abs=0.05)
    assert "52.1" not in run("spectrum", "--longest", 50).stdout


@pytest.mark.parametrize(
    "arguments", [["--weeks", "monday"], ["--from", "2020", "--to", "2019"], ["--year", "24"]]
)
def test_bad_options_exit_with_2(arguments):
    result = run("inspect", *arguments)
    assert (result.exit_code, result.stdout) == (2, "")
    assert result.stderr.startswith("Error:") and arguments[0] in result.stderr


def test_python_and_the_command_line_offer_the_same_options():
    python = set(inspect.signature(read_cases).parameters)
    assert python - {"source"} == {field.name for field in dataclasses.fields(Options)}
    flags = {field.name for field in dataclasses.fields(DataOptions)}
    assert python ^ flags == {"start", "end", "date_from", "date_to", "covariates"}


def test_reading_does_not_import_jax():
    code = (
        "import sys, dengue_jax as dj; dj.spectrum(dj.read_cases()); sys.exit('jax' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_no_option_keeps_the_last_of_several_values(capsys):
    checked = 0
    for name, command in typer.main.get_command(app).commands.items():
        for option in command.params:
            if not getattr(option, "is_flag", True) and not option.multiple:
                with pytest.raises(typer.Exit) as stop:
                    command.make_context(name, [option.opts[0], "1", f"{option.opts[0]}=2"])
                assert stop.value.exit_code == 2
                assert f"{option.opts[0]} takes one value" in capsys.readouterr().err
                checked += 1
    assert checked > 100


def test_repeatable_options_still_repeat_but_not_for_one_name():
    assert run("inspect", "--json", "--json").exit_code == 0
    result = run("simulate", "ignorance", "--set", "alpha=1", "--set", "alpha = 2")
    assert (result.exit_code, "one value for 'alpha'" in result.stderr) == (2, True)
