"""The models' densities are those that an earlier release recorded."""

import json
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

from tests.release.densities import MODELS, density

RECORDED = json.loads((Path(__file__).parent / "stored/densities-1.json").read_text())


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_the_log_density_and_its_gradient_are_as_recorded(name):
    recorded = RECORDED[name]
    value, gradient = density(MODELS[name](), recorded["values"])
    assert float(value) == pytest.approx(recorded["log_density"], abs=1e-6)
    for unknown, slope in recorded["gradient"].items():
        assert_allclose(gradient[unknown], slope, rtol=1e-5, err_msg=unknown)
