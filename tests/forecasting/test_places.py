"""Many places at once, on a synthetic country whose epidemics partly move together."""

import dataclasses
import json
import os
import re
import socket
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

import dengue_jax as dj
from dengue_jax.errors import warn
from dengue_jax.forecasting import quick, recipe

MONTHS, SIZES = 96, {"north": 400, "south": 150, "<b>=coast</b>": 60, "hills": 1.5}


def monthly(cases, name, population=1e6, start="2010-01"):
    return dj.CaseSeries.regular(cases, start, "monthly", population, name)


@pytest.fixture(scope="module")
def country():
    rng = np.random.default_rng(0)
    shared, *own = signal.lfilter([1], [1, -0.8], rng.standard_normal((5, MONTHS)))
    season = np.sin(2 * np.pi * np.arange(MONTHS) / 12)
    means = np.exp(season + 0.3 * shared + 0.1 * np.array(own))
    pairs = zip(SIZES.items(), means, strict=True)
    return {name: monthly(rng.poisson(size * x), name) for (name, size), x in pairs}


@pytest.fixture(scope="module")
def awkward(country):
    north = country["north"].cases
    return country | {
        "zeros": monthly(np.zeros(MONTHS), "zeros"),
        "late": monthly(north[:-2], "late", None),
        "new": monthly(north[-5:], "new", start="2017-08"),
        "closed": monthly(north[:60], "closed"),
        "crowded": monthly(north, "crowded", 50),
        "weeks": dj.CaseSeries.regular(np.ones(300), "2012-01-01", "weekly", 1e6),
        "unread": dj.InputError("The file is torn."),
    }


@pytest.fixture(scope="module")
def made(awkward):
    with pytest.warns(dj.DengueWarning) as caught:
        result = dj.forecast_many(awkward, horizon=3)
    said = " ".join(str(each.message) for each in caught)
    assert "No population was given for 'late'" in said and "no forecast" in said
    return result


@pytest.fixture
def file(country, tmp_path):
    rows = [
        pd.DataFrame({"month": x.starts, "place": n, "cases": x.cases}) for n, x in country.items()
    ]
    pd.concat(rows).to_csv(tmp_path / "synthetic.csv", index=False)
    people = "\n".join(f"{i};{name.upper()};1.000.000" for i, name in enumerate(country))
    (tmp_path / "people.csv").write_text(f"Census\nno;place;population\n{people}\n")
    return tmp_path / "synthetic.csv", "--by", "place", "--populations", tmp_path / "people.csv"


@pytest.mark.slow
def test_a_bad_place_is_explained_and_stops_no_other(made):
    assert list(made) == [*SIZES, "zeros", "late"]
    reasons = {"closed": "half a year", "crowded": "Check the population", "new": "a year of them"}
    reasons |= {"unread": "torn", "weeks": "most places' are monthly"}
    assert list(made.failures) == list(reasons)
    assert all(text in made.failures[name] for name, text in reasons.items())
    assert "regression's alone" in made.notes["zeros"][0]
    assert made["zeros"].quantile(0.8).max() == 0
    assert "last count is of 2017-10-01" in made.notes["late"][0]
    assert "people were assumed" in made.notes["late"][-1]
    assert made["late"].dates.tolist() == made["north"].dates.tolist()
    widths = [np.ptp(np.log(made[name].quantile([0.05, 0.95])[:, 0])) for name in ("north", "late")]
    assert widths[1] > 1.15 * widths[0]


@pytest.mark.slow
def test_the_total_adds_paths_that_move_together(made):
    assert np.array_equal(made.total.paths, sum(each.paths for each in made.values()))
    north, south = made["north"].paths, made["south"].paths
    # The logs share 0.3² / (0.3² + 0.1²) of their variance, and each keeps 0.8 a month.
    assert 0.7 < stats.spearmanr(north[:, 1], south[:, 1]).statistic < 0.95
    assert 0.5 < stats.spearmanr(north[:, 1], north[:, 2]).statistic < 0.95


@pytest.mark.slow
def test_a_row_of_totals_is_not_counted_twice(country):
    whole = monthly(sum(each.cases for each in country.values()), "total")
    with pytest.warns(dj.DengueWarning, match="sum of the others"):
        found = dj.forecast_many(country | {"total": whole}, horizon=1)
    assert np.array_equal(found.total.paths, sum(found[name].paths for name in country))


@pytest.mark.slow
def test_places_are_ranked_against_the_same_months_of_five_years(made, country):
    ranking = made.ranking().set_index("location")
    usual = np.median(country["south"].cases.reshape(-1, 12)[-5:, :3].sum(1))
    assert ranking.loc["south", "usual"] == usual
    assert ranking.loc["south", "chance"] == np.mean(made["south"].paths.sum(1) > usual)
    assert ranking["chance"].is_monotonic_decreasing


@pytest.mark.slow
def test_saved_forecasts_load_again(made, tmp_path):
    made.save(tmp_path / "forecasts.nc")
    loaded = dj.load(tmp_path / "forecasts.nc")
    np.testing.assert_equal(loaded.summary(100), made.summary(100))
    assert loaded.table(samples=True, total=True).equals(made.table(samples=True, total=True))
    assert loaded["late"].r0.equals(made["late"].r0)
    assert loaded["late"].series.sha256() == made["late"].series.sha256()
    assert loaded["north"].model.parameters() == made["north"].model.parameters()


@pytest.mark.slow
@pytest.mark.parametrize("borrow", [False, True])
def test_no_count_after_an_origin_changes_its_forecasts(country, borrow):
    rng, origin = np.random.default_rng(1), 90
    known = {name: dataclasses.replace(x, population=None) for name, x in country.items()}
    later = np.arange(MONTHS) > origin
    changed = {
        name: dataclasses.replace(
            x, cases=np.where(later, rng.integers(9000, size=MONTHS), x.cases)
        )
        for name, x in known.items()
    }
    changed["newcomer"] = monthly(np.full(4, 500), "newcomer", start="2017-09")
    options = {"start": "2017-07", "every": 3, "horizons": [1, 2], "borrow": borrow}
    options["baselines"] = ["last_value", "seasonal_average", "model_alone", "regression_alone"]
    with warnings.catch_warnings(action="ignore", category=dj.DengueWarning):
        first, second = (dj.backtest_many(x, **options).forecasts for x in (known, changed))
        alone = dj.forecast_many(
            {n: x.head(91) for n, x in known.items()}, horizon=2, borrow=borrow
        )
    at_origin = first["origin_date"] == "2017-07-01"
    assert first[at_origin].groupby(["location", "model_id"]).ngroups == 4 * 5
    assert first[at_origin].equals(second[at_origin])
    assert (first["value"] != second["value"])[~at_origin].mean() > 0.5
    ours = first[at_origin & (first["model_id"] == "dengue_jax")]
    assert np.array_equal(ours, alone.table())


@pytest.mark.slow
def test_a_killed_job_does_only_what_is_left(country, tmp_path, monkeypatch):
    def interrupt(stage, done, total):
        if done == 1:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        dj.forecast_many(country, horizon=1, resume=tmp_path, progress=interrupt)
    with pytest.raises(dj.InputError, match=r"another unfinished job.*horizon"):
        dj.forecast_many(country, horizon=2, resume=tmp_path)
    fitted, fit = [], recipe.quick_fit
    monkeypatch.setattr(recipe, "quick_fit", lambda x, *a: fitted.append(x.name) or fit(x, *a))
    resumed = dj.forecast_many(country, horizon=1, resume=tmp_path)
    assert sorted(fitted) == sorted(list(SIZES)[1:])
    assert np.array_equal(resumed.total.paths, dj.forecast_many(country, horizon=1).total.paths)


@pytest.mark.slow
def test_alike_places_are_configured_once_and_each_keeps_the_doubts(country, monkeypatch):
    sizes, configure_for = [], quick.configure_for

    def doubting(population, *rest):
        sizes.append(population)
        warn(f"Resized to {population:.0f}.")
        return configure_for(population, *rest)

    monkeypatch.setattr(quick, "configure_for", doubting)
    places = country | {"hills": dataclasses.replace(country["hills"], population=5e5)}
    with pytest.warns(dj.DengueWarning, match="Resized"):
        made = dj.forecast_many(places, horizon=1, blend=False)
    assert sizes == [1e6, 5e5]
    for name, series in places.items():
        assert f"Resized to {series.population:.0f}." in made.notes[name]
        assert series.population == made[name].model.N


@pytest.mark.slow
def test_forecast_command(cli, file, tmp_path):
    out, options = tmp_path / "out", ("--horizon", 2, "--hub", "team-model")
    summary = json.loads(cli("forecast", *file, *options, "--out", out, "--json").stdout)
    assert (set(summary["locations"]), summary["failures"]) == (set(SIZES), {})
    assert not any(each["warnings"] for each in summary["locations"].values())
    assert not (out / "unfinished").exists()
    assert dj.load(out / "forecasts.nc")["north"].series.population == 1e6
    assert set(pd.read_csv(out / "forecasts.csv")["location"]) == set(SIZES)
    hub = pd.read_csv(out / "2017-12-01-team-model.csv")
    assert hub[hub["location"] == "north"].iloc[-1, :-1].to_dict() == {
        **{"origin_date": "2017-12-01", "target": "inc case", "horizon": 2, "location": "north"},
        **{"target_end_date": "2018-02-01", "output_type": "quantile", "output_type_id": 0.99},
    }
    page = (out / "report.html").read_text(encoding="utf-8")
    assert "<b>=coast" not in page and "nan" not in re.findall(r"[a-z]+", page)
    shown = re.findall(r"\d\. <bdi>(\w+)", page)
    assert shown == [x["location"] for x in summary["ranking"] if x["location"].isalpha()]


@pytest.mark.slow
def test_backtest_command(cli, file, tmp_path):
    options = "--start", "2017-08", "--horizons", "1,2", "--baselines", "last_value"
    summary = json.loads(cli("backtest", *file, *options, "--out", tmp_path, "--json").stdout)
    scores = pd.read_csv(tmp_path / "scores.csv").pivot_table(
        "wis", ["location", "horizon"], "model_id"
    )
    assert (summary["locations"], len(scores)) == (4, 8)
    ratio = stats.gmean(scores["dengue_jax"] / scores["last_value"])
    assert summary["wis_ratio"]["last_value"] == pytest.approx(ratio)


@pytest.mark.slow
def test_calibrate_command(cli, file, tmp_path):
    file[-1].write_text("place,population\nnorth,1e6\nsouth,1e6\nhills,1e6\n")
    options = "--method", "laplace", "--draws", 25, "--prior", "drift.mixing=LogNormal(-2,0.3)"
    summary = json.loads(cli("calibrate", *file, *options, "--out", tmp_path, "--json").stdout)
    assert "population" in summary["failures"]["<b>=coast</b>"]
    places = pd.read_csv(tmp_path / "places.csv").set_index("location")
    assert set(pd.read_csv(tmp_path / "posterior.csv")["location"]) == {"north", "south", "hills"}
    priors = dj.load(tmp_path / places["file"]["hills"]).priors
    assert priors["drift.shock"].scale < 0.6  # The usual prior's.
    assert (priors["drift.mixing"].loc, priors["drift.mixing"].scale) == (-2, 0.3)


@pytest.mark.slow
def test_two_processes_share_the_places_and_give_the_result_of_one(file, country, tmp_path):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    command = [sys.executable, "-m", "dengue_jax", "forecast", *file, "--out", tmp_path / "out"]
    command += ["--horizon", "1", "--coordinator", address, "--processes", "2", "--process-id"]
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    processes = [subprocess.Popen([*command, rank], env=environment, **pipes) for rank in "01"]
    try:
        (printed, first), (silence, second) = (p.communicate(timeout=600) for p in processes)
    finally:
        for process in processes:
            process.kill()
    assert [process.returncode for process in processes] == [0, 0], first + second
    assert "2/2" in first and "2/2" in second and "north" in printed and not silence
    alone = dj.forecast_many(dict(sorted(country.items())), horizon=1)
    assert np.array_equal(dj.load(tmp_path / "out/forecasts.nc").total.paths, alone.total.paths)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--set gama=1", "Did you mean 'gamma'"),
        ("--population 5", "not both"),
        ("--method extrapolation", "Leave out"),
        ("--completeness 60", "at most 1"),
        ("--completeness most", "takes shares"),
        ("--hub a-b", "--out"),
        ("--to 2010-06", "None of the 4 places"),
        ("--coordinator localhost:1", "same --out"),
    ],
)
def test_bad_input(cli, file, options, message):
    result = cli("forecast", *file, *options.split())
    assert (result.exit_code, result.stdout) == (2, "")
    assert message in result.stderr


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("place,population\nwest,5000", "names none of the places"),
        ("place,2010,2020\nnorth,5000,6000", "several"),
        ("place,population\nnorth,5000\nNorth,6000", "two populations"),
        ("place,note\nnorth,large", "no columns of numbers"),
    ],
)
def test_a_faulty_table_of_populations(file, table, message):
    file[-1].write_text(table)
    with pytest.raises(dj.InputError, match=message):
        dj.read_cases_by(file[0], "place", populations=file[-1])


def test_populations_from_a_dict_with_one_misspelt(file):
    with pytest.warns(dj.DengueWarning, match="none for 1 .*'south' .*'soutth'"):
        people = dict.fromkeys([*(set(SIZES) - {"south"}), "soutth"], 2500)
        places = dj.read_cases_by(file[0], "place", populations=people)
    assert (places["north"].population, places["south"].population) == (2500, None)
