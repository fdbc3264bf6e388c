import threading
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal

from dengue_jax.inference.sampling.convergence import chain_figures, health_of, pareto_k
from dengue_jax.inference.sampling.draws import Draws
from dengue_jax.inference.sampling.skew import fit_skew
from dengue_jax.machine import side_by_side


@pytest.mark.parametrize(("memory", "stretch"), [(0.8, 1.0), (-0.3, 1.0), (0.3, 1.5)])
def test_chains_are_judged_as_arviz_judges_them(memory, stretch):
    with warnings.catch_warnings(action="ignore"):
        import arviz
    chains = signal.lfilter([1], [1, -memory], np.random.default_rng(0).normal(size=(4, 1000)))
    chains[0] *= stretch
    rhat, bulk, tail = chain_figures(chains[..., None])
    assert rhat == pytest.approx(float(arviz.rhat(chains)), rel=1e-6)
    assert bulk == pytest.approx(float(arviz.ess(chains, method="bulk")), rel=0.05)
    assert tail == pytest.approx(
        float(arviz.ess(chains, method="tail", prob=(0.05, 0.95))), rel=0.1
    )


def test_chains_that_never_move_have_not_converged():
    stats = {"diverging": np.zeros((4, 500), bool)}
    assert not health_of(Draws(np.ones((4, 500, 2)), stats)).converged


@pytest.mark.parametrize("shape", [0.3, 1.0, 3.0])
def test_pareto_k_finds_the_shape_of_a_pareto_tail(shape):
    log_weights = shape * np.random.default_rng(0).exponential(size=20_000)
    assert pareto_k(log_weights) == pytest.approx(shape, abs=0.15 * (1 + shape))


def test_a_heavy_tail_fails_though_most_weights_are_equal():
    rng = np.random.default_rng(0)
    log_weights = 0.01 * rng.normal(size=2000)
    points = np.zeros((1, 2000, 1))
    assert health_of(Draws(points, {"log_weight": log_weights})).converged
    log_weights[:15] += 5 * rng.exponential(size=15)
    health = health_of(Draws(points, {"log_weight": log_weights}))
    assert health.figures["efficiency"] > 0.9
    assert "Pareto k" in health.doubts[0]


@pytest.mark.parametrize("order", [1, -1])
def test_a_failure_ends_the_work_beside_it(order):
    began = threading.Event()

    def endless(tell):
        began.set()
        for _ in range(2000):
            tell("Waiting", 0, 1)
            time.sleep(0.01)
        pytest.fail("It was not stopped.")

    def failing(_):
        began.wait()
        raise KeyError

    with pytest.raises(KeyError):
        side_by_side(*[endless, failing][::order], lambda *_: None)


def test_a_skew_finds_the_bend_of_a_lopsided_density_and_leaves_normals_alone():
    """x = sinh(asinh(z) + 1) has a wall on its left. The other two are correlated normals."""
    z = np.random.default_rng(0).standard_normal((400, 3))
    bent, slope = (
        np.sinh(np.arcsinh(z[:, 0]) + 1),
        np.cosh(1) + np.sinh(1) * z[:, 0] / np.hypot(z[:, 0], 1),
    )
    turn = np.sinh(1) / np.hypot(z[:, 0], 1) ** 3
    xs = np.c_[bent, z[:, 1], z[:, 1] + 0.1 * z[:, 2]]
    slopes = np.c_[(z[:, 0] + turn / slope) / slope, z[:, 1] - 10 * z[:, 2], 10 * z[:, 2]]
    skew = fit_skew(xs, slopes)
    even = skew.inverse(xs)
    assert skew.lean == pytest.approx([np.tanh(1), 0, 0], abs=0.1)
    assert np.corrcoef(even[:, 0], z[:, 0])[0, 1] > 0.995 > 0.96 > np.corrcoef(bent, z[:, 0])[0, 1]
    assert skew.forward(even) == pytest.approx(xs)

    def potential(even):  # Of a standard normal in the bent coordinates.
        bent, stretch = jax.jvp(skew.forward, (even,), (jnp.ones(3),))
        return jnp.sum(bent**2 / 2 - jnp.log(stretch))

    pulled = skew.pull_back(even, xs)
    assert pulled == pytest.approx(np.asarray(jax.vmap(jax.grad(potential))(even)))
    assert skew.push_forward(even, pulled) == pytest.approx(xs)
