"""Measures one row for one model in a fresh process, printing each line as it is finished."""

import dataclasses
import importlib
import json
import os
import platform
import re
import sys
from importlib.metadata import version
from pathlib import Path

import jax

from benchmarks.rows import ROWS
from benchmarks.workloads import WORKLOADS
from dengue_jax.machine import cores


def _machine() -> str:
    about = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", about.read_text() if about.exists() else "")
    hardware = f"{cores()} cores of {found[1] if found else platform.machine()}"
    if jax.default_backend() != "cpu":
        hardware += f" and {jax.local_device_count()} × {jax.local_devices()[0].device_kind}"
    libraries = ("jax", "diffrax", "numpyro", "scipy", "numba", "casadi")
    versions = ", ".join(f"{name} {version(name)}" for name in libraries)
    return f"{hardware}, with Python {platform.python_version()}, {versions}"


def main(name: str, model: str, mode: str) -> None:
    row = ROWS[name]
    if row.module == "solves":  # JAX's setting for short calls, which spares each a hand-over.
        jax.config.update("jax_cpu_enable_async_dispatch", False)
    if row.module != "cold_starts":  # So that a flag can be set for diffrax alone.
        os.environ["XLA_FLAGS"] = (
            f"{os.environ.get('XLA_FLAGS', '')} --xla_flags_reset=true".strip()
        )
    print(json.dumps({"machine": _machine()}), flush=True)
    measure = getattr(importlib.import_module(f"benchmarks.{row.module}"), name)
    for line in measure(WORKLOADS.get(model), mode == "quick"):
        print(json.dumps(dataclasses.asdict(line)), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
