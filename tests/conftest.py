import gc
import os
from pathlib import Path

import matplotlib
import pytest
from hypothesis import settings

# Tracing makes millions of objects, and collecting them often slows it.
gc.set_threshold(100_000, 20, 50)
matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture
def samples():
    """The folder of other people's surveillance files, which the project does not carry."""
    folder = os.environ.get("DENGUE_JAX_SAMPLES")
    if not folder:
        pytest.skip("set DENGUE_JAX_SAMPLES to a folder of the sample surveillance files")
    return Path(folder)


@pytest.fixture
def cli():
    """Run a command in this process, so that compiled code is shared between tests."""
    from typer.testing import CliRunner

    from dengue_jax.cli.app import app

    return lambda *args: CliRunner().invoke(app, [str(a) for a in args], catch_exceptions=False)
