"""Measure dengue-jax beside its peers, and write the results into docs/benchmarks.md."""

import argparse
import contextlib
import importlib.util
import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from typing import Any

from benchmarks import table
from benchmarks.rows import EVERY_MODEL, ROOT, ROWS
from dengue_jax.storage.files import to_json, write_text

_TITLES = {name: row.title for name, row in ROWS.items()}
_UNSET = ("JAX_COMPILATION_CACHE_DIR", "JAX_NUM_CPU_DEVICES", "PYTHONHASHSEED")


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    add = parser.add_argument
    add("--rows", nargs="*", choices=ROWS, default=ROWS, help="only these; none redraws the page")
    add("--models", nargs="+", choices=EVERY_MODEL, default=EVERY_MODEL, help="only these")
    add("--quick", action="store_true", help="a small trial, written to out/benchmarks")
    add("--timeout", type=float, default=900, help="seconds for one row of one model")
    arguments = parser.parse_args()
    if not all(map(importlib.util.find_spec, ("numba", "casadi"))):
        parser.error("The peers are not installed. Run: pip install -e '.[benchmark]'")
    return arguments


def _measure(row: str, model: str, quick: bool, timeout: float) -> dict[str, Any]:
    """In its own process and folder, so that nothing is compiled yet and a crash ends only it."""
    command = [sys.executable, "-m", "benchmarks.worker", row, model, "quick" if quick else "full"]
    environment = {name: value for name, value in os.environ.items() if name not in _UNSET}
    with tempfile.TemporaryDirectory() as folder:
        environment |= {"PYTHONPATH": str(ROOT), "DENGUE_JAX_CACHE": f"{folder}/cache"}
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        worker = subprocess.Popen(command, cwd=folder, env=environment, process_group=0, **pipes)
        try:
            output, log = worker.communicate(timeout=timeout)
            failure = f"exit status {worker.returncode}" if worker.returncode else ""
        except subprocess.TimeoutExpired as expired:
            output, log = expired.stdout or b"", expired.stderr or b""
            failure = f"stopped after {timeout:g} s"
        finally:  # Whatever it started would otherwise slow the next row.
            with contextlib.suppress(ProcessLookupError):
                os.killpg(worker.pid, signal.SIGKILL)
    if failure:
        print(log.decode(errors="replace").strip(), file=sys.stderr)
    records = [json.loads(line) for line in output.splitlines() if line.startswith(b"{")]
    machine, *lines = records or [{"machine": "a machine on which the worker did not start"}]
    return {**machine, "lines": lines, "failure": failure}


def main() -> int:
    arguments = _arguments()
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # So that the worker is ended too.
    trial = ROOT / "out" / "benchmarks"
    store = (trial if arguments.quick else ROOT / "benchmarks") / "results.json"
    results = json.loads(store.read_bytes()) if store.exists() else {}
    failed = False
    for row in arguments.rows:
        for model in (name for name in ROWS[row].models if name in arguments.models):
            started = time.monotonic()
            entry = _measure(row, model, arguments.quick, arguments.timeout)
            measured = results.get(row, {}) | {model: entry}
            results[row] = {name: measured[name] for name in EVERY_MODEL if name in measured}
            write_text(store, to_json(results) + "\n")
            failed |= bool(entry["failure"])
            took = time.monotonic() - started
            print(f"{row}, {model}: {entry['failure'] or 'done'} ({took:.0f} s)", file=sys.stderr)
    text = table.markdown(results, _TITLES)
    if not arguments.quick:
        table.write_page(ROOT / "docs" / "benchmarks.md", text)
    if solves := [results[row] for row in ("solve", "adaptive") if row in results]:
        images = trial if arguments.quick else ROOT / "docs" / "images"
        table.draw_work_precision(solves, images / "work-precision.png")
    print(text)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
