"""A model with an operation that JAX cannot differentiate can still be simulated."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from typer.testing import CliRunner

import dengue_jax as dj
from dengue_jax.cli.app import app
from dengue_jax.models.registry import find_model

SOURCE = """
import jax.numpy as jnp
import dengue_jax as dj

class Decay(dj.Model):
    compartments, infected = ("S", "I"), ("I",)

    def flows(self, y):
        ill = jnp.stack([y.S, y.I]).at[1].apply(jnp.abs)[1]
        return [
            dj.Flow("infection", "S", "I", 0.0 * y.S * y.I, infection=True),
            dj.Flow("recovery", "I", "S", 0.2 * ill),
        ]

    def initial_state(self):
        return {"S": 90.0, "I": 10.0}
"""


@pytest.fixture
def name(tmp_path):
    (path := tmp_path / "decay.py").write_text(SOURCE)
    return f"{path}:Decay"


def test_it_is_simulated(name):
    ts = np.arange(5.0)
    assert_allclose(dj.simulate(find_model(name), ts)["I"], 10 * np.exp(-0.2 * ts), rtol=1e-5)


def test_a_command_that_needs_derivatives_says_so(name):
    result = CliRunner().invoke(app, ["analyze", name])
    assert result.exit_code == 2
    assert "needs the model's derivatives" in result.output
