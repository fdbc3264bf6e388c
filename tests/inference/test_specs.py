"""Specs of streams, their figures and their report, on the synthetic example of districts."""

import json
import re
import shutil
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from typer.testing import CliRunner

import dengue_jax as dj
from dengue_jax.cli.app import app
from dengue_jax.cli.spec_streams import read_streams
from dengue_jax.report.streams import covariate_sentences, leading_total

EXAMPLE = Path(__file__).parents[2] / "examples" / "districts"
DISTRICTS = ["north", "south", "port"]
HEAD = 'model = "model.py:Districts"\n'
REPORTS = '[streams.reports]\nfile = "synthetic_reports.csv"\nby = "district"\n'
TABLE = '[streams.a]\ntable = "t.csv"\n'
QUICK = ("--starts", "2", "--method", "laplace")


@pytest.fixture(autouse=True)
def figures_are_closed():
    yield
    pyplot.close("all")


@pytest.fixture
def spec(tmp_path):
    """Writes a spec beside the example's files, and beside a table t.csv if one is given."""
    shutil.copytree(EXAMPLE, tmp_path, dirs_exist_ok=True)

    def write(text, table=""):
        (tmp_path / "t.csv").write_text(table)
        (tmp_path / "spec.toml").write_text(text)
        return tmp_path / "spec.toml"

    return write


def read(path, covariates=()):
    tables = tomllib.loads(path.read_text())["streams"]
    return read_streams(tables, path, dj.models.Hospital(), covariates)


# Reading


def test_the_examples_streams_hold_the_numbers_of_its_files():
    streams = read(EXAMPLE / "spec.toml", ["rain"]).by_name
    for name, rows in pd.read_csv(EXAMPLE / "synthetic_reports.csv").groupby("district"):
        assert_array_equal(streams["reports"].cases[name].cases, rows["cases"])
        assert_array_equal(streams["reports"].cases[name].covariates["rain"], rows["rain"])
    for name, rows in pd.read_csv(EXAMPLE / "synthetic_admissions.csv").groupby("age"):
        assert_array_equal(streams["admissions"].cases[name], rows["admissions"])
    assert list(map(str, streams["admissions"].dates)) == [f"{y}-01-01" for y in range(2022, 2026)]
    survey = pd.read_csv(EXAMPLE / "synthetic_survey.csv")
    assert streams["survey"].positive == {
        f"{x.district},{x.age}": x.positive for x in survey.itertuples()
    }


def test_a_year_with_no_row_is_missing_and_noted(spec):
    table = "date,age,cases\n2020,child,5\n2022,child,0\n2020,adult,7\n2022,adult,8\n"
    streams, notes, _ = read(spec(TABLE + 'by = "age"', table))
    assert_array_equal(streams["a"].cases["child"], [5, np.nan, 0])
    assert any("2 counts" in note and "missing" in note for note in notes)


def test_each_date_of_a_survey_is_a_stream(spec):
    table = "date,positive,tested\n2020-03-01,5,10\n2022-03-01,7,20\n"
    streams = read(spec(TABLE + 'kind = "serosurvey"', table)).by_name
    assert {name: (x.positive["all"], x.tested["all"]) for name, x in streams.items()} == {
        "a_2020_03_01": (5, 10),
        "a_2022_03_01": (7, 20),
    }


def test_a_series_is_split_by_two_columns_and_a_group_spans_the_other(spec):
    days = pd.date_range("2022-01-02", periods=12, freq="7D").strftime("%Y-%m-%d")
    rows = [
        f"{day},{place},{age},{100 * i + 20 * j + week % 5}"
        for week, day in enumerate(days)
        for i, place in enumerate(["inland", "port"])
        for j, age in enumerate(["child", "adult"])
    ]
    text = '[streams.a]\nfile = "t.csv"\nby = ["place", "age"]\ngroups.inland = ["north", "south"]'
    (counts,) = read(spec(text, "\n".join(["date,place,age,cases", *rows]))).by_name.values()
    assert len(counts.cases) == 4
    assert_array_equal(counts.cases["port,adult"].cases, 120 + np.arange(12) % 5)
    assert counts.groups["inland,child"] == ["north,child", "south,child"]


@pytest.mark.parametrize(
    ("text", "table", "message"),
    [
        ("model = ", "", "TOML"),
        (HEAD, "", "'streams' is missing"),
        (HEAD + "[streams]", "", "has no streams"),
        (HEAD + "harmonic = 1\n" + REPORTS, "", "Did you mean 'harmonics'"),
        (HEAD + 'chains = "4"\n' + REPORTS, "", "a whole number"),
        (HEAD + "free = [1]\n" + REPORTS, "", "a name in quotes"),
        (HEAD + REPORTS + 'free = ["beta"]', "", "above the first table"),
        (HEAD + "streams.a = 3", "", "a table of its own"),
        (HEAD + '[streams.a]\nfiel = "t.csv"', "", "Did you mean 'file'"),
        (HEAD + "[streams.a]\ncases = [1]", "", "needs a `file`"),
        (HEAD + '[streams.a]\nfile = "absent.csv"', "", "absent.csv"),
        (HEAD + REPORTS + 'table = "t.csv"', "", "Keep one"),
        (HEAD + REPORTS + 'kind = "survey"', "", "serosurvey"),
        (HEAD + REPORTS.replace('"district"', '"distrct"'), "", "district"),
        (HEAD + "covariates.heat = 2\n" + REPORTS, "", "heat"),
        (HEAD + "covariates.rain = 2\n" + TABLE, "date,cases\n2020,1", "no stream has one"),
        (HEAD + TABLE, "date,cases\n2020,1\n2020,2", "Rows 2 and 3"),
        (HEAD + TABLE, "date,cases\n2020,1\n2021,-2", "Row 3"),
        (HEAD + TABLE, "date,cases\n2020,1\n2020-03,2", "overlaps"),
        (HEAD + TABLE, "date,cases\n2020-01-01,1", "how long its period is"),
        (HEAD + TABLE + 'by = "age"', "date,age,cases\n2020,elder,1", "elder"),
        (HEAD + "[streams.a]\ndate = 2020-01-01\npositive = 9\ntested = 5", "", "no more positive"),
        (HEAD + "[set]\ngama = 1\n" + REPORTS, "", "Did you mean 'gamma'"),
        (HEAD + "[priors]\nreporting.reprts = 'Beta(2, 8)'\n" + REPORTS, "", "reporting.reports"),
        ('strata.age = ["a"]\n' + REPORTS, "", "has none"),
    ],
)
def test_a_bad_spec_exits_2_and_names_the_fault(cli, spec, text, table, message):
    done = cli("calibrate", spec(text, table))
    assert (done.exit_code, done.stdout) == (2, "")
    assert message in done.stderr


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["fit", "--where", "district=port"], "--where does not go with a spec"),
        (["calibrate", "--by", "district"], "--by does not go with a spec"),
        (["forecast"], "forecast --posterior"),
        (["run", "--covariates", "rain"], "rainfall=4"),
        (["run", "--completeness", "most"], "0.9,0.6"),
    ],
)
def test_a_flag_or_command_that_cannot_be_used_is_refused(cli, tmp_path, words, message):
    done = cli(words[0], EXAMPLE / "spec.toml", *words[1:], "--out", tmp_path)
    assert done.exit_code == 2
    assert message in done.stderr


def test_flags_override_the_spec_even_at_their_defaults(cli, spec, monkeypatch):
    given = {}

    def calibrate(data, model, **keywords):
        given.update(keywords, data=data)
        raise dj.InputError("Far enough.")

    monkeypatch.setattr("dengue_jax.inference.calibrate", calibrate)
    keys = 'chains = 2\ndraws = 77\ndrift_by = "age"\ncovariates.rain = 4\ncompleteness = [0.5]\n'
    path = spec(f"{HEAD}{keys}[set]\ngamma = 0.4\nmu = 0.001\n{REPORTS}")
    cli("calibrate", path)
    assert [given[k] for k in ("chains", "drift_by", "completeness")] == [2, "age", [0.5]]
    flags = "--chains 4 --drift-by none --covariates rain=2 --completeness 0.8,0.6 --set mu=0"
    cli("calibrate", path, *flags.split())
    assert [given[k] for k in ("chains", "draws", "completeness")] == [4, 77, [0.8, 0.6]]
    assert given["drift_by"] is False
    assert (given["covariates"], given["fixed"]) == ({"rain": 2}, {"gamma": 0.4, "mu": 0})
    flags = "--where district=port --population 5e5 --covariates rain=2"
    cli("calibrate", path.with_name("synthetic_reports.csv"), *flags.split())
    assert given["data"].covariates.keys() == given["covariates"].keys() == {"rain"}


# Covariates


def test_a_covariates_effect_is_drawn_and_told_as_a_percentage(synthetic_posterior):
    posterior = synthetic_posterior(dj.models.Hospital(), {})
    with pytest.raises(dj.InputError, match="no covariates"):
        dj.plots.covariate_effects(posterior)
    effect = dict(
        zip(("low", "median", "high"), np.log([0.9, 1.1, 1.5]).tolist(), strict=True), lag=4
    )
    posterior.summary = lambda: {"covariates": {"rain": effect}}
    ax = dj.plots.covariate_effects(posterior)
    assert_allclose(ax.lines[0].get_xdata(), [10])
    assert_allclose(ax.collections[0].get_segments()[0][:, 0], [-10, 50])
    (sentence,) = covariate_sentences(posterior.summary())
    assert "+10.0% (90% interval -10.0% to +50.0%). That interval includes no effect." in sentence


# Whole jobs


def job(folder, *words):
    words = [*map(str, words), "--out", str(folder), "--json"]
    done = CliRunner().invoke(app, words, catch_exceptions=False)
    assert done.exit_code == 0, done.stderr
    return json.loads(done.stdout)


def load(path):
    return dj.load(path, model=f"{EXAMPLE / 'model.py'}:Districts")


@pytest.fixture(scope="module")
def cycles(tmp_path_factory):
    """The example's main job with fixed cycles, and with markup in the name of a group."""
    folder = tmp_path_factory.mktemp("cycles")
    shutil.copytree(EXAMPLE, folder, dirs_exist_ok=True)
    text = re.sub(r"(?m)^(drift_by|covariates).*", "", (EXAMPLE / "spec.toml").read_text())
    (folder / "spec.toml").write_text(
        f"{text}[streams.port]\ndates = [2022-01-01, 2023-01-01]\ncases.'<i>$x^$' = [500]\n"
        "groups.'<i>$x^$' = 'port'\nlikelihood = 'poisson'".replace("2022-01-01", "2022-01-02")
    )
    job(folder, "run", folder / "spec.toml", "--no-drift", *QUICK)
    return folder


@pytest.mark.slow
def test_the_report_has_each_stream_and_group_and_says_why_there_is_no_forecast(cycles):
    page = (cycles / "report.html").read_text()
    panels = [f"reports: {name}" for name in DISTRICTS] + ["admissions: child", "survey: 2023"]
    for words in (*panels, "Transmission port", "r0 through time", "only where transmission drift"):
        assert words in page
    assert "port: &lt;i&gt;$x^$" in page
    assert "<i>" not in page


@pytest.mark.slow
def test_each_panel_draws_its_own_groups_numbers(cycles):
    posterior, fit = load(cycles / "posterior.nc"), load(cycles / "fit.nc")
    reports = pd.read_csv(EXAMPLE / "synthetic_reports.csv")
    panels = {ax.get_title("left"): ax for ax in dj.plots.fitted_curve(posterior).figure.axes}
    for name, rows in reports.groupby("district"):
        assert_array_equal(panels[f"reports: {name}"].lines[0].get_ydata(), rows["cases"])
    assert_array_equal(leading_total(posterior).cases, reports.groupby("week")["cases"].sum())

    survey = pd.read_csv(EXAMPLE / "synthetic_survey.csv")
    ax = dj.plots.fitted_curve(fit, stream="survey")
    assert_allclose(ax.lines[0].get_ydata(), 100 * survey["positive"] / survey["tested"])
    exact = [stats.binomtest(x.positive, x.tested).proportion_ci(0.9) for x in survey.itertuples()]
    assert_allclose(np.array(ax.collections[0].get_segments())[..., 1] / 100, exact)
    with pytest.raises(dj.InputError, match="stream= and group="):
        dj.plots.fitted_curve(fit, ax=ax)
    with pytest.raises(dj.InputError, match="Did you mean 'north'"):
        dj.plots.residuals(fit, stream="reports", group="nort")


@pytest.mark.slow
def test_each_stratums_transmission_is_written_and_drawn_under_its_own_label(cycles):
    posterior = load(cycles / "posterior.nc")
    table, draws = pd.read_csv(cycles / "transmission.csv"), posterior.settings()
    assert set(table.query("quantity == 'r0'")["stratum"]) == {"all"}
    for name in DISTRICTS:
        written = table.query("quantity == 'transmission' and stratum == @name")["median"]
        at_time_0 = draws[f"beta.mean[{name}]"] + draws[f"beta.cos[0,{name}]"]
        assert written.iloc[0] == pytest.approx(np.median(at_time_0), rel=0.015)
        ax = dj.plots.transmission_curve(posterior, stratum=name)
        assert_allclose(ax.lines[0].get_ydata(), written)


@pytest.mark.slow
def test_the_example_drifts_recovers_its_covariate_and_forecasts_each_district(tmp_path):
    summary = job(tmp_path, "run", EXAMPLE / "spec.toml", "--completeness", "1,1", *QUICK)
    rain = summary["posterior"]["covariates"]["rain"]
    assert summary["posterior"]["drift_by"] == "district"
    # synthesize.py has an effect of 0.06, which should lie within about three standard errors.
    assert rain["low"] > 0
    assert abs(rain["median"] - 0.06) < rain["high"] - rain["low"]
    assert set(pd.read_csv(tmp_path / "forecasts.csv")["location"]) == set(DISTRICTS)
    page = (tmp_path / "report.html").read_text()
    for words in ("Fan chart of port", "Transmission port", "<h2>Covariates", "All together"):
        assert words in page
    model, ahead = f"{EXAMPLE / 'model.py'}:Districts", tmp_path / "ahead"
    forecasts = job(ahead, "forecast", "--posterior", tmp_path / "posterior.nc", "--model", model)
    assert forecasts["locations"].keys() == set(DISTRICTS)
    assert (ahead / "ranking.csv").exists()
