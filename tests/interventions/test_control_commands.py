import json

import numpy as np
import pandas as pd
import pytest

import dengue_jax as dj
from dengue_jax.interventions.specs import arguments_from

COMPARE = """
start = 2026-01-01
until = 2026-02-20
step = 0.25
cost_unit = "US$ or $"
prices = { u = 2 }
[scenarios]
"=half $x^$" = { u = { to = 0.5, from = 2026-01-11 } }
unpriced = { gamma = 0.2 }
"""
OPTIMIZE = """
until = 50
step = 0.5
burden = "H"
budget = 32
hospital_cap = 95
controls = { u = [0, 0.8] }
prices = { u = 2 }
"""


@pytest.fixture
def spec(tmp_path, ward_name):
    def write(text):
        path = tmp_path / "spec.toml"
        path.write_text(f"model = {json.dumps(ward_name)}\n{text}")
        return path

    return write


def test_compare_prints_json_and_writes_its_folder(cli, spec, tmp_path):
    (tmp_path / "o").mkdir()
    (tmp_path / "o/strata.csv").write_text("Of an earlier model, which had strata.")
    result = cli("compare", spec(COMPARE), "--set", "inflow=20", "--json", "--out", tmp_path / "o")
    summary = json.loads(result.stdout)
    assert summary["scenarios"]["=half $x^$"]["infections_averted"] == pytest.approx(0.5 * 20 * 40)
    assert summary["scenarios"]["unpriced"]["cost"] is None
    assert summary == json.loads((tmp_path / "o/summary.json").read_text())
    assert pd.read_csv(tmp_path / "o/scenarios.csv")["scenario"][1] == "'=half $x^$"
    last = pd.read_csv(tmp_path / "o/trajectories.csv").iloc[-1]
    assert (last["date"][:10], last["infections"]) == ("2026-02-20", pytest.approx(1000))
    assert not (tmp_path / "o/strata.csv").exists()
    assert (tmp_path / "o/scenarios.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_a_comparison_by_age_writes_the_ages_apart(cli, tmp_path):
    spec = tmp_path / "spec.toml"
    spec.write_text('model = "vaccine"\nuntil = 52\n[scenarios.vaccine]\n"coverage[6]" = 0.8')
    assert cli("compare", spec, "--out", tmp_path).exit_code == 0
    curves, ages = (pd.read_csv(tmp_path / f"{name}.csv") for name in ("trajectories", "strata"))
    assert not curves.duplicated(["scenario", "time"]).any() and ages["age"].nunique() > 1
    np.testing.assert_allclose(
        ages.groupby("scenario")["infections_by_stratum"].sum(),
        curves.groupby("scenario")["infections"].last(),
    )


def test_compare_prints_a_table(cli, spec):
    text = cli("compare", spec(COMPARE)).stdout
    assert "from 2026-01-01 to 2026-02-20" in text
    assert "has no price" in text
    assert ["40", "0.2", "0.2"] in [line.split()[-3:] for line in text.splitlines()]


def test_optimize_prints_and_writes_the_schedule(cli, spec, tmp_path):
    result = cli("optimize", spec(OPTIMIZE), "--out", tmp_path / "o")
    assert "Converged" in result.stdout
    assert "Best constant: u = 0.32." in result.stdout
    summary = json.loads(cli("optimize", spec(OPTIMIZE), "--json").stdout)
    assert summary == json.loads((tmp_path / "o/summary.json").read_text())
    assert summary["cost"] == pytest.approx(32, rel=1e-4)
    assert list(summary["scenarios"]) == ["no control", "best constant", "optimised"]
    assert list(pd.read_csv(tmp_path / "o/schedule.csv")["u"]) == pytest.approx(
        summary["schedule"]["u"]
    )
    assert (tmp_path / "o/plan.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("command", "text", "message"),
    [
        ("optimize", OPTIMIZE.replace("cap = 95", "cap = 30"), "cannot be met"),
        ("optimize", OPTIMIZE.replace("u = [", "spray = ["), "Unknown control"),
        ("optimize", OPTIMIZE.replace("budget", "budgets"), "Did you mean 'budget'"),
        ("optimize", OPTIMIZE.replace("32", '"2 * 16"'), "must be a number"),
        ("compare", COMPARE.replace("0.2 }", '"0.1 + 0.1" }'), "must be a number"),
        ("compare", "until = 5", "'scenarios' is missing"),
        ("compare", "set = 3" + COMPARE, "must be a table"),
        ("compare", 'posterior = "absent.nc"' + COMPARE, "There is no posterior"),
        ("compare", 'posterior = "p.nc"\nset = {u = 0.1}' + COMPARE, "was calibrated with"),
    ],
    ids=lambda value: value if "=" not in value else "",
)
def test_bad_specs_exit_with_2(cli, spec, command, text, message):
    result = cli(command, spec(text), "--json")
    assert (result.exit_code, result.stdout) == (2, "")
    assert message in result.stderr


def test_a_posterior_from_another_model_is_refused(cli, examples, posterior, tmp_path):
    posterior.save(tmp_path / "ward.nc")
    result = cli("compare", examples / "compare_jakarta.toml", "--posterior", tmp_path / "ward.nc")
    assert result.exit_code == 2
    assert "made with the model Ward (H), not ignorance" in result.stderr


def test_a_saved_posterior_gives_intervals(cli, spec, posterior, tmp_path):
    posterior.save(tmp_path / "ward.nc")
    text = 'posterior = "ward.nc"\nuntil = 100\nstep = 1\nscenarios.half.u = 0.5'
    result = cli("compare", spec(text), "--out", tmp_path / "o")
    # Over one whole season, half of each draw's mean inflow is averted.
    averted = 50 * np.sort(posterior.settings()["inflow.mean"])
    assert f"{averted.mean():.4g} ({averted[1]:.4g} to {averted[19]:.4g})" in result.stdout
    assert "From the calibration: These draws are synthetic." in result.stdout
    curves = pd.read_csv(tmp_path / "o/trajectories.csv")
    assert curves["infections_high"].iloc[-1] == pytest.approx(averted[19])


class ReadyToSolve(Exception):
    pass


def stop(*_):
    raise ReadyToSolve


@pytest.mark.parametrize("model", ["control", "hospital"])
@pytest.mark.parametrize("command", ["compare", "optimize"])
def test_examples_pass_every_check_of_their_input(examples, command, model):
    function = getattr(dj, command)
    arguments = arguments_from(examples / f"{command}_{model}.toml", function, load=None)
    assert "illustrative" in arguments["cost_unit"]
    with pytest.raises(ReadyToSolve):
        function(**arguments, progress=stop)


@pytest.mark.parametrize("command", ["compare", "optimize"])
def test_jakarta_examples_take_a_posterior_and_doubt_an_unconverged_one(
    examples, command, synthetic_posterior, tmp_path
):
    drawn = {"alpha": [1e-5, 2e-5], "beta_h": [1e-8, 1.1e-8]}
    synthetic_posterior(dj.models.Ignorance(), drawn, converged=False).save(tmp_path / "p.nc")
    function = getattr(dj, command)
    path = examples / f"{command}_jakarta.toml"
    arguments = arguments_from(path, function, dj.load, posterior=tmp_path / "p.nc")
    with pytest.warns(dj.DengueWarning, match="did not converge"), pytest.raises(ReadyToSolve):
        function(**arguments, progress=stop)
