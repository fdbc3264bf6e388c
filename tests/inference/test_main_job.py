"""`dengue-jax run` on the real Jakarta series, as a user runs it."""

import dataclasses
import json
import os
import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import dengue_jax as dj
from dengue_jax.cli.app import app
from dengue_jax.report.page import render_report


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    if made := os.environ.get("DENGUE_JAX_MAIN_JOB"):  # CI has just run it, from the wheel.
        return Path(made)
    folder = tmp_path_factory.mktemp("jakarta")
    done = CliRunner().invoke(app, ["run", "--out", str(folder), "--json"], catch_exceptions=False)
    assert done.exit_code == 0, done.stderr
    assert json.loads(done.stdout) == json.loads((folder / "summary.json").read_text())
    assert "Sampling with NUTS" in done.stderr
    return folder


@pytest.mark.slow
def test_the_fit_and_the_calibration_meet_their_targets(out):
    summary = json.loads((out / "summary.json").read_text())
    table = pd.read_csv(out / "fit.csv").dropna()
    r_squared = 1 - ((table.cases - table.fitted) ** 2).mean() / table.cases.var(ddof=0)
    assert summary["fit"]["r_squared"] == pytest.approx(r_squared)
    assert r_squared >= 0.805
    posterior = summary["posterior"]
    assert posterior["max_rhat"] <= 1.01
    assert posterior["min_ess_bulk"] >= 400
    assert posterior["divergences"] <= 0.001 * posterior["draws"]
    assert 0.85 <= posterior["coverage_90"] <= 0.96
    assert posterior["drift"]
    assert posterior["min_ess_tail"] >= 400
    assert abs(posterior["residual_autocorrelation"]) <= 0.2
    assert summary["forecast"]["r0"]["median"] == pytest.approx(
        pd.read_csv(out / "posterior.csv")["r0"].iloc[-1]
    )


@pytest.mark.slow
def test_the_stored_fit_simulates_to_its_own_curve(out):
    fit = dj.load(out / "fit.nc")
    run = dj.simulate(fit.model, fit.series.edges("week"), fit.y0)
    np.testing.assert_allclose(run["I"][:-1], fit.fitted, rtol=1e-3)


@pytest.mark.slow
def test_arviz_opens_the_posterior_and_transmission_is_positive_in_every_draw(out):
    with warnings.catch_warnings(action="ignore"):
        import arviz
    data = arviz.from_netcdf(out / "posterior.nc")
    assert data.posterior.sizes["chain"] == 4
    assert data.posterior_predictive["cases"].sizes["period"] == 468
    assert np.isfinite(data.observed_data["cases"]).all()
    assert data.posterior["beta_h_harmonic"].values.tolist() == [0, 1, 2]
    for group in (data.posterior, data.prior):
        amplitudes = np.hypot(group["beta_h.cos"], group["beta_h.sin"]).sum("beta_h_harmonic")
        assert (amplitudes < group["beta_h.mean"]).all()


@pytest.mark.slow
def test_the_report_is_self_contained_and_says_what_to_doubt(out):
    page = (out / "report.html").read_text()
    assert {link[:5] for link in re.findall(r'(?:src|srcset|href)="([^"]*)', page)} == {"data:"}
    for words in ("cannot identify", "Jakarta Health Office", "Fan chart", "Traces", "of alpha"):
        assert words in page
    titles = re.findall("<h2>(.*?)</h2>", page)
    assert titles[:3] == ["Where we are", "What comes next", "How far to trust this"]
    assert page.count('alt="r0') == 1
    assert "<h3>" not in page  # One series has no groups to name.
    # A week ahead, repeating the last count scores as high an R² as the calibration does.
    assert "R²" not in page.partition("<h2>Best fit of fixed cycles")[0]
    assert "beats repeating the last count" in page


@pytest.mark.slow
def test_a_users_text_stays_text_in_the_report(out):
    fit, posterior = dj.load(out / "fit.nc"), dj.load(out / "posterior.nc")
    posterior.series = dataclasses.replace(posterior.series, name="<script>x</script> $a^$")
    page = render_report("No spectrum.", fit, posterior, "<b>Too short.")
    assert "&lt;script&gt;x" in page
    assert "<script" not in page
    assert "<b>Too" not in page


@pytest.mark.slow
def test_the_report_opens_with_any_doubt_about_the_last_counts(out):
    fit, posterior = dj.load(out / "fit.nc"), dj.load(out / "posterior.nc")
    padded = np.r_[posterior.series.cases[:-5], np.zeros(5)]
    posterior.series = dataclasses.replace(posterior.series, cases=padded)
    page = render_report("No spectrum.", fit, posterior, "No forecast.")
    assert re.search(r'class="alert">The counts [^<]* 5 zeros[^<]*--to 2025-11-16', page)


@pytest.mark.parametrize(
    ("counts", "flags", "message"),
    [
        ([0] * 80, ["--population", "1e6"], "is zero"),
        ([5, 9, 7, 3, 8], ["--population", "1e6"], "too short"),
        (range(80), [], "--population"),
        (range(80), ["--population", "1e6", "--set", "gama=1"], "Did you mean 'gamma'"),
        (range(80), ["--population", "1e6", "--set", "gamma=-1"], "valid range"),
        (range(80), ["--population", "1e6", "--method", "magic"], "Unknown method"),
    ],
)
def test_bad_input_exits_2_and_leaves_earlier_results(cli, tmp_path, counts, flags, message):
    dates = pd.date_range("2020-01-05", periods=len(counts), freq="7D")
    pd.DataFrame({"date": dates, "cases": counts}).to_csv(tmp_path / "synthetic.csv", index=False)
    (tmp_path / "report.html").write_text("earlier")
    done = cli("run", tmp_path / "synthetic.csv", "--out", tmp_path, *flags)
    assert (done.exit_code, done.stdout) == (2, "")
    assert message in done.stderr
    assert (tmp_path / "report.html").read_text() == "earlier"
