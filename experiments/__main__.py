"""Run every experiment, or those named: `python -m experiments [NAME ...]`."""

import argparse
import runpy
import sys
import traceback
from pathlib import Path

HERE = Path(__file__).resolve().parent
SCRIPTS = {path.stem: path for path in sorted(HERE.glob("[a-z]*.py")) if path.stem != "ledger"}


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m experiments", description="Remake the papers' results, under out/."
    )
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(SCRIPTS))
    parser.add_argument("--posterior", help="A saved posterior of Jakarta, to save calibrating.")
    options = parser.parse_args()
    for name in set(options.names) - SCRIPTS.keys():
        parser.error(f"There is no experiment {name!r}. Choose from: {', '.join(SCRIPTS)}.")

    sys.path.insert(0, str(HERE))
    failed = []
    for name in options.names or SCRIPTS:
        saved = [options.posterior] if options.posterior and name.startswith("jakarta") else []
        sys.argv = [name, *saved]
        try:
            runpy.run_path(str(SCRIPTS[name]), run_name="__main__")
        except Exception:
            traceback.print_exc()
            failed.append(name)
        except SystemExit as stop:
            failed += [name] if stop.code else []
    if failed:
        sys.exit(f"These experiments did not finish: {', '.join(failed)}.")


if __name__ == "__main__":
    main()
