"""Runs and their derivatives, against SciPy and closed forms."""

import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from strata.stratified import BETA, Sis, Town, logistic, town_field

import dengue_jax as dj

TS = np.arange(0.0, 61.0, 10.0)


@pytest.fixture(autouse=True)
def no_implicit_promotion():
    with jax.numpy_rank_promotion("raise"):
        yield


def reference(beta=lambda t: BETA):
    start = np.r_[Town().state_vector(), np.zeros(4)]
    options = {"args": (beta,), "rtol": 1e-11, "atol": 1e-11, "max_step": 1}
    ys = solve_ivp(town_field, TS[[0, -1]], start, t_eval=TS, **options).y.T
    return ys[:, :14], np.diff(ys[:, 14:], axis=0).reshape(-1, 2, 2)


def wave(t):
    return BETA + np.array([0.1, 0.02]) * np.cos(0.1 * t) + 0.03 * np.sin(0.1 * t)


_WAVE = dj.Sinusoid(BETA, [[0.1, 0.02]], 0.03, frequency=0.05 / np.pi)


@pytest.mark.parametrize(
    ("schedule", "beta", "options"),
    [
        (_WAVE, wave, {}),
        (_WAVE, wave, {"step": 0.25}),
        (dj.Piecewise([25], [0.1, 0.3]), lambda t: 0.1 + 0.2 * (t >= 25), {"solver": "stiff"}),
        (
            dj.Table([0, 60], [[0.1, 0.4], [0.4, 0.1]]),
            lambda t: [0.1 + t / 200, 0.4 - t / 200],
            {"step": 0.25},
        ),
    ],
)
def test_a_run_matches_scipy(schedule, beta, options):
    run, (states, cases) = dj.simulate(Town(beta=schedule), TS, **options), reference(beta)
    assert run.ys == pytest.approx(states, rel=1e-5)
    assert run.incidence() == pytest.approx(cases, rel=1e-5)


def test_results_are_labelled_and_totalled():
    run, (states, cases) = dj.simulate(Town(beta=_WAVE), TS), reference(wave)
    ill = states[:, 4:8].reshape(-1, 2, 2)
    assert run["I[south]"] == pytest.approx(ill[:, 1])
    assert run.total("I", by=("age", "district")) == pytest.approx(ill.transpose(0, 2, 1))
    assert run.total("I", "V", by="district") == pytest.approx(ill.sum(2) + states[:, 12:])
    assert run.incidence(by="age") == pytest.approx(cases.sum(1))
    assert run.incidence("death").shape == (6, 2)  # Mosquitoes have no age.
    assert run.incidence("birth[north]") == pytest.approx(200)
    assert run.total("people") == pytest.approx(3e4)
    table, labelled = run.table(), run.to_xarray()
    assert table["I[north,adult]"].to_numpy() == pytest.approx(ill[:, 0, 1])
    assert table["cases"][1:].to_numpy() == pytest.approx(cases.sum((1, 2)))
    assert labelled["cases"].sel(t=20, district="south", age="child") == pytest.approx(
        cases[1, 1, 0]
    )
    for row in (table.iloc[2], labelled.isel(t=2)):
        assert Town().state_vector(row) == pytest.approx(states[2])
    with pytest.raises(dj.InputError, match="V is not divided by age"):
        run.total("V", by="age")


@pytest.mark.slow
def test_many_strata_stay_arrays_and_have_exact_derivatives_in_both_modes():
    betas = np.linspace(0.25, 0.5, 40)
    model = Sis(strata={"patch": range(40)})

    def last(beta):
        return dj.simulate(model.replace(beta=beta), [0.0, 20.0])["I"][-1]

    slopes = (logistic(20, betas + 1e-6) - logistic(20, betas - 1e-6)) / 2e-6
    values, pull = jax.vjp(last, betas)
    assert values == pytest.approx(logistic(20, betas))
    assert pull(np.ones(40))[0] == pytest.approx(slopes, rel=1e-5)
    assert jax.jacfwd(last)(betas) == pytest.approx(np.diag(slopes), rel=1e-5)
    assert "over all strata" in dj.execution_path(model, step=1).reason


def test_the_trace_does_not_grow_with_the_strata():
    def lines(patches):
        model = Sis(strata={"patch": range(patches)})
        return str(jax.make_jaxpr(lambda m: dj.simulate(m, TS, step=1))(model)).count(" = ")

    assert lines(40) == lines(400)
