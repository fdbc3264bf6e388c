"""The hospital model's optimum, against Pontryagin's principle solved with SciPy alone."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import dengue_jax as dj

UNTIL = 364
TIMES = np.linspace(0, UNTIL, 365)
LOW, HIGH = np.array([[0.028], [0.055]]), np.array([[0.1], [0.3]])
PRICES = np.array([[4e5], [2e4]])
N, MU = 10_560_000, 1 / (71.35 * 365)


def field(y, u):
    """The paper's equations with beta = 0.006, and last the rate of infection."""
    S, A, E, I, H, R = y
    force = 0.006 * (I + H) / (I + H + 2 / 21**2 * N)
    rho = 0.234 - (0.234 - 1 / 14) * H / (9382 + H)
    infections = force * (S + 1.17e-6 * A)
    return np.array(
        [
            N * MU - u[0] * S + 0.004 * A - force * S - MU * S + R / 36,
            u[0] * S - 1.17e-6 * force * A - (MU + 0.004) * A,
            infections - (1 / 8 + MU) * E,
            0.831 / 8 * E - (1 / 14 + MU + u[1]) * I,
            0.169 / 8 * E + u[1] * I - (rho + MU) * H,
            I / 14 + rho * H - (1 / 36 + MU) * R,
            infections,
        ]
    )


def sweep(controls):
    """The objective of `controls`, and those that minimise the Hamiltonian along their run."""

    def u(t):
        return [np.interp(t, TIMES, row) for row in controls]

    def costate_change(t, costate):
        # The Jacobian by complex steps, which is exact to rounding.
        jacobian = field(run.sol(t)[:6, None] + 1e-20j * np.eye(6), u(t)).imag / 1e-20
        return -np.append(costate, 1) @ jacobian

    start = [6408450, 273229, 25, 0, 7, 3878289, 0]
    run = solve_ivp(
        lambda t, y: field(y[:6], u(t)), (0, UNTIL), start, rtol=1e-6, dense_output=True
    )
    back = solve_ivp(
        costate_change, (UNTIL, 0), np.zeros(6), t_eval=TIMES[::-1], rtol=1e-5, atol=1e-9
    )
    y, p = run.sol(TIMES), back.y[:, ::-1]
    gain = np.array([y[0] * (p[0] - p[1]), y[3] * (p[3] - p[4])])
    cost = np.trapezoid((PRICES * (controls - LOW) ** 2).sum(axis=0), TIMES)
    return run.y[6, -1] + cost, np.clip(LOW + gain / (2 * PRICES), LOW, HIGH)


@pytest.mark.slow
def test_the_optimum_agrees_with_a_forward_backward_sweep():
    controls = LOW + np.full((2, TIMES.size), 0.02)
    for _ in range(100):
        objective, better = sweep(controls)
        if np.abs(better - controls).max() < 2e-4:
            break
        controls += 0.2 * (better - controls)
    else:
        pytest.fail("The reference sweep did not converge.")

    plan = dj.optimize(
        dj.models.Hospital(beta=0.006),
        {"u1": (0.028, 0.1), "u2": (0.055, 0.3)},
        until=UNTIL,
        prices={"u1": {"quadratic": 4e5}, "u2": {"quadratic": 2e4}},
    )
    print(f"optimize: {plan.objective:.1f}; forward-backward sweep: {objective:.1f}")
    assert plan.converged
    assert plan.objective == pytest.approx(objective, rel=0.01)
    # The test has teeth only if holding the controls constant would fail it.
    assert plan.comparison.table()["objective"]["best constant"] > 1.1 * objective
    weekly = ((controls[:, :-1] + controls[:, 1:]) / 2).reshape(2, 52, 7).mean(axis=2)
    np.testing.assert_allclose(plan.schedule.T, weekly, rtol=0.03)
