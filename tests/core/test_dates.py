"""Dates and durations are put on the model's clock, and are never read as bare numbers."""

import datetime
import io

import jax
import numpy as np
import pandas as pd
import pytest
from analysis.own_models import Sir
from numpy.testing import assert_allclose

import dengue_jax as dj
from dengue_jax.statespace.request import Request, choices

TS = np.arange(366.0)
FEBRUARY = [
    ["2026-02-01"],
    [datetime.date(2026, 2, 1)],
    np.array(["2026-02"], "datetime64[M]"),
    np.array(["2026-02-01"], "datetime64[ns]"),
    pd.Series(pd.to_datetime(["2026-02-01"])),
    pd.date_range("2026-02-01", periods=1, tz="+07:00"),
    pd.period_range("2026-02", periods=1, freq="M"),
]


@pytest.mark.parametrize("dates", FEBRUARY)
def test_a_dated_schedule_acts_on_its_day_or_asks_for_a_start(dates):
    model = Sir(beta=dj.Piecewise(dates, [0.5, 0.15]))
    run = dj.simulate(model, TS, start="2026-01-01", step=0.5)
    assert run.incidence().sum() == pytest.approx(268_328, abs=1)  # SciPy, with a change on day 31.
    with pytest.raises(dj.InputError, match=r"2026-02-01.*start="):
        dj.simulate(model, TS)


def test_dates_and_durations_follow_the_time_unit():
    weekly = dj.models.Ignorance
    table = dj.Table(pd.date_range("2026-01-15", periods=2, freq="14D"), [0.2, 0.4])
    assert weekly(gamma=table).with_start("2026-01-01").at(3).gamma == pytest.approx(0.3)
    pulse = dj.Pulse(1.0, pd.Timedelta(days=28), start="2026-01-08", half_life=1)
    assert_allclose(weekly(gamma=pulse).with_start("2026-01-01").gamma([0, 2, 5]), [0, 0.5, 1])
    steps = dj.Piecewise(np.array([14], "timedelta64[D]"), [0.2, 0.4])
    assert weekly().replace(gamma=steps).gamma.times == (2,)


def test_a_run_at_dates_gives_a_dated_table():
    days = pd.date_range("2026-03-01", periods=366)
    model = Sir(beta=dj.Piecewise(["2026-03-01"], [0.5, 0.0]))
    run = jax.jit(lambda model: dj.simulate(model, days, step=0.5))(model)
    table = run.table("recovery")
    assert list(table) == ["date", "t", "S", "I", "R", "cases", "recovery"]
    assert (table["date"] == days).all() and table["t"].tolist() == TS.tolist()
    assert_allclose(table["I"][:20], 10 * np.exp(-0.2 * TS[:20]), rtol=1e-5)
    assert_allclose(table["recovery"], -table["I"].diff(), atol=1e-12)
    assert dj.effective_r(model, run).max() == 0
    assert Sir().state_vector(table.iloc[0]).tolist() == [999_990, 10, 0]


def test_the_command_takes_dates(cli):
    schedule = 'gamma={kind="piecewise", times=[2026-01-15], values=[0, 1]}'
    words = ("simulate", "ignorance", "--set", schedule, "--set", "beta_h=0", "--set", "mu_h=0")
    result = cli(*words, "--start", "2026-01-01", "--until", "2026-01-22", "--step", "0.05")
    table = pd.read_csv(io.StringIO(result.stdout))
    assert table["date"].tolist() == ["2026-01-01", "2026-01-08", "2026-01-15", "2026-01-22"]
    assert_allclose(table["I"], [50, 50, 50, 50 / np.e], rtol=1e-6)
    for refused in (cli(*words, "--until", "3"), cli(*words[:2], "--until", "2026-01-22")):
        assert refused.exit_code == 2 and "--start" in refused.stderr


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        (lambda day: Sir(beta=day), "cannot be a date"),
        (lambda day: dj.Piecewise([3], [0, 1])(day), "cannot be a date"),
        (lambda day: dj.Piecewise([3, day], [0, 1, 2]), "all numbers, all dates"),
        (lambda day: dj.Piecewise([day, np.datetime64("NaT")], [0, 1, 2]), "missing date"),
        (lambda day: dj.Piecewise(["2026-02-30"], [0, 1]), "no date"),
        (lambda day: dj.Pulse(1, day), "cannot be a date"),
        (lambda day: dj.sweep(Sir(), [day, day + 1], grid={"beta": [1]}), "cannot be a date"),
        (lambda day: dj.simulate(Sir(), TS, start=2026), "must be one date"),
    ],
)
def test_a_date_where_none_can_be_placed_is_refused(mistake, words):
    with pytest.raises(dj.InputError, match=words):
        mistake(np.datetime64("2026-02-01"))


def test_a_series_dates_the_schedules_of_the_model_fitted_to_it():
    series = dj.CaseSeries.regular(np.arange(40.0), "2024-01-01", "weekly", 1e6, "synthetic")
    slower = dj.Piecewise(["2024-03-11"], [0.25, 0.2])
    assert choices(
        Request(series, "ignorance", "poisson", fixed={"gamma": slower})
    ).model.gamma.times == (10.0,)
