import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import dengue_jax as dj


@pytest.fixture(scope="session")
def jakarta():
    return dj.read_cases("jakarta")


@pytest.fixture(scope="session")
def synthetic():
    """Make a synthetic series of Poisson counts around the given means."""

    def make(means, frequency="weekly"):
        cases = np.random.default_rng(1).poisson(means)
        return dj.CaseSeries.regular(cases, "2015-01-01", frequency, 1e6, "synthetic")

    return make


@pytest.fixture(scope="session")
def spring(jakarta):
    """A forecast from the foot of Jakarta's 2020 season."""
    return dj.forecast(jakarta.between(None, "2020-01-05"), horizon=26)


@pytest.fixture
def tool(tmp_path):
    """Run one of the real programs that we exchange files with, from their own environment."""
    if not (folder := os.environ.get("DENGUE_JAX_TOOLS")):
        pytest.skip("set DENGUE_JAX_TOOLS, as under 'Testing the contracts' in docs/places.md")
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"], folder])

    def run(name, *arguments, **variables):
        command, env = [Path(folder) / name, *arguments], os.environ | {"PATH": path} | variables
        done = subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    return run
