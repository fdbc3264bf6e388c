"""The seven models written out as the papers' equations, apart from the engine, for SciPy."""

import numpy as np
from scipy.integrate import solve_ivp


def ignorance(m, I, R):
    q = 1 + m.alpha * I
    new = m.beta_h * q**2 * (m.N - I - R) * I * m.M / (q * I + m.kappa_v)
    return new - (m.gamma + m.mu_h) * I, m.gamma * I - (m.delta + m.mu_h) * R


def ignorance_full(m, S, I, R, U, V):
    q = 1 + m.alpha * I
    people, mosquitoes = m.beta_h * q * S * V, m.mu_v / m.kappa_v * q * U * I
    return (
        m.mu_h * m.N - people + m.delta * R - m.mu_h * S,
        people - (m.gamma + m.mu_h) * I,
        m.gamma * I - (m.delta + m.mu_h) * R,
        m.mu_v * m.M - mosquitoes - m.mu_v * U,
        mosquitoes - m.mu_v * V,
    )


def _esteva_vargas(m, to_people, to_mosquitoes, x, y, z):
    return (
        m.mu_h * (1 - x) - to_people * x * z,
        to_people * x * z - (m.mu_h + m.gamma) * y,
        to_mosquitoes * (1 - z) * y - m.mu_v * z,
    )


def awareness(m, *y):
    to_people = (1 - m.p) * m.b * m.beta_h * m.A / (m.mu_v * m.N)
    return _esteva_vargas(m, to_people, (1 - m.q) * m.b * m.beta_v, *y)


def incubation(m, *y):
    return _esteva_vargas(m, m.b * m.beta_h * m.n * (1 - m.c), m.b * m.beta_v * (1 - m.z), *y)


def control(m, S, V, I, R, A, Sv, Iv):
    L, bitten = m.b * m.beta_h * Iv / m.N, m.b * m.beta_v * Sv * I / m.N
    return (
        (1 - m.u2) * m.mu_h * m.N - L * S - (m.u1 + m.mu_h) * S + m.delta * R + m.theta * V,
        m.u2 * m.mu_h * m.N + m.u1 * S - m.xi * L * V - (m.mu_h + m.theta) * V,
        L * (S + m.xi * V) - (m.gamma + m.mu_h) * I,
        m.gamma * I - (m.mu_h + m.delta) * R,
        m.phi * (1 - A / (m.u5 * m.k * m.N)) * (Sv + Iv) - (m.u3 + m.eta + m.mu_a) * A,
        m.eta * A - bitten - (m.mu_v + m.u4) * Sv,
        bitten - (m.mu_v + m.u4) * Iv,
    )


def _hospital_people(m, L, S, A, E, I, H, R):
    rho = m.rho_max - (m.rho_max - m.rho_1) * H / (m.b + H)
    return (
        m.theta_h - m.u1 * S + m.alpha * A - L * S - m.mu_h * S + m.eta * R,
        m.u1 * S - m.xi * L * A - (m.mu_h + m.alpha) * A,
        L * (S + m.xi * A) - (m.delta + m.mu_h) * E,
        (1 - m.p) * m.delta * E - (m.rho_1 + m.mu_h + m.u2) * I,
        m.p * m.delta * E + m.u2 * I - (rho + m.mu_h) * H,
        m.rho_1 * I + rho * H - (m.eta + m.mu_h) * R,
    )


def hospital(m, *y):
    ill = y[3] + y[4]
    return _hospital_people(m, m.beta * ill / (ill + m.mu_v * m.N), *y)


def hospital_full(m, *y):
    *people, V, W = y
    bitten = m.beta_m * V * (y[3] + y[4]) / m.N
    hosts = _hospital_people(m, m.beta_h * W / m.N, *people)
    return *hosts, m.theta_m - bitten - m.mu_m * V, bitten - m.mu_m * W


def solve(name, model, ts, atol=1e-14):
    equations = globals()[name.replace("-", "_")]
    y0 = np.asarray(model.state_vector())
    solution = solve_ivp(
        lambda t, y: equations(model, *y), ts[[0, -1]], y0, "LSODA", ts, rtol=1e-11, atol=atol
    )
    return solution.y.T
