from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import dengue_jax as dj
from dengue_jax.inference.results import common_groups
from dengue_jax.models.registry import describe_model, find_model
from dengue_jax.storage.results import Provenance


@pytest.fixture(scope="session")
def ward_name():
    return f"{Path(__file__).with_name('ward.py').as_posix()}:Ward"


@pytest.fixture(scope="session")
def ward(ward_name):
    """Loaded as a spec loads it, so that commands reuse the compiled code."""
    return find_model(ward_name)


@pytest.fixture(scope="session")
def examples():
    return Path(__file__).parents[2] / "examples"


@pytest.fixture(scope="session")
def synthetic_posterior():
    """Makes a Posterior with chosen draws, without sampling. Its data end on 2024-01-29."""

    def make(model, drawn, converged=True):
        series = dj.CaseSeries.regular([70, 70, 70, 70], "2024-01-01", "weekly")
        summary = {"converged": converged, "notes": ["These draws are synthetic."]}
        groups = common_groups(series, {"fitted": series.cases}, {}, summary)
        samples = xr.Dataset({name: (("chain", "draw"), [x]) for name, x in drawn.items()})
        provenance = Provenance("posterior", describe_model(model), {}, 0, "")
        return dj.Posterior(provenance, groups | {"posterior": samples}, model)

    return make


@pytest.fixture(scope="session")
def posterior(ward, synthetic_posterior):
    random = np.random.default_rng(0)
    drawn = {
        "inflow.mean": random.uniform(8, 12, 21),
        "inflow.cos[0]": random.uniform(1, 3, 21),
        "H": random.uniform(10, 30, 21),
    }
    seasonal = ward.replace(inflow=dj.Sinusoid(10, cos=[2], frequency=[0.01]))
    return synthetic_posterior(seasonal, drawn)
