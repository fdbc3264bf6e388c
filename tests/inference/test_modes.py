"""The choice of a mode to sample, and the change of variables around it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import dengue_jax as dj
from dengue_jax.inference.cycles import modes
from dengue_jax.inference.cycles.optimise import Optimum
from dengue_jax.inference.cycles.ridge import Ridge, Warp
from dengue_jax.inference.cycles.search import Search, _distinct


@pytest.mark.parametrize("loose", [1, 2])
def test_the_ridges_log_volume_is_its_jacobian_determinant(loose):
    normal, tight, nodes = np.random.default_rng(loose).standard_normal, 3, 12
    slopes = np.exp(normal((loose, 6)))
    along, across = np.split(normal((loose + tight,) * 2), [loose], axis=1)
    factor, spacing = np.tril(normal((loose, loose))) + 3 * np.eye(loose), 0.75
    ridge = Ridge(
        *(normal(loose + tight), along, across, Warp(normal(loose), slopes[:, 0], np.diff(slopes))),
        *(spacing, normal(loose), factor, 2 * normal((nodes, loose)), np.full(nodes, 1 / nodes)),
        *(normal((loose + 1, tight)), normal((nodes, tight)), 0.5 * normal((nodes, tight, tight))),
    )
    standards = normal((40, loose + tight))
    jacobians, volumes = jax.jit(jax.vmap(jax.jacfwd(ridge.point, has_aux=True)))(standards)
    linear = np.log(abs(np.linalg.det(np.c_[along, across]) * np.linalg.det(spacing * factor)))
    exact = np.linalg.slogdet(np.asarray(jacobians))[1]
    assert np.ptp(exact) > 2
    assert_allclose(volumes + linear, exact, atol=1e-9)


def doubts(monkeypatch, losses, converged=True, rough=()):
    """Of starts that ended at these losses, in wells of one width."""
    wells = [Optimum(np.array([loss]), loss, converged, None, np.eye(1)) for loss in losses]
    monkeypatch.setattr(modes, "polished", lambda _, __, optimum: optimum)
    monkeypatch.setattr(modes, "trace_ridge", lambda optimum: optimum.loss)
    monkeypatch.setattr(modes, "_is_smooth", lambda _, loss, __: loss not in rough)
    found = Search(len(losses), 0.0, _distinct(wells))
    return " ".join(modes.choose_mode(None, found, 0).doubts)


def test_an_unreliable_search_is_reported_of_the_optimum_that_is_sampled(monkeypatch):
    assert doubts(monkeypatch, [10, 10.01, 20]) == doubts(monkeypatch, [10]) == ""
    assert "only one of 3 starts" in doubts(monkeypatch, [10, 20, np.inf])
    assert "only one of 3 starts" in doubts(monkeypatch, [10, 10.01, 20], rough=[10])
    assert "did not converge" in doubts(monkeypatch, [10, 10], converged=False)
    assert "2 other optima are nearly" in doubts(monkeypatch, [10, 10, 11, 12, 20])


def test_a_posterior_with_two_modes_says_so():
    # The counts fix only the square of `root`, and its prior hardly favours either sign.
    model = dj.from_vector_field(
        lambda t, y, args: jnp.array([args["root"] ** 2]),
        initial_state={"x": 50.0},
        parameters={"root": dj.parameter(1.0, low=-np.inf)},
    )
    series = dj.CaseSeries.regular(50 + 4.0 * np.arange(30), "2020-01-01", "daily", 1e6)
    options = {"free": ["root"], "observe": "x", "reporting": 1.0, "likelihood": "poisson"}
    posterior = dj.calibrate(
        series, model(), **options, priors={"root": "Normal(0.5, 3)"}, method="laplace", starts=8
    )
    assert any("1 other optimum is nearly as probable" in note for note in posterior.notes)
