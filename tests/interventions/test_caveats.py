"""Expected reports, what is said of doubtful baselines, and plans on fresh draws.

The synthetic series has 70 counts a week, as the ward has at its inflow of 10 a day.
"""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import dengue_jax as dj

pytestmark = pytest.mark.filterwarnings("error::dengue_jax.DengueWarning")
HALF = {"half": {"u": 0.5}}
PRICES = {"inflow": {"quadratic": 20}}


@pytest.fixture(scope="module")
def counted(ward, synthetic_posterior):
    def make(inflow, reporting, observe="infection", model=ward):
        drawn = {"inflow": inflow, "reporting": reporting}
        return synthetic_posterior(model, drawn, observe=[observe], free=list(drawn))

    return make


def test_reports_are_each_draws_share_of_its_flow(counted):
    inflow, share = np.array([20.0, 40, 30]), np.array([0.5, 0.2, 0.4])
    result = dj.compare(counted(inflow, share), HALF, until=50, step=1)
    assert_allclose(result.runs["reports"][1], np.outer(inflow * share / 2, result.runs["time"]))
    row = result.table().loc["baseline"]
    assert_allclose(row[["reports", "reports_low", "reports_high"]].tolist(), [500, 400, 600])
    assert result.summary()["caveats"] == []
    counts, baseline, half = dj.plots.scenario_curves(result, "reports").lines
    assert_allclose(
        [counts.get_ydata()[0], baseline.get_ydata()[9], half.get_ydata()[9]], [70, 70, 35]
    )


@pytest.mark.parametrize(
    ("inflow", "found"),
    [([10.0, 10, 100], "reach 2,000 on average"), ([1.0, 1, 28], "fall to 50 in the median")],
)
def test_a_baseline_far_from_the_counts_is_doubted(counted, inflow, found):
    posterior, message = counted(inflow, [1.0] * 3), f"in 50 days {found}.* give 500 to 500"
    with pytest.warns(dj.DengueWarning, match=message):
        summary = dj.compare(posterior, HALF, until=50, step=1).summary()
    assert found in summary["notes"][-1]
    # It is the calibrated model that is judged, and not what the grid makes of it.
    with pytest.warns(dj.DengueWarning, match=message):
        swept = dj.sweep(posterior, [0, 50], grid={"u": [0.7]}, summaries=["total_cases"])
    assert found in swept.attrs["notes"]


def test_a_late_explosion_is_not_averaged_away(ward, counted):
    late = ward.replace(inflow=1.0, u=dj.Piecewise([9 * 365.0], [0.9, 0.5]))
    with pytest.warns(dj.DengueWarning, match="leaves the range"):
        dj.compare(counted([100.0] * 3, [1.0] * 3, model=late), {"same": {}}, until=3650)


def test_prevalence_taken_for_cases_is_said(counted, cli, ward_name, tmp_path):
    posterior = counted([10.0] * 3, [0.7] * 3, observe="H")
    with pytest.warns(dj.DengueWarning, match="people in H at one time"):
        result = dj.compare(posterior, HALF, until=70, start="2024-01-01", step=1)
    # Ten weekly readings of 0.7 H, where H = 100 − 80 exp(−t / 10).
    exact = 0.7 * (7000 - 800 * (1 - np.exp(-7))) / 7
    assert result.table()["reports"]["baseline"] == pytest.approx(exact, rel=1e-4)

    posterior.save(tmp_path / "p.nc")
    spec = f'model = {json.dumps(ward_name)}\nposterior = "p.nc"\nuntil = 50\nsummaries = ["final"]'
    (tmp_path / "spec.toml").write_text(spec)
    assert "people in H" in cli("sweep", tmp_path / "spec.toml", "--out", tmp_path).stdout
    assert "people in H" in dj.load(tmp_path / "sweep.nc").attrs["notes"]


def test_a_fixed_start_taken_at_another_time_is_said(counted):
    with pytest.warns(dj.DengueWarning, match="belongs to time 0"):
        dj.sweep(counted([10.0] * 3, [1.0] * 3), [28, 78], summaries=["total_cases"])


@pytest.mark.parametrize(("r0", "said"), [(1.05, True), (2.5, False)])
def test_lasting_effects_are_called_overstated_near_the_threshold(synthetic_posterior, r0, said):
    m = dj.models.Ignorance(alpha=0)
    beta = r0 * m.kappa_v * (m.gamma + m.mu_h) / (m.M * m.N)
    seasonal = m.replace(beta_h=dj.Sinusoid(beta, cos=[beta / 2], frequency=[1 / 52]))
    posterior = synthetic_posterior(seasonal, {"I": [50.0, 60.0]})
    notes = dj.compare(posterior, {"same": {}}, until=4, step=0.25).summary()["notes"]
    assert any(f"overstated. The calibrated r0 is near 1 ({r0}" in n for n in notes) == said


def planned(posterior, **options):
    controls = {"inflow": {"scale": (0, 1)}}
    keywords = {"start": "2024-01-01", "until": 50, "prices": PRICES, "step": 0.5, "draws": 3}
    return dj.optimize(posterior, controls, **keywords | options)


@pytest.fixture
def split(counted):
    """Six draws: the three that the search takes have one inflow, and the rest have theirs."""
    taken = counted(np.arange(6.0), np.ones(6)).settings(3)["inflow"].astype(int)

    def make(own, others):
        inflow = np.full(6, own)
        inflow[np.setdiff1d(np.arange(6), taken)] = others
        return counted(inflow, np.ones(6))

    return make


@pytest.mark.slow
def test_a_plan_is_judged_on_the_draws_that_it_did_not_see(split, tmp_path):
    from dengue_jax.report.interventions import write_plan

    plan = planned(split(10.0, [11, 12, 13]))
    # The best cut is 10 / 40, and costs 20 × its square a day.
    assert plan.objective == pytest.approx(50 * (10 * 0.75 + 20 / 16), rel=1e-5)
    fresh = plan.summary()["validation"]
    assert fresh["draws"] == 3
    exact = 50 * (12 * 0.75 + 20 / 16)
    assert fresh["scenarios"]["optimised"]["objective"] == pytest.approx(exact, rel=1e-3)
    write_plan(plan, tmp_path)
    assert pd.read_csv(tmp_path / "validation.csv")["objective"][0] == pytest.approx(600)


def test_a_gain_that_does_not_hold_is_said(split):
    # It saves 4 × 0.25 a day, and costs 1.25.
    with pytest.warns(dj.DengueWarning, match=r'over "no control" does not hold.* -6\.[23]%'):
        plan = planned(split(10.0, 4.0))
    assert "does not hold" in plan.summary()["notes"][-1]


def test_a_cap_that_does_not_hold_is_said(split):
    with pytest.warns(dj.DengueWarning, match="cap of 60 does not hold on 1 of 3 fresh draws"):
        plan = planned(split(10.0, [9, 10, 12]), hospital_cap=60)
    assert plan.comparison.table()["under_cap"]["optimised"]
    assert plan.validation.table()["share_over_cap"]["optimised"] == pytest.approx(1 / 3)


def test_with_no_draw_to_spare_the_plan_says_that_it_is_not_validated(counted):
    plan = planned(counted([9.0, 10, 11], [1.0] * 3))
    assert plan.validation is plan.summary()["validation"] is None
    assert "none is left to validate" in plan.summary()["notes"][-1]
