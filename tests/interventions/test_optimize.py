"""The ward obeys H' = 10 (1 − u) − H / 10, so one infection at time t adds stay(t) to ∫H."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad

import dengue_jax as dj

MIDDLES = np.arange(50) + 0.5


def stay(t):
    return 10 * (1 - np.exp(-(50 - t) / 10))


def person_days(u):
    return 20 * stay(0) + quad(lambda t: 10 * (1 - u(t)) * stay(t), 0, 50, limit=200)[0]


@pytest.fixture
def solve(ward):
    def solve(price, bounds=(0, 1), weight=1, model=ward, **options):
        options = {"until": 50, "step": 0.5, "burden": {"H": weight}} | options
        return dj.optimize(model, {"u": bounds}, prices={"u": price}, **options)

    return solve


def test_burden_plus_quadratic_cost_has_the_analytic_optimum(solve):
    def best(t):
        return np.minimum(10 * stay(t) / 80, 1)

    plan = solve({"quadratic": 40})
    exact = person_days(best) + quad(lambda t: 40 * best(t) ** 2, 0, 50)[0]
    assert plan.converged
    assert plan.objective == pytest.approx(exact, rel=5e-4)
    assert_allclose(plan.schedule["u"], best(MIDDLES), atol=0.01)
    assert plan.controls["constant"]["u"] == pytest.approx(
        min(quad(stay, 0, 50)[0] / 400, 1), abs=1e-3
    )


def test_a_budget_with_a_linear_price_is_spent_at_once(solve):
    plan = solve(2, bounds=(0, 0.8), budget=32)
    assert plan.converged
    assert_allclose(plan.schedule["u"], 0.8 * (MIDDLES < 20), atol=0.01)
    assert plan.objective == pytest.approx(person_days(lambda t: 0.8 * (t < 20)), rel=1e-4)
    assert plan.controls["constant"]["u"] == pytest.approx(32 / 2 / 50, rel=1e-4)


@pytest.mark.parametrize("budget", [0, 1e-3, 7, 49.9, 1e6])
def test_limits_hold_and_the_constant_is_never_better(solve, budget):
    plan = solve({"linear": 0.5, "quadratic": 1}, bounds=(0, 0.9), budget=budget)
    u, objective = plan.schedule["u"], plan.comparison.table()["objective"]
    assert plan.converged
    assert 0 <= u.min() <= u.max() <= 0.9
    assert (0.5 * u + u**2).sum() <= budget * (1 + 1e-9)
    assert objective["optimised"] <= objective["best constant"]
    constant = min(np.sqrt(1 / 16 + budget / 50) - 1 / 4, 0.9)
    assert objective["best constant"] == pytest.approx(person_days(lambda t: constant), rel=1e-4)


def test_bounds_may_lie_on_both_sides_of_the_present_value(solve, ward):
    plan = solve(50, model=ward.replace(u=0.3))
    assert plan.converged
    assert_allclose(plan.schedule["u"], np.where(10 * stay(MIDDLES) > 50, 1, 0.3), atol=0.01)


def test_a_cap_is_reached_and_then_held(solve):
    plan = solve(1, weight=1e-3, hospital_cap=60)
    reached = 10 * np.log(2)
    assert plan.converged
    assert plan.cost == pytest.approx(0.4 * (50 - reached), rel=2e-3)
    assert_allclose(plan.schedule["u"][reached + 2 < MIDDLES], 0.4, atol=0.02)
    assert plan.comparison.table()["peak_hospital"]["optimised"] <= 60 * 1.001


def test_a_cap_that_no_constant_keeps_is_still_met(solve):
    plan = solve(1, hospital_cap=60, budget=18)
    assert list(plan.comparison.table()["under_cap"]) == [False, False, True]
    assert plan.cost <= 18


def test_an_infeasible_cap_is_refused_with_the_lowest_peak(solve):
    with pytest.raises(dj.InputError, match=r"cannot be met: the lowest peak .* is 69\.66"):
        solve(1, bounds=(0, 0.3), hospital_cap=60)
    with pytest.raises(dj.InputError, match="20 people are in hospital at the start"):
        solve(1, hospital_cap=15)


def test_a_search_cut_short_says_so(solve):
    with pytest.warns(dj.DengueWarning, match="did not converge"):
        plan = solve({"quadratic": 90}, budget=500, max_iterations=1)
    assert not plan.converged
    assert plan.cost <= 500


def test_a_step_that_is_too_long_is_shortened(solve, ward):
    plan = solve(1, model=ward.replace(gamma=1.5), y0={"H": 1}, step=1)
    assert plan.step < 1
    # Everything is prevented: only the first patient's stay is left.
    assert plan.objective == pytest.approx(1 / 1.5 + 50, rel=1e-3)


def test_the_schedule_can_be_compared_as_a_scenario(solve, ward):
    plan = solve({"quadratic": 40})
    prices = {"u": {"quadratic": 40}}
    again = dj.compare(ward, {"plan": plan.scenario}, until=60, prices=prices, step=1)
    assert again.table()["cost"]["plan"] == pytest.approx(plan.cost)
    assert again.table()["infections_averted"]["plan"] == pytest.approx(
        10 * plan.schedule["u"].sum()
    )


@pytest.mark.slow
def test_over_a_posterior_the_mean_is_minimised_and_the_cap_holds_on_every_draw(posterior):
    def solve(**options):
        controls, prices = {"inflow": {"scale": (0, 1)}}, {"inflow": {"quadratic": 20}}
        return dj.optimize(
            posterior, controls, start="2024-01-03", until=50, prices=prices, step=0.5, **options
        )

    plan = solve()
    mean, cos = (posterior.settings()[name].mean() for name in ("inflow.mean", "inflow.cos[0]"))
    inflow = mean + cos * np.cos(0.02 * np.pi * (2 + MIDDLES))
    assert_allclose(plan.schedule["inflow"], 1 - inflow / 40, atol=2e-3)
    assert plan.schedule["date"].iloc[0] == "2024-01-03"

    capped = solve(hospital_cap=60)
    load = capped.comparison.runs["hospital"].sel(scenario="optimised")
    assert load.max() == pytest.approx(60, rel=1e-3)

    with pytest.raises(dj.InputError, match="relative to its own value"):
        dj.optimize(posterior, {"inflow": (0, 10)}, until=50, prices={"inflow": 1})


@pytest.mark.parametrize(
    ("controls", "options", "message"),
    [
        ({"u9": (0, 1)}, {}, "Unknown control of Ward: 'u9'"),
        ({}, {}, "at least one control"),
        ({"u": 1}, {}, r"\[low, high\]"),
        ({"u": (1, 0)}, {}, "the lower one first"),
        ({"u": (0, 2)}, {}, "outside its valid range"),
        ({"gamma": (0, 1)}, {}, "has no price"),
        ({"u": (0.5, 1)}, {"budget": 10}, "cheapest controls within the bounds cost 25"),
        ({"u": (0, 1)}, {"burden": "deaths"}, "Unknown burden"),
        ({"u": (0, 1)}, {"every": 1e-3}, "pieces"),
    ],
)
def test_bad_problems_are_refused(ward, controls, options, message):
    with pytest.raises(dj.InputError, match=message):
        dj.optimize(ward, controls, until=50, prices={"u": 1}, **options)


def test_a_cap_needs_a_hospital():
    with pytest.raises(dj.InputError, match="no hospital load"):
        dj.optimize("awareness", {"p": (0, 1)}, until=50, prices={"p": 1}, hospital_cap=5)
