"""Each analysis of a stratified model, against the same in scalars or a closed form."""

import io
import json
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from strata.stratified import ScalarTown, Sis, Town, logistic, town_field

import dengue_jax as dj
from dengue_jax.solve import linear

FILE = Path(__file__).with_name("stratified.py")
BETAS, TS = np.array([0.3, 0.5]), np.arange(0.0, 21.0, 5.0)


@pytest.mark.slow
def test_thresholds_and_equilibria_are_those_of_the_scalar_model():
    assert dj.r0(Town()) == pytest.approx(float(dj.r0(ScalarTown())), rel=1e-10)
    assert dj.r0_host(Town()) == pytest.approx(float(dj.r0(Town())) ** 2)
    healthy, endemic = dj.equilibria(Town())
    # Births of 30 a day, of whom a third die as children; and 0.011 n = 20 + 0.03 s.
    assert healthy["S[child]"].sum() == pytest.approx(1e4)
    assert healthy["people"].sum(1) == pytest.approx(np.array([920, 310]) / 0.041)
    assert (endemic.kind, endemic.stable, endemic["I[total]"] > 0) == ("endemic", True, True)
    state = np.r_[list(endemic.state.values()), np.zeros(4)]
    assert town_field(0, state)[:14] == pytest.approx(0, abs=1e-8)


@pytest.mark.slow
def test_r0_of_many_strata_and_its_elasticities_are_the_leading_eigenvalues():
    generator = np.random.default_rng(0)
    beta, mixing = generator.uniform(0.2, 0.5, 40), generator.dirichlet(np.ones(40), 40)
    model = Sis(strata={"patch": range(40)}, beta=beta, mixing=mixing)
    values, right = np.linalg.eig(beta[:, None] * mixing / 0.2)
    first = np.argmax(values.real)
    assert dj.r0(model) == pytest.approx(values[first].real, rel=1e-12)
    shares = (np.linalg.inv(right)[first] * right[:, first]).real
    found = dj.elasticities(model, parameters=["beta", "gamma"])
    assert found == pytest.approx({f"beta[{i}]": x for i, x in enumerate(shares)} | {"gamma": -1})


def test_a_large_system_is_solved_by_blocks():
    matrix = np.random.default_rng(0).normal(size=(150, 150)) + 30 * np.eye(150)
    assert jax.jit(linear.inverse)(matrix) == pytest.approx(np.linalg.inv(matrix), abs=1e-13)


@pytest.mark.slow
def test_unconnected_patches_have_every_combination_of_equilibria(cli):
    printed = json.loads(cli("analyze", f"{FILE}:Sis", "--set", "beta[b]=0.5", "--json").output)
    found = [[each["state"][f"I[{p}]"] for p in "ab"] for each in printed["equilibria"]]
    assert np.array(found) == pytest.approx(np.array([[0, 0], [500, 0], [0, 600], [500, 600]]))
    assert (printed["r0"], printed["elasticities"]["beta[b]"]) == pytest.approx((2.5, 1))


def test_sensitivities_are_by_stratum():
    outputs, varied = ["I", "I[b]"], ["beta", "I[a]"]
    found = dj.local_sensitivity(Sis(beta=BETAS), outputs, TS, parameters=varied, step=0.25)
    by_beta = (logistic(20, BETAS + 1e-6) - logistic(20, BETAS - 1e-6)) / 2e-6
    by_start = (logistic(20, 0.3, first=10.001) - logistic(20, 0.3, first=9.999)) / 0.002
    assert found.parameter.values.tolist() == ["beta[a]", "beta[b]", "I[a]"]
    expected = np.array([[by_beta[0], 0], [by_beta[1], by_beta[1]], [by_start, 0]])
    assert found.derivative.sel(time=20).values == pytest.approx(expected, rel=1e-4)


def test_a_sweep_keeps_strata_and_reopens(tmp_path):
    options = {"summaries": ["final"], "trajectories": ["I", "cases[total]"], "out": tmp_path}
    dj.sweep(Sis(), TS, grid={"beta[b]": BETAS}, y0={"I": {"a": 20}}, **options)
    found = dj.load(tmp_path / "sweep.nc")
    first, second = logistic(TS, 0.4, first=20), logistic(TS, BETAS[:, None])
    assert found["I"].dims == ("beta[b]", "t", "patch")
    assert found["I"].sel(patch="b").values == pytest.approx(second, rel=1e-3)
    assert found["final"].values == pytest.approx(first[-1] + second[:, -1], rel=1e-3)
    assert found["cases[total]"].dims == ("beta[b]", "t")


def test_a_scenario_changes_only_the_strata_that_it_names():
    scenarios = {"one": {"beta[b]": {"scale": 0.5}}, "both": {"beta": {"scale": [1, 0.5]}}}
    prices = {"beta[b]": 2, "beta": 2}
    found = dj.compare(Sis(beta=BETAS), scenarios, until=20, prices=prices, step=0.1)
    last = [logistic(20, 0.3) + logistic(20, beta) for beta in (0.5, 0.25, 0.25)]
    assert found.runs["infected"].values[:, 0, -1] == pytest.approx(last)
    assert found.table()["cost"].tolist() == pytest.approx([0, 20, 10])
    assert np.ptp(found.runs["infections_by_stratum"].sel(patch="a").values) == 0
    with pytest.raises(dj.InputError, match="change the same strata"):
        dj.compare(Sis(), {"twice": {"beta": 0.1, "beta[a]": 0.2}}, until=20)


def test_control_is_spent_only_where_the_burden_is():
    controls = {"beta[a]": [0.1, 0.4], "beta[b]": [0.1, 0.4]}
    options = {"prices": dict.fromkeys(controls, 1e-3), "burden": "infection[b]", "every": 20}
    plan = dj.optimize(Sis(), controls, until=20, **options)
    assert plan.schedule.to_numpy() == pytest.approx(np.array([[0.4, 0.1]]))


def test_the_command_takes_other_labels_and_prints_each_stratum(cli):
    settings = ['strata={patch=["x", "y", "z"]}', "beta={y=0.3}", "I[patch=z]=50"]
    flags = [word for setting in settings for word in ("--set", setting)]
    result = cli("simulate", f"{FILE}:Sis", "--until", 20, "--step", 0.25, *flags)
    last = pd.read_csv(io.StringIO(result.output)).iloc[-1]
    expected = [logistic(20, 0.4), logistic(20, 0.3), logistic(20, 0.4, first=50)]
    assert last[["I[x]", "I[y]", "I[z]", "I"]].tolist() == pytest.approx([*expected, sum(expected)])
