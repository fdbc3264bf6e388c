"""The models of several serotypes against SciPy, and against values worked out apart from them."""

import functools

import numpy as np
import pytest
from core import serotype_equations
from core.serotype_equations import UNUSUAL, YEAR
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import dengue_jax as dj
from dengue_jax.models.registry import BUILT_IN


@pytest.mark.slow
@pytest.mark.parametrize("name", UNUSUAL)
def test_each_agrees_with_scipy_and_resizes(name):
    model, field = (
        BUILT_IN[name](**UNUSUAL[name]),
        getattr(serotype_equations, name.replace("-", "_")),
    )
    two = name == "two-strain"
    ts, y0 = np.linspace(0, 3 if two else 100, 5), np.asarray(model.state_vector())
    outcomes = [()] if two else [("symptoms",), ("admission",)]
    solved = solve_ivp(
        lambda t, y: np.concatenate(field(model, y[: y0.size])),
        *(ts[[0, -1]], np.r_[y0, np.zeros(len(outcomes))], "DOP853", ts),
        rtol=1e-10,
        atol=1e-12,
    ).y
    run = dj.simulate(model, ts)
    assert_allclose(run.ys.T, solved[: y0.size], rtol=1e-5, atol=1e-9)
    counted = [run.incidence(*flows, by=()) for flows in outcomes]
    assert_allclose(counted, np.diff(solved[y0.size :]), rtol=1e-5)
    people = [name for name in model.compartments if name not in model.mosquitoes]
    assert_allclose(run.total(*people), model.N, rtol=1e-10)
    assert_allclose(dj.simulate(model.with_population(model.N / 8), ts).ys, run.ys / 8, 1e-5, 1e-9)


@pytest.mark.slow
def test_two_strains_have_aguiars_hopf_point():
    model = dj.models.TwoStrain()
    assert dj.r0(model) == pytest.approx(1.999408, abs=5e-7)
    (hopf,) = dj.bifurcate(model, "phi", between=(0.05, 0.2)).points
    assert (hopf.kind, round(hopf.value, 6), round(hopf.period, 4)) == ("hopf", 0.113286, 25.1831)
    assert round(hopf.state["S"], 4) == 48.1206
    assert_allclose([hopf.state["I1"], hopf.state["I2"]], 0.0076722, atol=5e-8)


@functools.cache
def _steady(force, width, contact=1.0):
    """r0, and the shares of people infected a year: at all, and for a first or second time."""
    # The reference values take an infection to last no time.
    model = dj.models.SerotypesByAge(strata={"age": np.arange(0, 90, width)}, gamma=1e4)
    model = model.with_force(force)
    assert model.steady_force() == pytest.approx(force)
    model = model.replace(beta=contact * model.beta)
    infected = YEAR * model.gamma * np.sum(model.initial_state()["I"], axis=1) / model.N
    return np.array([model.beta / model.gamma, infected.sum(), infected[:2].sum()])


def in_exact_ages(force, contact=1.0):
    """The error of age bands is in proportion to their width."""
    return 2 * _steady(force, 0.25, contact) - _steady(force, 0.5, contact)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("force", "r0", "percent"), [(0.09, 1.924, 4.68), (0.13, 2.412, 5.39), (0.165, 2.874, 5.74)]
)
def test_jakartas_ages_give_the_reference_r0_and_infections(force, r0, percent):
    found = in_exact_ages(force)
    assert found[0] == pytest.approx(r0, abs=6e-4)
    assert round(100 * found[1], 2) == percent


def test_a_lasting_cut_of_5_percent_averts_half_as_much():
    assert round(100 * (1 - in_exact_ages(0.13, 0.95)[1] / in_exact_ages(0.13)[1]), 1) == 2.5


def test_few_of_jakartas_infections_are_reported():
    reports = np.nansum(dj.read_cases("jakarta").cases) / 9 / dj.models.Serotypes().N
    assert round(100 * reports, 3) == 0.139
    # Of all infections, and of only first and second ones.
    assert_allclose(100 * reports / in_exact_ages(0.13)[1:], [2.5, 4.5], atol=0.1)


@pytest.mark.slow
def test_the_defaults_are_jakartas_and_start_steady():
    plain, aged = dj.models.Serotypes(), dj.models.SerotypesByAge()
    assert (round(float(dj.r0(plain)), 3), round(float(plain.steady_force()), 3)) == (2.412, 0.13)
    assert dj.r0(aged) == pytest.approx(2.412, abs=0.002)
    # What the default bands cost.
    assert aged.with_force(0.13).beta / aged.gamma == pytest.approx(2.412, rel=0.02)
    for model in (aged, *(plain.replace(beta=beta, imports=1e-6) for beta in (0.2, 0.42, 20))):
        assert np.abs(model.vector_field(0.0, model.state_vector())).max() < 1e-5


@pytest.mark.slow
def test_wolbachia_has_a_threshold_and_a_stable_share():
    model = dj.models.Wolbachia()
    assert model.initial_state()["U"] == pytest.approx(1.5 * model.N)
    found = [e for e in dj.equilibria(model) if e["U"]]
    shares = sorted((round(e["W"] / (e["U"] + e["W"]), 6), e.kind, e.stable) for e in found)
    assert shares == [
        (0, "disease-free", False),
        (0, "endemic", True),
        (0.246801, "disease-free", False),
        (0.246801, "endemic", False),
        (0.943574, "disease-free", True),
    ]


@pytest.mark.parametrize("ages", [["child", "adult"], ["5-9", "10+"], ["0", "20", "10"]])
def test_ages_must_begin_with_their_first_year(ages):
    with pytest.raises(dj.InputError, match="first year"):
        dj.models.SerotypesByAge(strata={"age": ages})
