import numpy as np
import pytest
from scipy.integrate import solve_ivp

import dengue_jax as dj

TRUTH = {"mean": 1.425e-8, "cos": 1.5e-9, "sin": -1e-9, "frequency": 1 / 52, "I": 4000.0}
REPORTING, DISPERSION = 0.25, 60.0


def synthetic_series(frequency, periods, seed=0):
    """Synthetic counts from the ignorance model without ignorance, solved by SciPy."""
    edges = dj.CaseSeries.regular(np.zeros(periods), "2015-01-01", frequency).edges("week")
    m = dj.models.Ignorance()

    def field(t, y):
        I, R, _ = y
        angle = 2 * np.pi * TRUTH["frequency"] * t
        beta = TRUTH["mean"] + TRUTH["cos"] * np.cos(angle) + TRUTH["sin"] * np.sin(angle)
        new = beta * (m.N - I - R) * I * m.M / (I + m.kappa_v)
        return new - (m.gamma + m.mu_h) * I, m.gamma * I - (m.delta + m.mu_h) * R, new

    solved = solve_ivp(field, edges[[0, -1]], [TRUTH["I"], 109.64, 0], "DOP853", edges, rtol=1e-10)
    mean = REPORTING * np.diff(solved.y[2])
    rng = np.random.default_rng(seed)
    cases = rng.negative_binomial(DISPERSION, DISPERSION / (DISPERSION + mean)).astype(float)
    cases[periods // 3 : periods // 3 + periods // 10] = np.nan
    return dj.CaseSeries.regular(cases, "2015-01-01", frequency, 1e7, "synthetic"), mean


@pytest.fixture(scope="session")
def synthetic():
    return synthetic_series


@pytest.fixture(scope="session")
def truth():
    wave = {"beta_h.mean": TRUTH["mean"], "I": TRUTH["I"], "dispersion": DISPERSION}
    return wave | {f"beta_h.{part}[0]": TRUTH[part] for part in ("cos", "sin", "frequency")}
