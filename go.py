#!/usr/bin/env python3
"""Install this checkout into its own .venv if needed, then run a command there.

python go.py run --out out/jakarta    any dengue-jax command
python go.py test                     the tests; further words go to pytest
"""

import hashlib
import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
ENVIRONMENT = Path(os.environ.get("DENGUE_JAX_VENV", ROOT / ".venv")).resolve()
PYTHON = ENVIRONMENT / ("Scripts/python.exe" if os.name == "nt" else "bin/python")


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


def main(words: list[str]) -> int:
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("dengue_jax needs Python 3.11 or later.")
    # Only what is imported gets compiled, which halves the installation. That must then be kept.
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    if words[:1] == ["test"]:
        install("dev")
        pytest = [PYTHON, "-m", "pytest", "-nauto", "--maxprocesses=4", "--dist=loadfile"]
        return subprocess.call([*pytest, *words[1:]], cwd=ROOT)
    install("sarimax")
    return subprocess.call([PYTHON, "-m", "dengue_jax", *words])


if __name__ == "__main__":
    try:
        sys.exit(main(sys.argv[1:]))
    except KeyboardInterrupt:
        sys.exit(130)
