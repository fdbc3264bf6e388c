"""`simulate` on models whose solutions are known."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad

import dengue_jax as dj
from dengue_jax.solve.rodas import Rodas4
from dengue_jax.solve.stepping import fixed_solver

TS = np.arange(21.0)
PATHS = pytest.mark.parametrize("step", [None, 0.125])


class Decay(dj.Model):
    rate: float = dj.parameter(0.1)
    compartments = ("A", "B")
    totals = (("B", "A"),)

    def flows(self, y):
        return [dj.Flow("decay", "A", "B", self.rate * y.A)]

    def initial_state(self):
        return {"A": 100.0, "B": 900.0}


class Exchange(dj.Model):
    """Stiff without saying so."""

    fast: float = dj.parameter(1e5)
    compartments = ("A", "B")

    def flows(self, y):
        return [
            dj.Flow("there", "A", "B", self.fast * y.A),
            dj.Flow("back", "B", "A", self.fast * y.B),
            dj.Flow("loss", "B", None, 0.2 * y.B),
        ]

    def initial_state(self):
        return {"A": 1.0, "B": 1.0}


def remaining(rate, step, ts=TS):
    return dj.simulate(Decay(rate=rate), ts, step=step)["A"]


@pytest.mark.slow
@PATHS
@pytest.mark.parametrize(
    "schedule",
    [
        dj.Sinusoid(0.2, cos=[0.05, 0.02], sin=[0.01, 0.05], frequency=[0.1, 0.23]),
        dj.Piecewise([4.3, 4.31, 20], [0.1, 3.0, 0.2, 9.0]),
        dj.Pulse(0.8, period=4.7, start=3.3, duration=0.4, baseline=0.05),
        dj.Table([2.5, 9.1], [0.0, 0.3]),
    ],
    ids=lambda schedule: type(schedule).__name__,
)
def test_schedules_and_their_jumps_are_honoured_at_uneven_times(schedule, step):
    ts = np.array([1.0, 1.5, 2.0, 2.75, 20.0])
    rate, breaks = jax.jit(lambda t: schedule(t)), schedule.jumps(0, 20).tolist()
    hazard = [quad(rate, 1, t, points=breaks or None, limit=200)[0] for t in ts]
    run = dj.simulate(Decay(rate=schedule), ts, step=step)
    assert_allclose(run["A"], 100 * np.exp(-np.array(hazard)), rtol=1e-6)
    assert_allclose(run.incidence("decay"), -np.diff(run["A"]), rtol=1e-9, atol=1e-12)


def test_a_jump_at_the_last_time_is_not_felt_by_a_tiny_infection():
    class Seeded(Decay):
        infected = ("B",)

    model = Seeded(rate=dj.Piecewise([20], [0.0, 5.0]))
    run = dj.simulate(model, TS, {"A": 1.0, "B": 1e-60})
    assert_allclose(run["B"], 1e-60, rtol=1e-9)


def test_a_solver_without_an_error_estimate_is_refused():
    with pytest.raises(dj.InputError, match="Euler has no error estimate"):
        dj.simulate(Decay(), TS, solver=diffrax.Euler())


def test_schedules_take_their_documented_values():
    t = np.array([-1.0, 0.0, 1.0, 2.0, 5.0])
    assert_allclose(dj.Piecewise([0, 2], [7, 8, 9])(t), [7, 8, 8, 9, 9])
    assert_allclose(dj.Table([0, 2], [1, 3])(t), [1, 1, 2, 3, 3])
    assert_allclose(dj.Pulse(4, period=4)(t), [0, 4, 3, 2, 3])
    assert_allclose(dj.Pulse(4, period=4, half_life=1, baseline=1)(t), [1, 5, 3, 2, 3])
    assert_allclose(dj.Sinusoid(2, sin=1, frequency=0.25)(t), [1, 2, 3, 2, 3])


@PATHS
def test_jit_grad_jacfwd_and_vmap_give_the_exact_derivatives(step):
    def last(rate):
        return remaining(rate, step)[-1]

    @jax.jit
    def everything(rate):
        return last(rate), jax.grad(last)(rate), jax.jacfwd(last)(rate)

    rates = np.array([0.05, 0.2])
    value = 100 * np.exp(-20 * rates)
    expected = [value, -20 * value, -20 * value]
    assert_allclose(jax.vmap(everything)(rates), expected, rtol=1e-5)


def test_the_fixed_step_path_has_second_derivatives():
    curvature = jax.jit(jax.hessian(lambda rate: remaining(rate, 1.0)[-1]))(0.05)
    assert_allclose(curvature, 400 * 100 / np.e, rtol=1e-4)


@pytest.mark.parametrize("step", [None, 1.0])
def test_gradients_of_the_seasonal_model_match_finite_differences(step):
    point = np.array([1.3965e-8, 1.9e-9, 1.5e-9, 0.019, 5.1e-5, 2.8e6, 50.0, 110.0])

    def loss(scale):
        a, b, c, d, alpha, kappa, I, R = point * scale
        beta = dj.Sinusoid(mean=a, cos=[b], sin=[c], frequency=[d])
        model = dj.models.Ignorance(beta_h=beta, alpha=alpha, kappa_v=kappa)
        run = dj.simulate(model, np.arange(200.0), {"I": I, "R": R}, step=step, rtol=1e-11)
        return jnp.log(run["I"]).sum() + jnp.log(run.incidence()).sum()

    both = jax.jit(jax.value_and_grad(loss))
    slopes = [(both(1 + d)[0] - both(1 - d)[0]) / 2e-5 for d in 1e-5 * np.eye(8)]
    assert_allclose(both(np.ones(8))[1], slopes, rtol=1e-4)


@pytest.mark.parametrize("step", [None, 0.25])
def test_a_stiff_model_gets_a_stiff_solver_unasked_even_under_grad(step):
    def total(start):
        return dj.simulate(Exchange(), TS, {"A": start}, step=step).ys[-1].sum()

    # The two mix at once, so half of the total is exposed to the loss.
    assert_allclose(jax.value_and_grad(total)(1.0), np.exp(-2) * np.array([2, 1]), rtol=1e-4)


def test_stiffness_that_the_defaults_lack_is_met_by_a_second_try():
    assert_allclose(remaining(dj.Piecewise([5], [0.1, 1e6]), None)[5], 100 * np.exp(-0.5))


@pytest.mark.parametrize(
    ("solver", "order"), [(fixed_solver(False), 4), (fixed_solver(True), 3), (Rodas4(), 4)]
)
def test_each_solver_converges_at_its_order_inside_diffeqsolve(solver, order):
    flat = isinstance(solver, Rodas4)

    @jax.jit
    def error(dt):
        term = diffrax.ODETerm(lambda t, y, _: jnp.cos(t) * y * (1 - y))
        y0 = jnp.array([0.3]) if flat else jnp.array(0.3)
        end = diffrax.diffeqsolve(term, solver, 0.0, 2.0, dt, y0).ys.ravel()[0]
        return end - 1 / (1 + 7 / 3 * jnp.exp(-jnp.sin(2.0)))

    assert np.log2(error(1 / 32) / error(1 / 64)) == pytest.approx(order, abs=0.2)


def test_the_vector_field_goes_straight_into_diffrax():
    model = Decay(rate=dj.Table([0, 10], [0, 0.2]))
    term = diffrax.ODETerm(model.vector_field)
    end = diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 10, 0.1, model.state_vector()).ys[0]
    assert_allclose(end, [100 / np.e, 1000 - 100 / np.e], rtol=1e-8)


def test_a_plain_vector_field_is_simulated():
    Logistic = dj.from_vector_field(
        lambda t, y, args: args["r"] * y * (1 - y), initial_state={"x": 0.1}, parameters={"r": 1.0}
    )
    run = dj.simulate(Logistic(r=0.5), TS, step=0.125)
    assert_allclose(run["x"], 1 / (1 + 9 * np.exp(-0.5 * TS)), rtol=1e-6)
    with pytest.raises(dj.InputError, match="no cases to count"):
        run.incidence()


def test_traced_times_are_right_whatever_their_spacing():
    solve = jax.jit(lambda ts: dj.simulate(Decay(), ts, step=1.0))
    for ts in (TS, 3 * TS, TS**1.5):
        assert_allclose(solve(ts)["A"], 100 * np.exp(-0.1 * ts), rtol=1e-5)
    assert solve(TS[::-1]).status == dj.Status.BAD_TIMES


def test_a_failure_in_a_batch_is_flagged_and_harms_no_other_run():
    runs = jax.vmap(lambda rate: dj.simulate(Decay(rate=rate), TS, step=1.0))(np.array([0.1, 2.5]))
    assert runs.status.tolist() == [dj.Status.OK, dj.Status.STEP_TOO_LONG]
    assert_allclose(runs["A"][0], 100 * np.exp(-0.1 * TS), rtol=1e-5)
    assert np.isnan(runs["A"][1]).all()
    assert "Shorten `step`" in runs.message
    assert np.isnan(jax.jit(jax.grad(lambda rate: remaining(rate, 1.0)[-1]))(2.5))


def test_a_failed_adaptive_solve_warns_and_names_the_remedy():
    with pytest.warns(dj.DengueWarning, match="ran out of steps"):
        run = dj.simulate(Decay(), TS, solver="explicit", max_steps=3)
    with pytest.raises(dj.ComputationError, match="raise max_steps"):
        run.check()


def test_a_negative_compartment_is_refused_not_clipped():
    Drain = dj.from_vector_field(
        lambda t, y, _: -jnp.ones(1), initial_state={"x": 5}, parameters={}
    )
    with pytest.warns(dj.DengueWarning, match="went negative"):
        assert dj.simulate(Drain(), TS).status == dj.Status.NEGATIVE


@pytest.mark.parametrize("width", [1000, 70_000])
def test_wide_batches_of_gradients_compile(width):
    rates = np.linspace(0.05, 0.1, width)
    slopes = jax.jit(jax.vmap(jax.grad(lambda rate: remaining(rate, 1.0)[-1])))(rates)
    assert_allclose(slopes, -2000 * np.exp(-20 * rates), rtol=1e-4)


def test_changing_one_compartment_keeps_its_total():
    assert Decay().state_vector({"A": 250}).tolist() == [250, 750]


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: dj.models.Ignorance(gama=1), "Did you mean 'gamma'"),
        (lambda: dj.models.Control(u2=1.5), r"u2 .* is 1.5, outside its valid range \[0, 1\]"),
        (lambda: dj.models.Control(u5=0), r"range \(0, 1\]"),
        (lambda: Decay(rate=dj.Sinusoid(0.1, cos=0.2, frequency=1)), "reaches -0.1"),
        (lambda: Decay(rate=np.nan), "must be finite"),
        (lambda: Decay(rate="fast"), "must be a number"),
        (lambda: Decay().replace({"rate.mean": 1}), "Unknown Decay parameter"),
        (lambda: dj.Sinusoid(1, cos=[1, 2], frequency=[1]), "one entry a harmonic"),
        (lambda: dj.Piecewise([2, 1], [0, 1, 2]), "must increase"),
        (lambda: dj.simulate(Decay, TS), "Call the class"),
        (lambda: dj.simulate(Decay(), [0, 2, 1]), "ts must increase"),
        (lambda: dj.simulate(Decay(), TS, {"C": 1}), "Unknown Decay compartment"),
        (lambda: dj.simulate(Decay(), TS, {"A": -1}), "cannot be negative"),
        (lambda: dj.simulate(dj.models.Ignorance(), TS, {"I": 2e7}), "more than the whole"),
        (lambda: dj.simulate(Decay(), TS, step=0), "step must be above 0"),
        (lambda: dj.simulate(Decay(rate=[0.1, 0.2]), TS), "use jax.vmap"),
    ],
)
def test_bad_input_names_its_cause(mistake, message):
    with pytest.raises(dj.InputError, match=message):
        mistake()
