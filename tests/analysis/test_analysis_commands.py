import json

import pandas as pd
import pytest


@pytest.mark.slow
def test_analyze_prints_the_agreed_object_and_writes_its_folder(cli, tmp_path):
    result = cli("analyze", "ignorance", "--json", "--out", tmp_path)
    summary = json.loads(result.stdout)
    assert (summary["r0"], summary["r0_host"]) == pytest.approx((0.98962, 0.98962), abs=5e-6)
    assert summary["elasticities"]["kappa_v"] == pytest.approx(-1)
    assert [each["stable"] for each in summary["equilibria"]] == [True, False, True]
    assert summary["equilibria"][0]["state"] == {"I": 0, "R": 0}
    assert json.loads((tmp_path / "analysis.json").read_text()) == summary
    assert len(pd.read_csv(tmp_path / "equilibria.csv")) == 3
    assert {path.name for path in tmp_path.glob("*.png")} == {"elasticities.png", "equilibria.png"}


def test_analyze_holds_a_schedule_still_when_asked(cli):
    schedule = 'M={kind="piecewise", times=[10], values=[5e6, 2e7]}'
    refused = cli("analyze", "ignorance", "--set", schedule)
    assert refused.exit_code == 2 and "--at" in refused.stderr
    assert "r0 = 3.958476" in cli("analyze", "ignorance", "--set", schedule, "--at", 10).stdout


def test_analyze_of_a_model_that_cannot_transmit(cli):
    summary = json.loads(cli("analyze", "ignorance", "--set", "M=0", "--json").stdout)
    assert (summary["r0"], set(summary["elasticities"].values())) == (0, {None})
    assert [each["kind"] for each in summary["equilibria"]] == ["disease-free"]


def test_bifurcate_prints_the_agreed_object_and_writes_its_folder(cli, tmp_path):
    options = ("--set", "alpha=5e-6", "--between", "1e6:1e7", "--out", tmp_path, "--json")
    summary = json.loads(cli("bifurcate", "ignorance", "--vary", "M", *options).stdout)
    assert summary["direction"] == "backward"
    found = {point["kind"]: point["r0"] for point in summary["points"]}
    assert found == pytest.approx(
        {"transcritical": 1, "fold": 0.259561, "hopf": 0.496836}, abs=1e-6
    )
    assert set(pd.read_csv(tmp_path / "branches.csv")["kind"]) == {"disease-free", "endemic"}
    assert (tmp_path / "bifurcation.png").stat().st_size > 10_000


def test_bifurcate_in_a_parameter_that_r0_ignores_still_gives_a_direction(cli):
    options = ("--vary", "alpha", "--between", "0:1e-6", "--coefficients")
    printed = cli("bifurcate", "ignorance", *options).stdout
    assert "backward" in printed and "fold" in printed and "At beta_h = 1.411149e-08" in printed


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (("--vary", "beta"), "Did you mean 'beta_h'"),
        (("--vary", "M", "--between", "3"), "LOW:HIGH"),
    ],
)
def test_bad_input_exits_with_2(cli, options, words):
    result = cli("bifurcate", "ignorance", *options)
    assert result.exit_code == 2 and words in result.stderr and not result.stdout
