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
