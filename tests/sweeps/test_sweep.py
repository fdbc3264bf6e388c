"""A sweep's numbers, against closed forms, SciPy and the papers' reference values."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import dengue_jax as dj

TS = np.arange(21.0)
OK, INACCURATE, NOT_FINITE, NEGATIVE, OUT_OF_RANGE = range(5)
EVERYTHING = {
    "summaries": ["peak", "peak_time", "final", "total_cases"],
    "trajectories": ["I", "S", "cases"],
}


def rows(count, **columns):
    """A table of every input, so that the tests share one compiled kernel."""
    defaults = {"rate": 0.3, "gamma": 0.2, "crowding": 0.0, "drain": 0.0, "I": 10.0}
    return {name: np.broadcast_to(x, count) for name, x in (defaults | columns).items()}


def test_summaries_and_trajectories_match_the_closed_form(growth):
    rate, start = np.array([0.1, 0.3, 0.5]), np.array([10.0, 20.0, 30.0])
    table = pd.DataFrame(rows(3, rate=rate, I=start))
    found = dj.sweep(growth, TS, table=table, tolerance=1e-8, **EVERYTHING)
    exact = start[:, None] * np.exp(np.outer(rate - 0.2, TS))
    cases = (rate / (rate - 0.2))[:, None] * np.diff(exact)
    np.testing.assert_allclose(found["I"], exact, rtol=1e-7)
    np.testing.assert_allclose(found["S"], 1e6 - exact, rtol=1e-7)
    np.testing.assert_allclose(found["cases"][:, 1:], cases, rtol=1e-7)
    assert found["cases"].sel(t=0).isnull().all()
    np.testing.assert_allclose(found["total_cases"], cases.sum(axis=1), rtol=1e-7)
    np.testing.assert_allclose(found["peak"], exact.max(axis=1), rtol=1e-7)
    np.testing.assert_allclose(found["final"], exact[:, -1], rtol=1e-7)
    assert found["peak_time"].values.tolist() == [0, 20, 20]
    assert found["initial_I"].values.tolist() == start.tolist()


@pytest.mark.parametrize("tolerance", [1e-3, 1e-6])
def test_the_estimated_error_bounds_the_true_one_and_each_run_gets_its_own_step(growth, tolerance):
    rate = np.linspace(0.25, 1.6, 40)
    found = dj.sweep(growth, TS, table=rows(40, rate=rate), tolerance=tolerance, **EVERYTHING)
    true = np.abs(found["final"] / (10 * np.exp(20 * (rate - 0.2))) - 1)
    assert (true <= found["error"]).all() and (found["error"] <= tolerance).all()
    assert (found["error"] <= 3 * true).all()
    assert found["step"][0] > found["step"][-1]


def test_failed_runs_are_flagged_and_change_no_other(growth):
    healthy = rows(9, rate=np.linspace(0.2, 0.3, 9))
    mixed = {name: values.copy() for name, values in healthy.items()}
    mixed["crowding"][1], mixed["drain"][4], mixed["I"][7] = 1.0, 5.0, 2e6
    with pytest.warns(dj.DengueWarning, match="1 not_finite, 1 negative, 1 out_of_range"):
        found = dj.sweep(growth, TS, table=mixed, **EVERYTHING)
    assert found["status"].values[[1, 4, 7]].tolist() == [NOT_FINITE, NEGATIVE, OUT_OF_RANGE]
    expected, others = dj.sweep(growth, TS, table=healthy, **EVERYTHING), [0, 2, 3, 5, 6, 8]
    for name in ("peak", "peak_time", "total_cases", "I"):
        assert found[name][[1, 4, 7]].isnull().all()
        assert np.array_equal(found[name][others], expected[name][others])


def test_a_run_that_cannot_reach_the_tolerance_is_flagged(growth):
    table = rows(3, rate=[0.2, 0.2, 30.0])
    with pytest.warns(dj.DengueWarning, match="1 inaccurate"):
        found = dj.sweep(growth, TS, table=table, tolerance=1e-9, **EVERYTHING)
    assert found["status"].values.tolist() == [OK, OK, INACCURATE]
    assert np.isnan(found["peak"][2]) and found["error"][2] > 1e-9


def test_jumps_between_uneven_times_are_stepped_on(growth):
    ts = np.array([2.0, 3.0, 7.5, 12.0])
    model = growth.replace(rate=dj.Piecewise([4.3, 12.0], [0.5, 0.1, 9.0]))
    later = np.array([0.0, 0.1, -0.1])
    with pytest.warns(dj.DengueWarning, match="1 out_of_range"):
        found = dj.sweep(
            model, ts, grid={"rate.values[1]": later}, summaries=[], trajectories=["I", "recovery"]
        )
    for level, ill, recovered in zip(later[:2], found["I"], found["recovery"], strict=False):
        exponent = 0.3 * (np.minimum(ts, 4.3) - 2) + (level - 0.2) * np.maximum(ts - 4.3, 0)
        np.testing.assert_allclose(ill, 10 * np.exp(exponent), rtol=1e-4)
        at_jump = 10 * np.exp(0.3 * 2.3)
        across = (at_jump - ill[1]) / 0.3 + (ill[2] - at_jump) / (level - 0.2)
        np.testing.assert_allclose(recovered[2], 0.2 * across, rtol=1e-4)


def test_seasonal_ignorance_matches_the_reference_over_an_odd_count_of_weeks():
    beta = dj.Sinusoid(
        1.3965e-8, [1.9395e-9, 0, 0], [0, 6.1745e-14, 1.4867e-9], [0.019, 0.0104, 0.0059]
    )
    grid = {"alpha": [3.1021e-5, 4.1021e-5, 5.1021e-5], "beta_h.frequency[0]": [0.019]}
    found = dj.sweep(
        dj.models.Ignorance(beta_h=beta), np.arange(736.0), grid=grid, trajectories=["I"]
    ).squeeze()
    np.testing.assert_allclose(found["I"].sel(t=734), [46.0592, 84.4352, 527.8680], rtol=2e-5)
    np.testing.assert_allclose(found["peak"][-1], 596.306, rtol=1e-5)
    np.testing.assert_allclose(found["r0"], 0.98962, rtol=1e-5)
    assert found["peak_time"][-1] == 595 and (found["step"] == 1).all()


def test_the_stiff_control_model_matches_the_reference():
    table = {"u1": [0, 0.04765, 0, 0], "u4": [0, 0, 0.02436, 0], "u5": [1, 1, 1, 0.33364]}
    found = dj.sweep("control", [0, 30, 100, 500], table=table, summaries=[], trajectories="I_h")
    expected = [
        [59.3045, 164.8627, 160.9012],
        [27.2240, 22.7658, 10.8166],
        [34.4887, 29.6975, 10.2133],
        [49.1186, 58.8358, 13.8416],
    ]
    gaps = np.abs(found["I_h"].values[:, 1:] - expected)
    assert (gaps <= 1e-4 * np.max(expected, axis=1, keepdims=True)).all()


def test_a_plain_vector_field_in_float32_reports_its_error():
    def field(t, y, args):
        return [args["error"] * y[0] * (1 - y[0]) * (1 + 0.1 * t)]

    model = dj.from_vector_field(field, initial_state={"x": 0.01}, parameters={"error": 1.0})()
    with pytest.raises(dj.InputError, match="Set `observe` to one of: x"):
        dj.sweep(model, TS, grid={"error": [0.1]})
    options = {"grid": {"error": [0.1, 0.2]}, "observe": "x", "step": 0.05}
    found = dj.sweep(model, TS, dtype="float32", **options)
    exact = [
        solve_ivp(field, (0, 20), [0.01], args=({"error": k},), rtol=1e-12, atol=1e-14).y[0, -1]
        for k in found["parameter_error"].values
    ]
    true = np.abs(found["peak"].values / np.array(exact) - 1).max()
    assert found["peak"].dtype == np.float32 and 1e-9 < true < 1e-4
    stated = json.loads(found.attrs["options"])
    assert stated["float32_error"] == pytest.approx(true, rel=0.05)


def test_a_posterior_is_crossed_with_a_grid_that_overrides_its_draws(growth, synthetic_posterior):
    draws = rows(4, rate=[0.1, 0.2, 0.3, 0.4], gamma=99.0)
    posterior = synthetic_posterior(growth, draws, converged=False)
    with pytest.warns(dj.DengueWarning, match="did not converge"):
        found = dj.sweep(posterior, TS, draws=3, grid={"gamma": [0.2, 0.25]}, **EVERYTHING)
    assert dict(found["final"].sizes) == {"run": 3, "gamma": 2}
    exact = 10 * np.exp(20 * (found["rate"] - found["gamma"]))
    np.testing.assert_allclose(found["final"], exact, rtol=1e-4)


def test_a_large_sweep_has_a_cheaper_check_that_refines_the_same_runs(growth):
    rate = np.r_[np.linspace(0.25, 0.3, 4990), np.linspace(0.31, 0.9, 10)]
    large = dj.sweep(growth, TS, table=rows(5000, rate=rate), **EVERYTHING)
    small = dj.sweep(growth, TS, table=rows(100, rate=rate[-100:]), **EVERYTHING)
    true = np.abs(large["final"] / (10 * np.exp(20 * (rate - 0.2))) - 1)
    assert (true <= large["error"]).all() and (large["error"] <= 1e-4).all()
    assert (large["error"][-100:-10] > 2 * small["error"][:-10]).all()
    assert np.array_equal(large["final"][-100:], small["final"]) and large["step"][-1] < 1


def test_the_cheaper_check_is_declined_where_it_would_flatter_the_error():
    # A square root at the start lowers the order, which flatters a check at a long step.
    def field(t, y, args):
        return [args["k"] * t**0.5]

    model = dj.from_vector_field(field, initial_state={"x": 1e3}, parameters={"k": 1.0})()
    large, small = (
        dj.sweep(model, TS, grid={"k": np.linspace(1, 2, runs)}, observe="x") for runs in (5000, 2)
    )
    np.testing.assert_allclose(large["error"][[0, -1]], small["error"], rtol=1e-6)


def test_a_sobol_design_alone_is_tried_on_runs_from_all_over_it(growth):
    found = dj.sweep(growth, TS, sobol={"rate": (0.1, 0.3)}, samples=256, summaries="final")
    np.testing.assert_allclose(found["final"], 10 * np.exp(20 * (found["rate"] - 0.2)), rtol=1e-4)


@pytest.mark.slow
def test_a_constant_edited_within_one_process_makes_another_sweep(tmp_path):
    constants = {"speed": 1.0}
    model = dj.from_vector_field(
        lambda t, y, args: -constants["speed"] * args["k"] * y,
        initial_state={"x": 1.0},
        parameters={"k": 0.1},
    )()
    options = {"grid": {"k": [0.1, 0.2]}, "observe": "x", "out": tmp_path}
    dj.sweep(model, TS, **options)
    constants["speed"] = 2.0
    with pytest.raises(dj.InputError, match="differs in: the model's equations"):
        dj.sweep(model, TS, **options)
