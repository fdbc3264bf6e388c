import datetime

import numpy as np
import pytest
from numpy.testing import assert_allclose

import dengue_jax as dj
from dengue_jax.interventions.dominance import standings

SCENARIOS = {
    "half": {"u": 0.5},
    "window": {"u": {"to": 0.8, "from": 10.5, "until": 30}},
    "pulses": {"u": dj.Pulse(0.6, 10, half_life=2)},
    "worse": {"inflow": {"add": 5}},
    "bought": {"inflow": {"scale": 0.3}, "cost": 1000},
    "nothing": {"u": 0, "inflow": {"scale": 1}},
}


@pytest.fixture(scope="module")
def table(ward):
    prices = {"u": {"linear": 2, "quadratic": 4}}
    return dj.compare(ward, SCENARIOS, until=50, prices=prices, step=0.25).table()


def test_infections_and_peaks_match_closed_forms(table):
    pulse = 0.6 * 2 / np.log(2) * (1 - 0.5**5)
    averted = [0, 250, 8 * 19.5, 10 * 5 * pulse, -250, 350, 0]
    assert list(table.index) == ["baseline", *SCENARIOS]
    assert_allclose(table["infections_averted"], averted, rtol=1e-7)
    peaks = [level + (20 - level) * np.exp(-5) for level in (100, 50)]
    assert_allclose(table["peak_hospital"][:2], peaks, rtol=1e-7)
    assert table["peak_reduction"]["half"] == pytest.approx(peaks[0] - peaks[1])


def test_costs_are_integrals_of_effort(table):
    rate = np.log(2) / 2
    pulse = 2 * 0.6 * (1 - 0.5**5) / rate + 4 * 0.36 * (1 - 0.25**5) / (2 * rate)
    costs = [0, 50 * 2, 19.5 * (1.6 + 4 * 0.64), 5 * pulse, np.nan, 1000, 0]
    assert_allclose(table["cost"], costs, rtol=1e-8)
    assert table["cost_per_case_averted"]["half"] == pytest.approx(100 / 250)
    assert table["cost_per_case_averted"][["baseline", "worse", "nothing"]].isna().all()


def test_dominated_options_are_marked(table):
    assert list(table.index[table["dominated"]]) == ["window"]
    assert table["dominated_by"]["window"] == "a mix of pulses and half"
    assert table["incremental_cost_per_case"]["bought"] == pytest.approx(900 / 100)


def test_an_option_is_dominated_when_no_willingness_to_pay_would_choose_it():
    random = np.random.default_rng(1)
    for _ in range(200):
        cost, averted = random.integers(-2, 6, (2, 6)).astype(float)
        # With these small integers, every slope at which the choice turns is a multiple of 1/420.
        benefit = np.outer(np.arange(1, 8 * 420), averted) - 420 * cost
        chosen = (benefit == benefit.max(axis=1, keepdims=True)).any(axis=0)
        ranked = standings(list("abcdef"), cost, averted)
        assert [not standing.dominated_by for standing in ranked] == list(chosen)


def test_the_control_papers_runs_match_their_reference_values():
    scenarios = {
        "u1": {"u1": 0.04765},
        "u4": {"u4": 0.02436},
        "u5": {"u5": 0.33364},
        "fortnightly": {"u4": {"kind": "pulse", "height": 0.02436, "period": 14}},
    }
    result = dj.compare("control", scenarios, until=500, prices={"u5": 1, "u4": 1})
    last = result.runs["infected"].sel(time=500, draw=0)
    assert_allclose(last, [160.9012, 10.8166, 10.2133, 13.8416, 83.639], rtol=1e-5)
    assert result.table()["cost"]["u5"] == pytest.approx(500 * (1 - 0.33364))
    assert "peak_hospital" not in result.table()


def test_proportions_are_counted_as_people():
    model = dj.models.Incubation(mu_h=0, beta_v=0)
    y0 = {"S_h": 1, "I_h": 0, "I_v": 0.01}
    result = dj.compare(model, {"same": {}}, until=20, y0=y0, population=5000, step=0.1)
    # No mosquito is newly infected, so the force of infection decays exponentially.
    exposure = 0.6 * 0.5 * 10 * 0.01 * (1 - np.exp(-0.071 * 20)) / 0.071
    assert result.table()["infections"]["same"] == pytest.approx(5000 * (1 - np.exp(-exposure)))
    with pytest.raises(dj.InputError, match="Give `population`"):
        dj.compare(model, {"same": {}}, until=20)


@pytest.fixture(scope="module")
def uncertain(posterior):
    scenarios = {
        "cut": {"inflow": {"scale": 0.8, "from": datetime.date(2024, 2, 8)}},
        "empty": {},
        "neutral": {"inflow": {"scale": 1, "from": 3.3}, "u": 0, "gamma": {"add": 0}},
    }
    return dj.compare(posterior, scenarios, until="2024-03-19", prices={"inflow": 3})


def test_each_draw_is_scaled_on_top_of_its_own_season(uncertain, posterior):
    mean, cos, turn = (
        posterior.settings()["inflow.mean"],
        posterior.settings()["inflow.cos[0]"],
        0.02 * np.pi,
    )
    averted = 0.2 * (mean * 40 + cos * (np.sin(turn * 78) - np.sin(turn * 38)) / turn)
    totals = uncertain.runs["infections"].isel(time=-1)
    assert_allclose(totals[0] - totals[1], averted, rtol=1e-6)
    row = uncertain.table().loc["cut"]
    ends = [row["infections_averted_low"], row["infections_averted_high"]]
    assert_allclose(ends, np.sort(averted)[[1, 19]], rtol=1e-6)
    assert row["cost_per_case_averted"] == pytest.approx(3 * 0.2 * 40 / averted.mean())
    assert uncertain.summary()["start_date"] == "2024-01-29"


@pytest.mark.parametrize("name", ["empty", "neutral"])
def test_changing_nothing_averts_exactly_zero_on_every_draw(uncertain, name):
    assert uncertain.runs.sel(scenario=name, drop=True).equals(
        uncertain.runs.sel(scenario="baseline", drop=True)
    )
    row = uncertain.table().loc[name]
    assert (row.filter(like="infections_averted") == 0).all()
    assert not row["dominated"]


def test_a_change_is_checked_against_the_range_on_every_draw(posterior):
    # The central inflow never falls below 8; that of some draws does.
    with pytest.raises(dj.InputError, match=r"'cut'.*inflow.*outside its valid range"):
        dj.compare(posterior, {"cut": {"inflow": {"add": -7.5}}}, until=50)


def test_a_failed_solve_is_an_error(ward):
    with pytest.raises(dj.ComputationError, match="'fast' could not be solved"):
        dj.compare(ward, {"fast": {"gamma": 1000}}, until=50, step=1)


@pytest.mark.parametrize(
    ("scenario", "options", "message"),
    [
        ({"gama": 1}, {}, "Did you mean 'gamma'"),
        ({"H": 1}, {}, "H is a compartment"),
        ({"u": 1.5}, {}, "outside its valid range"),
        ({"u": "0.1 + 0.1"}, {}, "must be a number"),
        ({"u": {"to": 0.1, "add": 0.1}}, {}, "exactly one of"),
        ({"u": {"to": 0.1, "form": 3}}, {}, "Did you mean 'from'"),
        ({"u": {"to": 0.1, "from": 60}}, {}, "would never act"),
        ({"u": {"to": 0.1, "from": "2026-01-01"}}, {}, "no calendar"),
        ({"u": {"to": 0.1, "from": "2025-12-01"}}, {"start": "2026-01-01"}, "before the start"),
        ({"u": 0.1}, {"prices": {"u": -1}}, "cannot be negative"),
        ({"u": 0.1}, {"prices": {"v": 1}}, "Unknown priced parameter"),
        ({"u": 0.1}, {"until": -1}, "not after the start"),
        ({"u": 0.1}, {"population": 100}, "counts people already"),
    ],
)
def test_bad_scenarios_are_refused(ward, scenario, options, message):
    with pytest.raises(dj.InputError, match=message):
        dj.compare(ward, {"mine": scenario}, **{"until": 50} | options)


def test_a_price_cannot_have_two_units(ward):
    scenarios = {"a": {"inflow": 5}, "b": {"inflow": {"scale": 0.5}}}
    with pytest.raises(dj.InputError, match="two units"):
        dj.compare(ward, scenarios, until=50, prices={"inflow": 1})
