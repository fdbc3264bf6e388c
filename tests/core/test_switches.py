"""A switch in a model's own code is landed on and differentiated, or else warned of."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from analysis.own_models import flows_model
from interventions.ward import Ward
from scipy.integrate import solve_ivp

import dengue_jax as dj
from dengue_jax.interventions.changes import Change, with_changes
from dengue_jax.solve.grid import jump_times

pytestmark = pytest.mark.filterwarnings("error::dengue_jax.DengueWarning")
TS = np.arange(366.0)


def filling(inflow):
    """x' = inflow(t, p), which is quiet enough for the solver to take very long steps."""
    kind = dj.from_vector_field(
        lambda t, y, args: [inflow(t, args["p"])], initial_state={"x": 0}, parameters={"p": 100.3}
    )
    kind.stiff = False
    return kind


def test_an_epidemic_from_a_brief_import_and_its_slope_by_the_day_of_control():
    def field(t, y, args):
        imports = jnp.where((t >= 100) & (t < 101), args["imports"], 0)
        new = (jnp.where(t < args["day"], 0.5, 0.15) * y[1] + imports) * y[0] / 1e6
        return [-new, new - 0.2 * y[1]]

    def by_scipy(day):
        y = [1e6 - 10, 10]
        for span, beta in (((0, day), 0.5), ((day, 365), 0.15)):

            def sir(t, y, beta=beta):
                return [-beta * y[0] * y[1] / 1e6, (beta * y[0] / 1e6 - 0.2) * y[1]]

            y = solve_ivp(sir, span, y, "DOP853", rtol=1e-12, atol=1e-12).y[:, -1]
        return 1e6 - y[0]

    kind = dj.from_vector_field(
        field, initial_state={"S": 1e6, "I": 0}, parameters={"day": 999.0, "imports": 5.0}
    )
    assert 1e6 - dj.simulate(kind(), TS)["S"][-1] == pytest.approx(892_645, abs=1)
    start = {"S": 1e6 - 10, "I": 10}
    slope = jax.grad(lambda day: -dj.simulate(kind(day=day, imports=0), TS, start)["S"][-1])(30.3)
    assert slope == pytest.approx((by_scipy(30.301) - by_scipy(30.299)) / 0.002, rel=1e-6)


@pytest.mark.parametrize("options", [{}, {"step": 1.0}, {"solver": "stiff"}])
def test_a_pulse_far_shorter_than_a_step_is_landed_on(options):
    kind = filling(lambda t, p: jnp.where((t / 7 > p / 7) & (t < 100.31) & (t > 100.3), 1.0, 0.0))
    assert dj.simulate(kind(), TS, **options)["x"][-1] == pytest.approx(0.01, rel=1e-8)


def test_a_switch_that_moves_is_followed_even_if_fixed_steps_were_asked_for():
    kind = filling(lambda t, p: jnp.heaviside(p - t, 0.5) * t)
    last = jax.grad(lambda p: dj.simulate(kind(p=p), TS, step=1.0)["x"][-1])
    assert last(100.3) == pytest.approx(100.3, rel=1e-8)
    with pytest.warns(dj.DengueWarning, match="switches at a time set by p"):
        dj.sweep(kind(), TS[:3], grid={"p": [5.0, 6.0]}, observe="x")


def test_a_narrow_bell_curve_is_not_stepped_over():
    kind = filling(lambda t, p: jnp.exp(-(((t - p) / 0.3) ** 2)))
    assert dj.simulate(kind(), [0, 365])["x"][-1] == pytest.approx(0.3 * np.pi**0.5, rel=1e-6)


class Lockdown(dj.Schedule):
    def __call__(self, t):
        return jnp.where(jnp.abs(t - 50) < 1, 1.0, 0.0)

    def extremes(self):
        return 0.0, 1.0


@pytest.mark.parametrize(
    "model",
    [
        filling(lambda t, p: jnp.where(t % 365 < 10, 1.0, 0.0))(),
        filling(lambda t, p: jnp.arange(12.0)[(t // 31).astype(int)])(),
        filling(lambda t, p: p)(p=Lockdown()),
        filling(lambda t, p: 1.0 * (p > 0.9))(p=dj.Sinusoid(0.5, cos=0.5, frequency=0.01)),
    ],
)
def test_a_switch_that_cannot_be_located_is_warned_of(model):
    with pytest.warns(dj.DengueWarning, match="cannot locate"):
        jump_times(model, 0, 365)


def test_corners_and_choices_among_located_switches_need_no_warning():
    chosen = filling(lambda t, p: jnp.select([t < 7, t < p], [0.0, 1.0], 0.0))
    assert jump_times(chosen(), 0, 365).tolist() == [7, 100.3]
    rain = filling(lambda t, p: jnp.interp(t % 365, np.array([0, 9, 365]), np.array([0, 1, 0])))
    assert jump_times(rain(), 0, 365).size == 0


def test_a_jump_at_a_threshold_warns_of_derivatives_and_a_cap_or_a_guard_does_not():
    def slope(rate):
        model = flows_model(lambda m, y: [dj.Flow("loss", "I", None, m.p * rate(y.I))], I=10.0)
        left = jax.grad(lambda p: dj.simulate(model.replace(p=p), TS[:3], step=0.5)["I"][-1])
        return jax.eval_shape(left, 1.0)

    slope(lambda I: jnp.where(I > 5, 5.0, I) * I / jnp.where(I > 0, I, 1.0))
    with pytest.warns(dj.DengueWarning, match="jumps when a compartment passes"):
        slope(lambda I: jnp.where(I > 5, 2.0, 1.0) * I)


def test_a_scenario_does_not_hide_the_switch_of_a_users_schedule():
    model = Ward(inflow=Lockdown())
    with pytest.warns(dj.DengueWarning, match="cannot locate"):
        changed = with_changes(model, [Change("inflow", "scale", 2.0)], 0.0, 100.0)
        jump_times(changed, 0.0, 100.0)
