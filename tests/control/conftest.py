from pathlib import Path
from types import SimpleNamespace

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
def posterior(ward):
    """Stands in for a posterior, with known synthetic draws. Its data end on 2024-01-29."""
    random = np.random.default_rng(0)
    drawn = {
        "inflow.mean": random.uniform(8, 12, 21),
        "inflow.cos[0]": random.uniform(1, 3, 21),
        "H": random.uniform(10, 30, 21),
    }
    return SimpleNamespace(
        model=ward.replace(inflow=dj.Sinusoid(10, cos=[2], frequency=[0.01])),
        y0={"H": 20.0},
        series=dj.CaseSeries.regular([70, 70, 70, 70], "2024-01-01", "weekly"),
        settings=lambda draws, seed: drawn,
        drawn=drawn,
    )
