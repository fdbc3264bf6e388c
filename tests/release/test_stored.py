"""Files that earlier releases wrote still open. Those in stored/ are never rewritten.

They were made from a synthetic series: see stored/README.md.
"""

import csv
import io
import json
import re
import shutil
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest

import dengue_jax as dj
from dengue_jax.storage.files import atomic, staged, to_csv

STORED = Path(__file__).with_name("stored")
SYNTHETIC = np.round(200 + 150 * np.sin(2 * np.pi * np.arange(36) / 12)) + 15 * (np.arange(36) % 5)


@pytest.mark.parametrize("kind", ["fit", "posterior", "forecast"])
def test_a_version_1_result_opens_whole_and_saves_again(kind, tmp_path):
    result = dj.load(STORED / f"{kind}-1.nc")
    np.testing.assert_array_equal(result.series.cases, SYNTHETIC)
    assert type(result).__name__.lower() == result.provenance.kind == kind
    assert (result.provenance.seed, result.provenance.data_sha256) == (7, result.series.sha256())
    assert result.provenance.options
    assert isinstance(result.model, dj.models.Ignorance)
    assert result.model.N == 2e6
    result.save(tmp_path / "again.nc")
    again = dj.load(tmp_path / "again.nc")
    assert again.summary() == result.summary()
    assert again.table().equals(result.table())


def test_a_version_1_posterior_still_gives_models():
    posterior = dj.load(STORED / "posterior-1.nc")
    draw = {name: values[0] for name, values in posterior.settings(1).items()}
    assert draw.pop("I") > 0
    assert posterior.model.replace(draw).beta_h.mean == draw["beta_h.mean"]
    assert posterior.priors.keys() == set(posterior.provenance.options["free"])


@pytest.mark.slow
def test_a_version_2_posterior_opens_whole_and_forecasts(tmp_path):
    posterior = dj.load(STORED / "posterior-2.nc")
    np.testing.assert_array_equal(posterior.series.cases, SYNTHETIC)
    posterior.save(tmp_path / "again.nc")
    with h5py.File(tmp_path / "again.nc") as file:
        assert file.attrs["format_version"] == 2
    again = dj.load(tmp_path / "again.nc")
    assert again.smoothed.equals(posterior.smoothed)
    assert again.table().equals(posterior.table())
    with pytest.warns(dj.DengueWarning, match="did not converge"):
        ahead = dj.forecast(again, horizon=3).quantile(0.5)
    np.testing.assert_allclose(ahead, 230 + 150 * np.sin(np.pi * np.arange(3) / 6), rtol=0.25)


def test_a_version_3_fit_of_streams_opens_whole(tmp_path):
    fit = dj.load(STORED / "fit-3.nc")
    assert fit.table()["cases"].tolist() == [610, 540, 660, 580, 410]
    assert fit.table()["stream"].unique().tolist() == [*fit.summary()["streams"]]
    assert fit.model.beta == fit.estimates["beta"]
    fit.save(tmp_path / "again.nc")
    with h5py.File(tmp_path / "again.nc") as file:
        assert file.attrs["format_version"] == 3


def test_version_3_forecasts_of_many_places_open_whole():
    found = dj.load(STORED / "forecasts-3.nc")
    np.testing.assert_array_equal(found["b"].series.cases, SYNTHETIC // 10)
    np.testing.assert_array_equal(found.total.paths, found["a"].paths + found["b"].paths)
    assert (found["a"].model.N, found.failures) == (2e6, {"c": "It is torn."})
    assert found["a"].r0.notna().all(axis=None) and found["a"].estimates


def test_a_version_1_sweep_opens_whole():
    sweep = dj.load(STORED / "sweep-1.nc")
    assert (sweep.attrs["format_version"], sweep.attrs["seed"]) == (1, 7)
    np.testing.assert_allclose(sweep["r0"], [0.491089, 1.473268], rtol=1e-5)


@pytest.mark.parametrize("name", ["fit-1-strata", "posterior-3"])
def test_a_result_with_strata_opens_whole_and_saves_again(name, tmp_path):
    result = dj.load(STORED / f"{name}.nc")
    assert isinstance(result.model, dj.models.SerotypesByAge)
    assert list(result.model.strata["age"]) == ["0-14", "15+"]
    assert np.sum(dj.simulate(result.model, [0, 1], result.y0, step=1.0).ys[0]) == pytest.approx(
        2e6
    )
    result.save(tmp_path / "again.nc")
    again = dj.load(tmp_path / "again.nc")
    assert again.summary() == result.summary()
    assert again.table().equals(result.table())


def test_a_fit_keeps_its_profiles():
    profile = dj.load(STORED / "fit-1-strata.nc").summary()["profiles"]["beta"]
    assert (profile["below"], profile["above"]) == ("closed", "open")
    assert np.interp(profile["low"], profile["values"], profile["deviance"]) == pytest.approx(
        3.84, abs=0.1
    )


def test_a_version_3_posterior_keeps_its_groups_and_draws():
    posterior = dj.load(STORED / "posterior-3.nc")
    assert posterior.table().groupby("group")["cases"].sum().to_dict() == {
        "0-14": 1240,
        "15+": 1150,
        "all": 410,
    }
    assert posterior.samples["reporting.reports"].shape == (2, 10)
    assert posterior.settings()["beta"].shape == (20,)


@pytest.mark.slow
def test_a_version_4_posterior_opens_whole_and_forecasts_each_group(tmp_path):
    posterior = dj.load(STORED / "posterior-4.nc")
    counts = posterior.table().query("stream == 'reports'").groupby("group")["cases"].sum()
    assert counts.to_dict() == {"0-14": SYNTHETIC.sum(), "15+": (SYNTHETIC // 2).sum()}
    posterior.save(tmp_path / "again.nc")
    with h5py.File(tmp_path / "again.nc") as file:
        assert file.attrs["format_version"] == 4
    again = dj.load(tmp_path / "again.nc")
    assert again.smoothed.equals(posterior.smoothed) and again.summary() == posterior.summary()
    with pytest.warns(dj.DengueWarning, match="did not converge"):
        found = dj.forecast(again, horizon=2, draws=200)
    low, median, high = found["0-14"].quantile([0.05, 0.5, 0.95])
    coming = np.array([215, 305])  # As the series' formula goes on.
    assert ((low < coming) & (coming < high) & (high < 4 * low)).all()
    np.testing.assert_allclose(found["15+"].quantile(0.5), median / 2, rtol=0.15)
    assert "effect of rain" in found["15+"].estimates


def test_a_forecast_from_a_posterior_opens_whole():
    forecast = dj.load(STORED / "forecast-1-drift.nc")
    np.testing.assert_array_equal(forecast.series.cases, SYNTHETIC)
    assert forecast.quantile(0.5).tolist() == [191, 237, 290]
    assert (forecast.paths.shape, len(forecast.r0), forecast.model.N) == ((100, 3), 39, 2e6)
    assert forecast.summary()["peak"] == forecast.peak()


def test_a_sweep_with_strata_keeps_its_axes():
    sweep = dj.load(STORED / "sweep-1-strata.nc")
    assert dict(sweep["I"].sizes) == {"contact": 2, "t": 3, "infection": 4, "age": 2}
    assert sweep["age"].values.tolist() == ["0-14", "15+"]
    np.testing.assert_allclose(sweep["r0"], [1.207, 2.413], rtol=1e-3)


@pytest.mark.slow
def test_a_stored_spec_sweeps_a_stored_posterior_as_it_did(cli, tmp_path):
    assert cli("sweep", STORED / "sweep-1.toml", "--out", tmp_path).exit_code == 0
    then, now = dj.load(STORED / "sweep-1-drift.nc"), dj.load(tmp_path / "sweep.nc")
    assert then["drift_path"].values.tolist() == [0, 1]
    assert "not converged" in then.attrs["notes"]
    assert set(then.variables) <= set(now.variables)
    np.testing.assert_allclose(now["r0"], then["r0"])
    np.testing.assert_allclose(now["I"].isel(t=0), then["I"].isel(t=0))


@pytest.mark.parametrize(
    ("command", "costs"),
    [("compare", {"late": 90, "stepped": 500}), ("optimize", {"optimised": 100})],
)
def test_a_version_1_spec_keeps_its_meaning(command, costs, cli, tmp_path):
    assert cli(command, STORED / f"{command}-1.toml", "--out", tmp_path).exit_code == 0
    found = pd.read_csv(tmp_path / "scenarios.csv", index_col="scenario")["cost"]
    assert found[list(costs)].to_dict() == pytest.approx(costs, rel=1e-3)


@pytest.mark.parametrize(("version", "draws"), [(1, 100), (4, 150)])
def test_a_chap_model_still_predicts(cli, tmp_path, version, draws):
    # Too few counts for a model, so that nothing compiles.
    rows = "time_period,location,disease_cases\n"
    (tmp_path / "past.csv").write_text(rows + "2020-01,a,5\n2020-02,a,7\n")
    (tmp_path / "future.csv").write_text(rows + "2020-03,a,\n")
    files = [tmp_path / f"{name}.csv" for name in ("past", "future", "out")]
    assert cli("chap-predict", STORED / f"chap-{version}.json", *files).exit_code == 0
    assert pd.read_csv(files[-1]).filter(like="sample_").shape == (1, draws)


def test_a_newer_file_asks_for_an_upgrade(tmp_path):
    path = shutil.copy(STORED / "fit-1.nc", tmp_path)
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(dj.InputError, match=r"format version 99.*Upgrade"):
        dj.load(path)


@pytest.mark.parametrize("harm", ["cut", "flipped", "text"])
def test_a_damaged_file_is_refused(tmp_path, harm):
    whole = (STORED / "fit-1.nc").read_bytes()
    count = SYNTHETIC[:4].tobytes()
    assert count in whole
    harmed = {"cut": whole[:-2000], "flipped": whole.replace(count, count[::-1]), "text": b"a,b"}
    (tmp_path / "fit.nc").write_bytes(harmed[harm])
    with pytest.raises(dj.InputError, match="damaged"):
        dj.load(tmp_path / "fit.nc")


def test_a_result_refuses_another_model():
    with pytest.raises(dj.InputError, match="made with the model ignorance"):
        dj.load(STORED / "fit-1.nc", model="hospital")


def test_an_interrupted_write_leaves_earlier_results_whole(tmp_path):
    (tmp_path / "fit.csv").write_text("earlier")
    with pytest.raises(KeyboardInterrupt), staged(tmp_path) as folder:
        (folder / "fit.csv").write_text("later")
        raise KeyboardInterrupt
    with pytest.raises(KeyboardInterrupt), atomic(tmp_path / "fit.csv") as scratch:
        scratch.write_text("lat")
        raise KeyboardInterrupt
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"fit.csv": "earlier"}


@pytest.mark.parametrize("name", ["helper.py:X", "helper:X", "helper.X", "./helper.py:Ignorance"])
@pytest.mark.parametrize("kind", ["fit", "posterior", "forecast"])
def test_a_stored_result_never_imports_a_file(kind, name, tmp_path, monkeypatch, cli):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    Path("helper.py").write_text("open('ran', 'w').close()")
    shutil.copyfile(STORED / f"{kind}-1.nc", "edited.nc")
    with h5py.File("edited.nc", "r+") as file:
        file.attrs["model"] = json.dumps(json.loads(file.attrs["model"]) | {"name": name})
    result = dj.load("edited.nc")
    with pytest.raises(dj.InputError, match="whose code is not stored"):
        result.model  # noqa: B018
    if kind != "forecast":
        Path("sweep.toml").write_text('posterior = "edited.nc"\nuntil = 5\n[grid]\ngamma = [1]')
        Path("compare.toml").write_text('posterior = "edited.nc"\nuntil = 5\n[scenarios.a]')
        for command in ("sweep", "compare"):
            refused = cli(command, f"{command}.toml", "--out", "out")
            assert refused.exit_code == 2 and "whose code is not stored" in refused.stderr
    assert not Path("ran").exists()


@pytest.mark.parametrize(
    "before", ["", " ", "\t", "\ufeff", *(f"a{x}" for x in "\r\n\t\v\x85\u2028;")]
)
def test_no_label_starts_a_formula_however_a_spreadsheet_splits_it(before):
    labels = [f"{before}{sign}1+1" for sign in "=+-@＝"]
    text = to_csv(pd.DataFrame({labels[0]: labels, "n": -1.5}).astype({labels[0]: "category"}))
    rows = list(csv.reader(io.StringIO(text, newline="")))
    assert [row[1:] for row in rows] == [["n"]] + [["-1.5"]] * len(labels)
    pieces = [x for row in rows for line in row[0].splitlines() for x in re.split("[;\t]", line)]
    assert not [x for x in pieces if x.strip(" \ufeff").startswith(tuple("=+-@＝"))]
