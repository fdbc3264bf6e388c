#!/usr/bin/env python3
"""Install this checkout into its own .venv if needed, then run a command there.

python go.py run --out out/jakarta    any dengue-jax command
python go.py test                     the quick tests, or all with --slow; takes pytest's options
python go.py floors                   the same, with every library at its lowest allowed version
python go.py docs                     build the manual, which opens at site/index.html
"""

import hashlib
import os
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
ENVIRONMENT = Path(os.environ.get("DENGUE_JAX_VENV", ROOT / ".venv")).resolve()
INTERPRETER = "Scripts/python.exe" if os.name == "nt" else "bin/python"
PYTHON = ENVIRONMENT / INTERPRETER
PYTEST = ["-m", "pytest", "-nauto", "--maxprocesses=4", "--dist=loadfile"]


def install(extra: str) -> None:
    wanted = hashlib.sha256((ROOT / "pyproject.toml").read_bytes() + bytes(ROOT)).hexdigest()
    stamp = ENVIRONMENT / f"installed-{extra}"
    if stamp.exists() and stamp.read_text() == wanted:
        return
    print(f"Installing into {ENVIRONMENT}. This takes a minute or two, once.", file=sys.stderr)
    if not PYTHON.exists():
        venv.create(ENVIRONMENT, with_pip=True, symlinks=os.name != "nt")
    pip = [PYTHON, "-m", "pip", "install", "--quiet", "--no-compile"]
    if subprocess.call([*pip, "--editable", f"{ROOT}[{extra}]"], stdout=sys.stderr):
        sys.exit(f"The installation failed. See pip's message, or delete {ENVIRONMENT} and retry.")
    stamp.write_text(wanted)


def test(python: Path, words: list[str]) -> int:
    """They mostly compile, so workers share a cache, and use any quicker emitters that XLA has."""
    quicker = {"XLA_FLAGS": "--xla_cpu_use_fusion_emitters=false"}
    trial = [python, "-c", "import jax; jax.devices()"]
    if subprocess.run(trial, env=os.environ | quicker, capture_output=True).returncode:
        quicker = {}
    with tempfile.TemporaryDirectory() as folder:
        quicker["JAX_COMPILATION_CACHE_DIR"] = folder
        quicker["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.3"
        return subprocess.call([python, *PYTEST, *words], cwd=ROOT, env={**quicker, **os.environ})


def test_floors(words: list[str]) -> int:
    """In an environment that is thrown away. Use Python 3.11: old releases lack newer wheels."""
    import tomllib  # Only now is Python known to have it.

    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    needs = [*project["dependencies"], *project["optional-dependencies"]["sarimax"]]
    floors = [need.replace(">=", "==") for need in needs]
    with tempfile.TemporaryDirectory() as folder:
        venv.create(folder, with_pip=True, symlinks=os.name != "nt")
        python = Path(folder) / INTERPRETER
        pip = [python, "-m", "pip", "install", "--quiet", "--no-compile"]
        if subprocess.call([*pip, *floors, "--editable", f"{ROOT}[test]"], stdout=sys.stderr):
            sys.exit("The lowest versions in pyproject.toml cannot be installed together.")
        return test(python, words)


def main(words: list[str]) -> int:
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("dengue_jax needs Python 3.11 or later.")
    # Only what is imported gets compiled, which halves the installation. That must then be kept.
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    if words[:1] == ["test"]:
        install("dev")
        return test(PYTHON, words[1:])
    if words[:1] == ["docs"]:
        install("dev")
        return subprocess.call([PYTHON, "-m", "mkdocs", "build", "--strict", *words[1:]], cwd=ROOT)
    if words[:1] == ["floors"]:
        return test_floors(words[1:])
    install("sarimax")
    return subprocess.call([PYTHON, "-m", "dengue_jax", *words])


if __name__ == "__main__":
    try:
        sys.exit(main(sys.argv[1:]))
    except KeyboardInterrupt:
        sys.exit(130)
