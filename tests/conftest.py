import gc
import os
from pathlib import Path

import jax
import matplotlib
import pytest
import shape_checks  # Before the package, whose functions it wraps as they are imported.
import xarray as xr
from hypothesis import settings

import dengue_jax as dj
from dengue_jax.inference.results import common_groups
from dengue_jax.models.registry import describe_model
from dengue_jax.storage.results import Provenance

# Tracing makes millions of objects, and collecting them often slows it.
gc.set_threshold(100_000, 20, 50)
# They mostly compile, which this makes a third quicker.
jax.config.update("jax_disable_most_optimizations", True)
os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="Run the slow tests too.")


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--slow"):
        slow = [item for item in items if item.get_closest_marker("slow")]
        config.hook.pytest_deselected(items=slow)
        items[:] = [item for item in items if item not in slow]


@pytest.fixture(autouse=True)
def shapes_are_as_annotated():
    yield
    found = dict(shape_checks.mismatches)
    shape_checks.mismatches.clear()
    assert not found, "\n".join(f"{where} {given}" for where, given in found.items())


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


@pytest.fixture(scope="session")
def synthetic_posterior():
    """Makes a Posterior with chosen draws, without sampling. Its data end on 2024-01-29."""

    def make(model, drawn, converged=True, **options):
        series = dj.CaseSeries.regular([70, 70, 70, 70], "2024-01-01", "weekly")
        summary = {"converged": converged, "notes": ["These draws are synthetic."]}
        groups = common_groups(series, {"fitted": series.cases}, {}, summary)
        samples = xr.Dataset({name: (("chain", "draw"), [x]) for name, x in drawn.items()})
        provenance = Provenance("posterior", describe_model(model), options, 0, "")
        return dj.Posterior(provenance, groups | {"posterior": samples}, model)

    return make
