"""Equilibria and their eigenvalues against the papers' values and closed forms."""

from pathlib import Path

import numpy as np
import pytest
from analysis.own_models import Closed, TwoStrains, Vaccinated, digits, ignorance_at, plain

import dengue_jax as dj
from dengue_jax.models import Awareness, Control, Hospital, HospitalFull, Incubation
from dengue_jax.models.registry import find_model

SEIR_SEI = f"{Path(__file__).parents[2] / 'examples' / 'seir_sei.py'}:SeirSei"


def stable_one(model):
    (only,) = (each for each in dj.equilibria(model) if each.stable)
    return only


def test_reference_bistability_under_ignorance():
    free, saddle, spiral = dj.equilibria(ignorance_at(0.5, alpha=5e-6))
    assert (free.kind, free.stable, free["S"]) == ("disease-free", True, 1e7)
    assert (saddle.behaviour, saddle["I"]) == ("saddle", digits("108026.82"))
    assert (spiral.behaviour, spiral["I"]) == ("stable spiral", digits("815697.19"))
    assert list(spiral.eigenvalues.real) == [digits("-0.000599")] * 2
    # The reference 0.160931 is 0.1609305 rounded again: the Jacobian by hand gives 0.16093046.
    m, I = ignorance_at(0.5, alpha=5e-6), spiral["I"]
    q, out, waning = 1 + m.alpha * I, m.gamma + m.mu_h, m.delta + m.mu_h
    crowding = out * I / (m.N - I - m.gamma * I / waning)
    boost = out * I * (2 * m.alpha / q - (q + m.alpha * I) / (q * I + m.kappa_v))
    by_hand = np.linalg.eigvals([[boost - crowding, -crowding], [m.gamma, -waning]])
    np.testing.assert_allclose(spiral.eigenvalues, by_hand, rtol=1e-9)
    assert spiral.eigenvalues[0].imag == pytest.approx(0.160931, abs=1e-6)
    assert stable_one(ignorance_at(1.5, alpha=5e-8))["I"] == digits("287591.40")


@pytest.mark.parametrize("alpha", [0, 5e-7, 9e-7, 5e-6, 5e-5, 1e-2])
@pytest.mark.parametrize("r0", [0.01, 0.25957, 0.967, 0.99999, 1.00001, 4])
def test_every_positive_root_of_the_ignorance_cubic_is_found(r0, alpha):
    m = ignorance_at(r0, alpha=alpha)
    I = np.polynomial.Polynomial([0, 1])
    q, left = 1 + alpha * I, 1 - (1 + m.gamma / (m.delta + m.mu_h)) * I / m.N
    roots = (r0 * m.kappa_v * q**2 * left - q * I - m.kappa_v).trim().roots()
    expected = sorted(root.real for root in roots if root.imag == 0 and root.real > 0)
    assert [each["I"] for each in dj.equilibria(m)] == pytest.approx([0, *expected], rel=1e-6)


def test_reference_awareness_equilibria():
    for p, q, expected in [
        (0, 0, ("0.0933773", "0.0002899301", "0.0005071102")),
        (0.5, 0.7, ("0.6222388", "0.0001208047", "0.00006341720")),
    ]:
        assert list(stable_one(Awareness(p=p, q=q)).state.values()) == list(map(digits, expected))
    assert [each.kind for each in dj.equilibria(Awareness(p=0.8, q=0.9))] == ["disease-free"]


@pytest.mark.parametrize(
    ("z", "c", "susceptible", "real", "imag"),
    [
        (0, 0, "0.0187981", "-0.0009117", "0.0108914"),
        (0.3, 0, "0.0268488", "-0.0006391", "0.0090853"),
        (0.6, 0, "0.0469756", "-0.0003664", "0.0068042"),
        (0.3, 0.3, "0.0383552", "-0.0004523", "0.0075620"),
    ],
)
def test_reference_incubation_spirals(z, c, susceptible, real, imag):
    found = stable_one(Incubation(z=z, c=c))
    assert (found.behaviour, found["S_h"]) == ("stable spiral", digits(susceptible))
    assert (found.eigenvalues[0].real, found.eigenvalues[0].imag) == (digits(real), digits(imag))


ENDEMIC = ("494.6757", "0.221459", "160.8530", "344.2498", "1999.111", "481.5783", "232.3900")


@pytest.mark.parametrize(
    ("settings", "kinds", "state"),
    [
        ({"phi": 3, "u4": 1, "u2": 0.1}, 1, {"S_h": "999.7477", "V_h": "0.252260"}),
        ({"u4": 1, "u2": 0.1}, 2, {"A_v": "1972.444", "S_v": "22.72401"}),
        ({"u4": 1}, 2, {"S_h": "1000.000000"}),
        ({"u2": 0.1}, 3, dict(zip(Control.compartments, ENDEMIC, strict=True))),
        ({}, 3, {}),
        ({"u4": 0.1}, 2, {}),
    ],
)
def test_reference_control_equilibria(settings, kinds, state):
    found = dj.equilibria(Control(**settings))
    assert [each.kind for each in found] == ["mosquito-free", "disease-free", "endemic"][:kinds]
    assert [each.stable for each in found] == [False] * (kinds - 1) + [True]
    assert {name: found[-1][name] for name in state} == {n: digits(v) for n, v in state.items()}


@pytest.mark.slow
def test_reference_hospital_equilibria():
    free, endemic = dj.equilibria(Hospital(beta=0.006))
    assert (free["S"], free["A"]) == (digits("1331074.3"), digits("9228925.7"))
    assert free.eigenvalues[:2].real.tolist() == [digits("0.0260757"), digits("-0.0000384")]
    expected = ("1309291.2", "9077887.7", "25507.57", "20950.92", "11782.19", "114580.43")
    assert endemic.stable and list(endemic.state.values()) == list(map(digits, expected))
    full = stable_one(HospitalFull(beta_h=0.003))
    assert [full[name] for name in "SAEIHR"] == list(map(digits, expected))


def test_a_conserved_total_is_kept_and_its_zero_eigenvalue_left_out():
    free, endemic = dj.equilibria(Closed(waning=0.02))
    assert free.state == {"S": 1000, "I": 0, "R": 0}
    assert endemic.state == pytest.approx({"S": 1000 / 3, "I": 1000 / 9, "R": 5000 / 9})
    expected = np.roots([1, 0.02 + 0.3 / 9, 0.3 / 9 * (0.1 + 0.02)])
    np.testing.assert_allclose(endemic.eigenvalues, expected)


def test_a_total_that_births_merely_balance_is_kept_too():
    found = dj.equilibria(Vaccinated())
    assert [each.stable for each in found] == [True, False, True]
    assert [sum(each.state.values()) for each in found] == pytest.approx([1, 1, 1])


def test_a_closed_epidemic_lists_one_of_its_continuum():
    assert [each.behaviour for each in dj.equilibria(Closed())] == ["saddle"]
    assert [each.behaviour for each in dj.equilibria(Closed(beta=0.05))] == ["neutral"]


def test_imported_infection_leaves_only_an_endemic_state():
    (only,) = dj.equilibria(Closed(waning=0.02, imports=1e-3))
    assert (only.kind, sum(only.state.values())) == ("endemic", pytest.approx(1000))
    assert (0.3 * only["I"] / 1000 + 1e-3) * only["S"] == pytest.approx(0.1 * only["I"])


def test_each_strain_has_its_own_equilibrium():
    found = dj.equilibria(TwoStrains())
    expected = [[1, 0, 0], [1 / 2, 0, 1 / 20], [1 / 3, 1 / 15, 0]]
    np.testing.assert_allclose([list(each.state.values()) for each in found], expected)
    assert [each.stable for each in found] == [False, False, True]


def test_a_search_that_finds_nothing_or_too_little_says_so():
    line = plain(lambda x, p: [p - 2 + (p - 1) * x], 3.0, x=1.0)
    with pytest.raises(dj.ComputationError, match="No isolated equilibrium"):
        dj.equilibria(line)
    with pytest.warns(dj.DengueWarning, match="not found"):
        assert dj.equilibria(line.replace(p=1.5))[0]["x"] == pytest.approx(1)


def test_a_field_that_uses_the_time_has_no_equilibria():
    forced = dj.from_vector_field(lambda t, y, _: t - y, initial_state={"x": 1.0}, parameters={})
    with pytest.raises(dj.InputError, match="depends on the time"):
        dj.equilibria(forced())


@pytest.mark.slow
def test_the_example_matches_its_closed_forms():
    m = find_model(SEIR_SEI)
    by_person = m.sigma_h / (m.sigma_h + m.mu_h) * m.beta_v * m.m / (m.gamma + m.mu_h)
    by_mosquito = m.sigma_v / (m.sigma_v + m.mu_v) * m.beta_h / m.mu_v
    host = by_person * by_mosquito
    assert (dj.r0(m), dj.r0_host(m)) == pytest.approx((host**0.5, host), rel=1e-12)

    most = m.mu_h * m.sigma_h / ((m.sigma_h + m.mu_h) * (m.gamma + m.mu_h))

    def infectious(host):
        return m.N * (host - 1) / (host / most + m.beta_v / m.mu_v)

    free, endemic = dj.equilibria(m)
    assert (free.stable, endemic.stable) == (False, True)
    assert endemic["I"] == pytest.approx(infectious(host), rel=1e-10)

    diagram = dj.bifurcate(m, "beta_h", between=(0.02, 0.4))
    assert diagram.direction == "forward"
    assert [point.value for point in diagram.points] == pytest.approx([m.beta_h / host], rel=1e-9)
    branch = diagram.branches[-1]
    expected = infectious(host * branch.values / m.beta_h)
    np.testing.assert_allclose(branch["I"], expected, rtol=1e-8, atol=1e-8)


def test_the_example_has_the_prcc_that_its_closed_form_implies():
    # r0 rises with the first two, falls with the third, and does not depend on N.
    found = dj.prcc(SEIR_SEI, "r0", parameters=["beta_h", "m", "gamma", "N"], samples=256)
    np.testing.assert_allclose(found["prcc"].values.ravel()[:3], [1, 1, -1], atol=0.08)
    assert abs(found["prcc"].values.ravel()[3]) < 0.2
