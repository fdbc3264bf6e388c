"""PRCC and Sobol indices against cases that have exact answers, and the command."""

import json
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.special import ndtri
from pytest import approx
from scipy import stats

import dengue_jax as dj
from dengue_jax.analysis.sensitivity.statistics import partial_rank_correlations, variance_shares
from dengue_jax.designs import latin_hypercube
from dengue_jax.models.registry import find_model

SEIR_SEI = f"{Path(__file__).parents[2] / 'examples' / 'seir_sei.py'}:SeirSei"
UNIT_CUBE = dict.fromkeys("abc", (0, 1))
WEIGHTS = np.array([3.0, -2.0, 1.0])


class Decay(dj.Model):
    a: float = dj.parameter(0.5, high=1)
    b: float = dj.parameter(0.9, high=1)
    c: float = dj.parameter(0.0)
    compartments = ("X",)
    stiff = False

    def flows(self, y):
        return [dj.Flow("loss", "X", None, self.a * y.X)]

    def initial_state(self):
        return {"X": 1.0}


def normal_sum(m):
    return jnp.exp(jnp.dot(WEIGHTS, ndtri(jnp.array([m.a, m.b, m.c]))))


def exact_prcc():
    """Spearman's rho under a Gaussian copula, with the other independent inputs regressed out."""
    rho = 6 / np.pi * np.arcsin(WEIGHTS / np.linalg.norm(WEIGHTS) / 2)
    return rho / np.sqrt(1 - (rho**2).sum() + rho**2)


def ishigami(m):
    x, y, z = (np.pi * (2 * value - 1) for value in (m.a, m.b, m.c))
    return jnp.sin(x) + 7 * jnp.sin(y) ** 2 + 0.1 * z**4 * jnp.sin(x)


def prcc_by_definition(inputs, result):
    x, y = stats.rankdata(inputs, axis=0), stats.rankdata(result)
    for i in range(x.shape[1]):
        others = np.column_stack([np.ones(len(y)), np.delete(x, i, axis=1)])
        yield stats.pearsonr(*(v - others @ np.linalg.lstsq(others, v)[0] for v in (x[:, i], y)))[0]


def test_prcc_of_a_gaussian_copula():
    found = dj.prcc(Decay(), normal_sum, ranges=UNIT_CUBE, samples=40_000)
    assert found.prcc.sel(output="normal_sum").values == approx(exact_prcc(), abs=0.006)


def test_the_same_seed_gives_the_same_result():
    first, again, other = (
        dj.prcc(Decay(), normal_sum, ranges=UNIT_CUBE, seed=s) for s in (1, 1, 2)
    )
    assert first.identical(again)
    assert not first.equals(other)


def test_prcc_intervals_and_p_values_keep_their_promises():
    covered, false_alarms = [], []
    for seed in range(400):
        design = latin_hypercube(UNIT_CUBE | {"idle": (0, 1)}, 200, seed)
        x = stats.norm.ppf(np.column_stack(list(design.values())))
        found = partial_rank_correlations(x, (x[:, :3] @ WEIGHTS)[:, None])
        low, high = found["prcc_low"][:3, 0], found["prcc_high"][:3, 0]
        covered.append((low < exact_prcc()) & (exact_prcc() < high))
        false_alarms.append(found["p_value"][3, 0] < 0.05)
    assert np.mean(covered) == approx(0.95, abs=0.04)
    assert np.mean(false_alarms) == approx(0.05, abs=0.03)


def test_sobol_indices_of_the_ishigami_function():
    alone = np.array([(1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0])
    together = 0.01 * np.pi**8 * 8 / 225
    variance = alone.sum() + together
    found = dj.sobol_indices(Decay(), ishigami, ranges=UNIT_CUBE, samples=2**14).squeeze()
    assert found["first"].values == approx(alone / variance, abs=0.005)
    assert found["total"].values == approx(
        (alone + np.array([together, 0, together])) / variance, abs=0.005
    )


def test_sobol_intervals_cover_with_independent_samples():
    rng, exact = np.random.default_rng(0), WEIGHTS**2 / (WEIGHTS**2).sum()
    a, b = rng.normal(size=(2, 500, 400, 3))  # Each of 400 replicates is a result of its own.
    mixed = np.stack([np.where(np.arange(3) == i, b, a) for i in range(3)])
    found = variance_shares(a @ WEIGHTS, b @ WEIGHTS, mixed @ WEIGHTS)
    for name in ("first", "total"):
        covered = (exact > found[f"{name}_low"].T) & (exact < found[f"{name}_high"].T)
        assert covered.mean() == approx(0.95, abs=0.025)


def test_prcc_over_time_with_a_start_and_a_flow():
    ranges, ts = {"a": (0.1, 1.0), "X": (1.0, 2.0)}, [0, 1, 4]
    found = dj.prcc(Decay(), ["X", "loss"], ts, ranges=ranges, samples=100, step=0.25)
    a, start = latin_hypercube(ranges, 100).values()
    for t in ts[1:]:
        left = start * np.exp(-a * t)
        for output, exact in {"X": left, "loss": start - left}.items():
            expected = list(prcc_by_definition(np.c_[a, start], exact))
            assert found.prcc.sel(output=output, time=t).values == approx(expected, abs=1e-3)
    assert found.prcc.sel(output="X", time=0).values == approx([0, 1], abs=1e-6)
    assert found.prcc.sel(output="loss", time=0).isnull().all()


def test_runs_that_fail_at_the_fixed_step_are_solved_again():
    study = {"ranges": {"a": (0.5, 1.0), "X": (1.0, 2.0)}, "samples": 16}
    found = dj.sobol_indices(Decay(), "X", [0, 40, 80], step=40.0, **study)
    assert found.attrs["failed"] == 0
    assert float(found["total"].sel(parameter="X", output="X", time=0)) == approx(1, abs=0.2)


def test_a_step_that_is_too_long_is_refused():
    with pytest.raises(dj.ComputationError, match="Shorten it"):
        dj.prcc(Decay(), "X", [0, 1, 2], ranges={"a": (0.7, 0.9)}, samples=20, step=1.0)


def undefined_near_zero(m):
    return jnp.log(m.a - 0.005) + m.b


def test_a_few_failures_are_counted_and_many_are_an_error():
    with pytest.warns(dj.DengueWarning, match="5 of 1,000"):
        found = dj.prcc(Decay(), undefined_near_zero, ranges=UNIT_CUBE)
    assert found.attrs["failed"] == 5
    assert found.prcc.notnull().all()
    with pytest.raises(dj.ComputationError, match=r"500 of 1,000.*first is at a="):
        dj.prcc(Decay(), undefined_near_zero, ranges=UNIT_CUBE | {"a": (0, 0.01)})


def test_default_ranges_stay_valid_and_skip_zeros():
    found = dj.prcc(Decay(), undefined_near_zero)
    assert found.parameter.values.tolist() == ["a", "b"]
    assert np.r_[found.range_low, found.range_high] == approx([0.4, 0.72, 0.6, 1.0])


@pytest.mark.parametrize(
    ("output", "options", "message"),
    [
        ("X", {}, "Give the times"),
        ("Y", {}, "Unknown output"),
        (ishigami, {"parameters": ["c"]}, "Give it a range"),
        (ishigami, {"parameters": ["X"]}, "The start of X"),
        (ishigami, {"ranges": {"a": (0, 2)}}, "valid range"),
        (ishigami, {"ranges": {"a": (1, 0)}}, "low < high"),
        (ishigami, {"ranges": {"d": (0, 1)}}, "Unknown parameter"),
        (ishigami, {"spread": 20}, "share below 1"),
        (ishigami, {"samples": 3}, "at least 6"),
        (ishigami, {"samples": 10**10}, "samples would fit"),
    ],
)
def test_bad_input_is_refused(output, options, message):
    with pytest.raises(dj.InputError, match=message):
        dj.prcc(Decay(), output, **options)


@pytest.mark.slow
def test_the_command_on_a_model_that_is_not_built_in(cli, tmp_path):
    options = ["--output", "r0", "--reach", "m,beta_h", "--samples", 512, "--out", tmp_path]
    result = cli("sensitivity", SEIR_SEI, "--method", "local,prcc,sobol", *options, "--json")
    summary = json.loads(result.stdout)
    assert summary == json.loads((tmp_path / "sensitivity.json").read_text())
    model = find_model(SEIR_SEI)

    def r0(beta_h, beta_v, sigma_h, sigma_v, gamma, mu_h, mu_v, m, N):
        to_mosquitoes = beta_v * m * sigma_h / ((sigma_h + mu_h) * (gamma + mu_h))
        return np.sqrt(to_mosquitoes * beta_h * sigma_v / ((sigma_v + mu_v) * mu_v))

    ranks = summary["prcc"]["r0"]
    design = latin_hypercube({n: (0.8 * x, 1.2 * x) for n, x in model.parameters().items()}, 512)
    expected = prcc_by_definition(np.column_stack(list(design.values())), r0(**design))
    assert [ranks[name]["prcc"] for name in design] == approx(list(expected), abs=1e-9)
    assert summary["local"]["r0"]["m"]["elasticity"] == approx(0.5)
    assert next(iter(summary["sobol"]["r0"])) == "mu_v"
    assert summary["targets"][0]["value"] == approx(model.m / r0(**model.parameters()) ** 2)

    for name in ("local", "prcc", "sobol", "level_sets"):
        assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")
    table = pd.read_csv(tmp_path / "prcc.csv").set_index("parameter")
    assert table.prcc.to_dict() == approx({n: row["prcc"] for n, row in ranks.items()})


def test_the_command_follows_a_run(cli, tmp_path):
    options = ["--vary", "a=0.1:1", "--vary", "X", "--until", 2, "--samples", 64]
    result = cli(
        "sensitivity", f"{__file__}:Decay", "--method", "local,prcc", *options, "--out", tmp_path
    )
    assert "PRCC of X on day 2" in result.stdout
    rows = pd.read_csv(tmp_path / "local.csv").query("parameter == 'a'")
    assert rows.elasticity.to_numpy() == approx(-0.5 * rows.time.to_numpy(), abs=1e-6)


@pytest.mark.parametrize(
    "options",
    [("--vary", "u1=1"), ("--method", "morris"), ("--reach", "u9"), ("--output", "Z")],
)
def test_the_command_refuses_bad_input(cli, options):
    result = cli("sensitivity", "hospital", *options)
    assert (result.exit_code, result.stdout) == (2, "")
    assert result.stderr.startswith("Error:")
