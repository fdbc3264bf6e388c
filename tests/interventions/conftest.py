from pathlib import Path

import numpy as np
import pytest

import dengue_jax as dj
from dengue_jax.models.registry import find_model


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
def posterior(ward, synthetic_posterior):
    random = np.random.default_rng(0)
    drawn = {
        "inflow.mean": random.uniform(8, 12, 21),
        "inflow.cos[0]": random.uniform(1, 3, 21),
        "H": random.uniform(10, 30, 21),
    }
    seasonal = ward.replace(inflow=dj.Sinusoid(10, cos=[2], frequency=[0.01]))
    return synthetic_posterior(seasonal, drawn)
