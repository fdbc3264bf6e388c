"""Scenarios, plans and sweeps of a drifting posterior.

Except in the last test, the realisations are synthetic and the ward linear, for closed forms.
"""

import json
import types
import warnings

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import dengue_jax as dj
from dengue_jax.inference.drift.stored import realise
from dengue_jax.sweeps.spec import read_sweep_spec

pytestmark = pytest.mark.filterwarnings("error::dengue_jax.DengueWarning")
INFLOW, IMPORTS, FILTERED = np.linspace(8, 12, 6), np.linspace(1, 2, 6), np.linspace(50, 90, 6)
END = 28.0


def paths(draws, weeks, seed):
    """The factor on transmission and the reported share, by draw and week."""
    return np.random.default_rng(seed).uniform(0.6, 1.4, (weeks, 2, draws)).transpose(1, 2, 0)


@pytest.fixture(scope="module")
def drifting_ward(ward):
    class Ward(type(ward)):
        drift_factor: float = dj.parameter(1.0)
        drift_imports: float = dj.parameter(0.0)

        def flows(self, y):
            new = (1 - self.u) * self.inflow * self.drift_factor
            return [
                dj.Flow("infection", None, "H", new, infection=True),
                dj.Flow("discharge", "H", None, self.gamma * y.H),
                dj.Flow("drift_imports", None, "H", self.drift_imports),
            ]

    return Ward()


@pytest.fixture
def posterior(ward, drifting_ward, synthetic_posterior, monkeypatch):
    def synthetic(posterior, chosen, start, until, seed):
        since = END * (start >= END)
        edges = np.arange(since, until + 7, 7.0)
        factor, reporting = paths(len(chosen), edges.size - 1, seed)
        drawn = {"inflow": INFLOW, "drift_imports": IMPORTS, "H": FILTERED if since else INFLOW}
        settings = {name: values[chosen] for name, values in drawn.items()}
        found = {"edges": edges, "factor": factor, "reporting": reporting, "settings": settings}
        return types.SimpleNamespace(model=drifting_ward, since=since, **found)

    monkeypatch.setattr(dj.Posterior, "drifts", True)
    monkeypatch.setattr("dengue_jax.inference.drift.stored.realise", synthetic)
    return synthetic_posterior(ward, {"inflow": INFLOW}, observe=["infection"])


def in_hospital(start, factor, u=0.0, gamma=0.1):
    """After as many weeks as `factor` has."""
    for week in factor.T:
        level = ((1 - u) * INFLOW * week + IMPORTS) / gamma
        start = level + (start - level) * np.exp(-7 * gamma)
    return start


def test_scenarios_share_each_draws_drift_from_its_filtered_state(posterior):
    scenarios = {"later": {"inflow": {"scale": 0.5, "from": 14}}, "same": {"u": 0}}
    result = dj.compare(posterior, scenarios, until=84, seed=3)
    factor, reporting = paths(6, 12, seed=3)
    weekly, last = 7 * INFLOW[:, None] * factor, result.runs.isel(time=-1)
    assert_allclose(result.runs["hospital"][0, :, 0], FILTERED)
    assert_allclose(last["hospital"][0], in_hospital(FILTERED, factor), rtol=1e-6)
    assert_allclose(last["infections"][0] - last["infections"][1], weekly[:, 2:].sum(1) / 2, 1e-6)
    assert_allclose(last["reports"][0], (weekly * reporting).sum(1), rtol=1e-6)
    assert (last["infections"][2] == last["infections"][0]).all()
    assert (result.summary()["model"], result.summary()["drifts"]) == ("Ward", True)


@pytest.mark.parametrize(
    ("start", "state", "weeks"), [("2024-01-15", INFLOW, 2), ("2024-02-19", FILTERED, 3)]
)
def test_another_start_is_reached_unchanged_along_the_drift(posterior, start, state, weeks):
    runs = dj.compare(posterior, {"half": {"u": 0.5}}, start=start, until=14, step=0.25).runs
    factor, reporting = paths(6, weeks + 2, seed=0)
    assert_allclose(runs["hospital"][1, :, 0], in_hospital(state, factor[:, :weeks]), rtol=1e-6)
    reports = 3.5 * INFLOW * (factor * reporting)[:, weeks:].sum(1)
    assert_allclose(runs["reports"][1, :, -1], reports, rtol=1e-6)


def test_the_drift_cannot_be_changed(posterior):
    with pytest.raises(dj.InputError, match=r"Choose from: inflow, u, gamma\.$"):
        dj.compare(posterior, {"mine": {"drift_factor": 1}}, until=14)
    for name in ("drift_imports", "drift_path"):
        with pytest.raises(dj.InputError, match=r"Choose from: inflow, u, gamma, H\.$"):
            dj.sweep(posterior, [END, 42], grid={name: [0, 1]}, summaries=["final"])


@pytest.mark.parametrize("ts", [[-7, 7], [0, 1e6]])
def test_a_sweep_stays_within_the_drifts_times(posterior, ts):
    with pytest.raises(dj.InputError, match="drift runs from time 0"):
        dj.sweep(posterior, ts, summaries=["final"])


@pytest.mark.slow
def test_a_plan_follows_the_mean_drift_and_is_validated_on_another(posterior):
    controls, prices = {"inflow": {"scale": (0, 1)}}, {"inflow": {"quadratic": 20}}
    with pytest.warns(dj.DengueWarning, match='gain over "best constant" does not hold'):
        plan = dj.optimize(posterior, controls, until=84, every=7, prices=prices, draws=3, step=1)
    taken = np.isin(INFLOW, posterior.settings(3)["inflow"])
    cut = (INFLOW[taken, None] * paths(3, 12, seed=0)[0]).mean(0) / 40
    assert_allclose(plan.schedule["inflow"], 1 - cut, atol=1e-3)
    fresh = (INFLOW[~taken, None] * paths(3, 12, seed=1)[0]).mean(0)
    objective = 7 * np.sum(fresh * (1 - cut) + 20 * cut**2)
    assert plan.validation.table()["objective"]["optimised"] == pytest.approx(objective, rel=1e-4)


@pytest.mark.parametrize(("start", "state", "lead"), [(0, INFLOW, 0), (END + 14, FILTERED, 2)])
def test_every_point_of_a_sweeps_grid_shares_the_drift(posterior, start, state, lead):
    ts = start + 7 * np.arange(13)
    found = dj.sweep(posterior, ts, grid={"u": [0, 0.5]}, summaries=["final", "total_cases"])
    before, after = np.split(paths(6, lead + 12, seed=0)[0], [lead], axis=1)
    state = in_hospital(state, before)
    assert_allclose(found["initial_H"], state, rtol=1e-6)
    assert_allclose(found["total_cases"], np.outer(7 * INFLOW * after.sum(1), [1, 0.5]), 1e-6)
    assert_allclose(found["final"][:, 1], in_hospital(state, after, u=0.5), rtol=1e-4)
    assert set(found.coords) == {"inflow", "initial_H", "drift_path", "u"}


def test_a_spec_starts_at_the_end_and_its_folder_knows_the_drift(
    posterior, ward_name, tmp_path, monkeypatch
):
    posterior.save(tmp_path / "p.nc")
    path = tmp_path / "spec.toml"
    head = f'model = {json.dumps(ward_name)}\nuntil = 84\nevery = 7\nsummaries = ["final"]\n'
    path.write_text(head + 'posterior = "p.nc"\nstart = "end"\n[set]\ngamma = 0.2')
    with dj.sweep(**read_sweep_spec(path), out=tmp_path) as found:
        exact = in_hospital(FILTERED, paths(6, 12, seed=0)[0], gamma=0.2)
        assert_allclose(found["final"], exact, rtol=1e-4)
        with dj.sweep(**read_sweep_spec(path), out=tmp_path) as again:
            xr.testing.assert_identical(found, again)

    monkeypatch.setitem(globals(), "paths", lambda draws, weeks, _: np.ones((2, draws, weeks)))
    with pytest.raises(dj.InputError, match="design"):
        dj.sweep(**read_sweep_spec(path), out=tmp_path)
    path.write_text(head + 'start = "end"\n[grid]\nu = [0]')
    with pytest.raises(dj.InputError, match="goes with a posterior that drifts"):
        read_sweep_spec(path)


@pytest.mark.slow
def test_a_calibrated_baseline_retraces_the_counts_and_a_scenario_is_scipys():
    rng, weeks = np.random.default_rng(0), np.arange(104)
    logs = 6 + 0.6 * np.sin(2 * np.pi * weeks / 52) + np.cumsum(0.08 * rng.standard_normal(104))
    series = dj.CaseSeries.regular(rng.poisson(np.exp(logs)), "2020-01-06", "weekly", 1e7)
    warnings.filterwarnings("ignore", ".*(Laplace|did not converge)")  # Rough draws will do.
    posterior = dj.calibrate(series, method="laplace", harmonics=1)
    cut = {"cut": {"beta_h": {"scale": 0.8}}}
    past = dj.compare(posterior, cut, start="2020-01-06", until=104, draws=16).runs["reports"]
    weekly = np.diff(past[0].sel(time=np.arange(105.0), method="nearest"))
    assert np.median(abs(weekly.mean(axis=0) / series.cases - 1)) < 0.05

    ahead = dj.compare(posterior, cut, until=8, draws=posterior.summary()["draws"], step=0.25)
    real = realise(posterior, np.arange(posterior.summary()["draws"]), 104, 112, seed=0)
    m = real.model.replace({n: x[5] for n, x in real.settings.items() if n not in ("I", "R")})

    def field(t, y, factor):
        (I, R, _), wave = y, m.beta_h
        angle = 2 * np.pi * wave.frequency * t
        beta = 0.8 * factor * (wave.mean + wave.cos @ np.cos(angle) + wave.sin @ np.sin(angle))
        q, crowding = 1 + m.alpha * I, (I / m.drift_prevalence) ** -m.drift_mixing
        new = beta * crowding * q * (m.N - I - R) * m.M * q * I / (q * I + m.kappa_v)
        change = new + m.drift_imports - (m.gamma + m.mu_h) * I
        return change, m.gamma * I - (m.delta + m.mu_h) * R, new

    y, reports = [real.settings["I"][5], real.settings["R"][5], 0], 0
    for week in range(8):
        span, factor = (104 + week, 105 + week), real.factor[5, week]
        y = solve_ivp(field, span, [*y[:2], 0], args=(factor,), rtol=1e-10).y[:, -1]
        reports += real.reporting[5, week] * y[2]
    last = ahead.runs.sel(scenario="cut", draw=5).isel(time=-1)
    assert_allclose([last["infected"], last["reports"]], [y[0], reports], rtol=1e-6)
