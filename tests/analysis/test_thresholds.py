"""Reproduction numbers against the papers' values, closed forms and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from analysis.own_models import Closed, TwoStrains, digits, ignorance_at, plain
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import dengue_jax as dj
from dengue_jax.analysis.thresholds.perron import spectral_radius
from dengue_jax.models import Awareness, Control, Hospital, Ignorance, Incubation


@pytest.mark.parametrize(
    ("model", "r0"),
    [
        (Ignorance(), "0.98962"),
        (Ignorance(M=2e7), "3.9585"),
        (Awareness(), "3.273328"),
        (Awareness(p=0.5, q=0.7), "1.267755"),
        (Awareness(p=0.8, q=0.9), "0.462919"),
        (Incubation(z=0), "7.296108"),
        (Incubation(), "6.104362"),
        (Incubation(z=0.6), "4.614464"),
        (Incubation(c=0.3), "5.107276"),
        (Hospital(), "0.491089"),
        (Hospital(beta=0.006), "1.473268"),
    ],
)
def test_reference_r0(model, r0):
    assert float(dj.r0(model)) == digits(r0)


@pytest.mark.parametrize(
    ("model", "r0_host"),
    [
        (Incubation(z=0), "53.23319"),
        (Incubation(), "37.26323"),
        (Incubation(z=0.6), "21.29328"),
        (Incubation(c=0.3), "26.08426"),
        (Hospital(), "0.491089"),
        ("hospital-full", "0.491089"),
        ("ignorance-full", "0.98962"),
    ],
)
def test_reference_r0_host(model, r0_host):
    assert float(dj.r0_host(model)) == digits(r0_host)


@pytest.mark.parametrize(
    ("settings", "offspring", "r0_host"),
    [
        ({"phi": 3, "u4": 1, "u2": 0.1}, "0.725806", "0.000000000000"),
        ({"u4": 1, "u2": 0.1}, "72.58065", "0.00307622"),
        ({"u4": 1}, "72.58065", "0.00307692"),
        ({"u2": 0.1}, "2250.000000", "2.996218"),
        ({}, "2250.000000", "2.996898"),
        ({"u4": 0.1}, "562.500000", "0.187056"),
    ],
)
def test_reference_control_thresholds(settings, offspring, r0_host):
    model = Control(**settings)
    assert float(dj.offspring_number(model)) == digits(offspring)
    assert float(dj.r0_host(model)) == digits(r0_host)
    assert dj.r0(model) ** 2 == pytest.approx(float(dj.r0_host(model)), rel=1e-12)


def test_host_vector_derivatives_hold_in_a_batch_and_at_zero():
    slopes = jax.jit(jax.vmap(jax.value_and_grad(lambda p: dj.r0(Awareness(p=p)))))
    p = np.array([0.0, 0.5, 1.0])
    values, derivatives = slopes(p)
    np.testing.assert_allclose(values, 3.273328 * np.sqrt(1 - p), rtol=1e-6)
    np.testing.assert_allclose(derivatives[:2], -values[:2] / (2 * (1 - p[:2])), rtol=1e-12)
    assert np.isfinite(derivatives[2])
    assert "eig" not in jax.export.export(slopes, platforms=["cuda"])(p).mlir_module()


def test_larger_matrices_with_a_pair_of_opposite_eigenvalues():
    def radius(x):  # Two kinds of host and one mosquito, on very different scales: √(2x + 2).
        return spectral_radius(jnp.array([[0, 0, 2e9 * x], [0, 0, 1e9], [1e-9, 2e-9, 0]]))

    found = jax.jit(jax.vmap(lambda x: (radius(x), jax.grad(radius)(x), jax.hessian(radius)(x))))
    expected = [[2, 4], [1 / 2, 1 / 4], [-1 / 8, -1 / 64]]
    np.testing.assert_allclose(found(np.array([1.0, 7.0])), expected, rtol=1e-9)


def test_closed_sir_gives_beta_over_gamma():
    assert dj.r0(Closed()) == pytest.approx(3, rel=1e-14)


def test_a_wrong_guess_is_refined_and_differentiated_within_its_conserved_total():
    # r0 = beta/gamma × waning/(waning + vaccination), whatever N is.
    slopes = dj.elasticities(model := Closed(waning=0.03, vaccination=0.01))
    assert dj.r0(model) == pytest.approx(2.25, rel=1e-11)
    expected = {"beta": 1, "gamma": -1, "waning": 0.25, "vaccination": -0.25, "N": 0, "imports": 0}
    assert slopes == pytest.approx(expected, abs=1e-9)


def test_competing_strains_give_the_larger_number():
    assert [dj.r0(TwoStrains(second=b)) for b in (0.2, 0.3, 0.5)] == pytest.approx([3, 3, 5])


@pytest.mark.parametrize(
    ("model", "error", "words"),
    [
        (Closed(imports=1e-3, waning=0.02), dj.ComputationError, "no one is infected"),
        (Closed(imports=1e-3), dj.ComputationError, "no one is infected"),
        (Closed(gamma=0), dj.ComputationError, "never end"),
        (Control(u4=dj.Pulse(0.02, 14)), dj.InputError, "u4 changes with time"),
        (plain(lambda x, p: [-p * x], 1.0, x=1.0), dj.InputError, "no reproduction number"),
    ],
)
def test_an_undefined_r0_is_explained(model, error, words):
    with pytest.raises(error, match=words):
        dj.r0(model)


def test_an_undefined_r0_is_nan_in_a_batch():
    values = jax.vmap(lambda gamma: dj.r0(Closed(gamma=gamma)))(np.array([0.1, 0.0]))
    np.testing.assert_allclose(values, [3, np.nan])


def test_offspring_number_needs_marked_births():
    with pytest.raises(dj.InputError, match="offspring=True"):
        dj.offspring_number("awareness")


def test_effective_r_follows_susceptibles_and_schedules():
    ts = np.arange(0.0, 40)
    model = Awareness(p=dj.Piecewise([20], [0, 0.5]))
    run = dj.simulate(model, ts, step=0.25)
    expected = 3.273328**2 * np.where(ts < 20, 1, 0.5) * run["x"] * (1 - run["z"])
    np.testing.assert_allclose(dj.effective_r(model, run, host=True), expected, rtol=1e-6)
    np.testing.assert_allclose(dj.effective_r(model, run), np.sqrt(expected), rtol=1e-6)
    with pytest.raises(dj.InputError, match="must come from"):
        dj.effective_r("hospital", run)


def test_effective_r_is_one_at_an_endemic_state_of_a_nonlinear_model():
    model = ignorance_at(0.5, alpha=5e-6)
    run = dj.simulate(model, [0.0, 1.0], dj.equilibria(model)[-1].state, step=0.25)
    np.testing.assert_allclose(dj.effective_r(model, run), 1, rtol=1e-9)


@pytest.mark.slow
def test_reference_periodic_threshold_of_fortnightly_fumigation():
    model = Control(u4=dj.Pulse(0.02436, 14))
    assert float(dj.periodic_r0(model, host=True)) == digits("1.60750")
    assert dj.periodic_r0(model) ** 2 == pytest.approx(dj.periodic_r0(model, host=True))
    assert dj.periodic_r0(Control(u4=dj.Pulse(0.0, 14)), host=True) == digits("2.996898")
    assert dj.periodic_r0(Control(phi=3, u4=dj.Pulse(0.02, 14, baseline=1))) == 0


def test_periodic_threshold_matches_floquet_multipliers_from_scipy():
    season = dj.Sinusoid(mean=0.5, cos=[0.45], frequency=[1 / 365])
    model = Incubation(c=season, n=0.5)

    def log_multiplier(divisor):
        def field(t, x):
            c = 0.5 + 0.45 * np.cos(2 * np.pi * t / 365)
            to_people, to_mosquitoes = 0.6 * 0.5 * 0.5 * (1 - c) / divisor, 0.6 * 0.7 * 0.7
            matrix = np.array([[-1 / 3 - 0.0000391, to_people], [to_mosquitoes, -0.071]])
            return (matrix @ x.reshape(2, 2)).ravel()

        end = solve_ivp(field, (0, 365), np.eye(2).ravel(), "DOP853", rtol=1e-9, atol=1e-30).y
        return np.log(np.abs(np.linalg.eigvals(end[:, -1].reshape(2, 2))).max())

    expected = brentq(log_multiplier, 0.6, 1.2, xtol=1e-9)
    assert dj.periodic_r0(model, host=True) == pytest.approx(expected, rel=1e-6)
    assert abs(expected - dj.r0_host(Incubation(c=0.5, n=0.5))) > 0.02


@pytest.mark.slow
def test_periodic_threshold_is_differentiable_through_the_disease_free_cycle():
    # With one infected class it is the mean of beta S/N over gamma. Vaccination at rate v for the
    # first half of each period of 20 days gives S a closed form.
    def exact(v, w=0.03):
        low, fast, slow = w / (v + w), np.exp(-10 * (v + w)), np.exp(-10 * w)
        start = (1 - slow + slow * low * (1 - fast)) / (1 - fast * slow)
        middle = low + (start - low) * fast
        return 3 * (10 * low + (start - middle) / (v + w) + 10 - (start - middle) / w) / 20

    def found(v):
        model = Closed(waning=0.03, vaccination=dj.Piecewise([10], jnp.array([v, 0.0])))
        return dj.periodic_r0(model, period=20)

    value, slope = jax.jvp(found, (0.05,), (1.0,))
    assert value == pytest.approx(exact(0.05), rel=1e-8)
    assert slope == pytest.approx(exact(0.05 + 1e-20j).imag * 1e20, rel=1e-7)


@pytest.mark.parametrize(
    "schedule",
    [dj.Piecewise([5], [0.1, 0.2]), dj.Sinusoid(0.3, cos=[0.1, 0.1], frequency=[1, 2**0.5])],
)
def test_a_period_that_cannot_be_inferred_is_asked_for(schedule):
    with pytest.raises(dj.InputError, match="period="):
        dj.periodic_r0(Closed(beta=schedule))
