"""The drifting `ignorance` model in plain NumPy, from docs/calibration.md: no filter, and no JAX.

It draws synthetic counts, and gives their likelihood by a particle filter.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special, stats

_Runs = Float[np.ndarray, " run"]
_Series = Float[np.ndarray, "period run"]
_WEEKS_A_YEAR = 365.25 / 7
_STEPS_A_WEEK = 3


class World(NamedTuple):
    """`values` are the unknowns, named as in a posterior, and `rates` the model's other numbers."""

    values: Mapping[str, np.ndarray]
    rates: Mapping[str, float]
    immune: float  # At the start.
    prevalence: float  # The usual one.
    usual_cases: float
    edges: Float[np.ndarray, " period+1"]  # In weeks.
    period: float
    covariate: Float[np.ndarray, " period"] | None = None  # Its effect on log transmission.


class _State(NamedTuple):
    I: _Runs
    R: _Runs
    drifts: Float[np.ndarray, "3 run"]
    unrest: _Runs
    scale: _Runs


def _first(world: World, runs: int) -> _State:
    ones = np.ones(runs)
    return _State(
        world.values["I"] * ones, world.immune * ones, np.zeros((3, runs)), 0 * ones, ones
    )


def _beta(world: World, t: float, I: _Runs, drifts: np.ndarray) -> _Runs:
    v = world.values
    angles = 2 * np.pi * v["beta_h.frequency"] * t
    season = v["beta_h.mean"] + v["beta_h.cos"] @ np.cos(angles) + v["beta_h.sin"] @ np.sin(angles)
    bend = 4 / max(world.period, 1)
    factor = np.exp(bend * np.arcsinh((drifts[0] + drifts[1]) / bend))
    return season * factor * (I / world.prevalence) ** -v["drift.mixing"]


def _drifted(
    world: World, state: _State, first: bool, normal: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The drifts during the period, and at its end."""
    v = {name.removeprefix("drift."): x for name, x in world.values.items()}
    fast_share = v["odds"] / (1 + v["odds"])
    wanted = state.scale * v["shock"] ** 2 * fast_share * v["fast_weeks"] / 2
    fast = 1 / (1 / wanted + (max(world.period, 1) / 1.6) ** 2)
    reporting = (state.scale * v["shock"] ** 2 / 2 - fast / v["fast_weeks"]) * v["reporting_weeks"]
    variances = np.array([fast, state.scale * v["slow_sd"] ** 2, reporting])
    weeks = np.array([[v["fast_weeks"]], [v["slow_weeks"]], [v["reporting_weeks"]]])
    kept = 0.0 if first else np.exp(-world.period / weeks)
    shocks = np.sqrt(variances * (1 - kept**2)) * normal
    delay = 0.0 if first else v["delay_odds"] / (1 + v["delay_odds"]) / 2
    return kept * state.drifts + (1 - delay) * shocks, kept * state.drifts + shocks


def _period(
    world: World, state: _State, index: int, rng: np.random.Generator
) -> tuple[_State, _Runs, _Runs]:
    """The next state, the Poisson rate of the period's count, and r0 on its first day."""
    v, p, (start, end) = world.values, world.rates, world.edges[index : index + 2]
    normal = rng.standard_normal((4, len(state.I)))
    drifts, at_end = _drifted(world, state, index == 0, normal[:3])
    if world.covariate is not None:
        drifts[0] += world.covariate[index]

    def slopes(t: float, y: np.ndarray) -> np.ndarray:
        I, R, _ = y
        exposure = (1 + v["alpha"] * I) * I
        bites = (1 + v["alpha"] * I) * p["M"] * exposure / (exposure + p["kappa_v"])
        new = _beta(world, t, I, drifts) * bites * (p["N"] - I - R)
        change = new + v["drift.seeding"] * world.prevalence - (p["gamma"] + p["mu_h"]) * I
        return np.array([change, p["gamma"] * I - (p["delta"] + p["mu_h"]) * R, new])

    y, steps = np.array([state.I, state.R, 0 * state.I]), round(_STEPS_A_WEEK * world.period)
    h = (end - start) / steps
    for t in start + h * np.arange(steps):
        a = slopes(t, y)
        b = slopes(t + h / 2, y + h / 2 * a)
        c = slopes(t + h / 2, y + h / 2 * b)
        y = y + h / 6 * (a + 2 * b + 2 * c + slopes(t + h, y + h * c))

    angles = np.pi * (start + end) / _WEEKS_A_YEAR * np.arange(1, 7)
    season = np.sum(v["drift.reporting_season"] * np.c_[np.cos(angles), np.sin(angles)])
    expected = v["reporting"] * y[2] * np.exp(season + drifts[2])
    noise = np.log1p(state.scale / v["dispersion"])
    odd = rng.random(len(y[0])) < v["drift.outlier_odds"] / (1 + v["drift.outlier_odds"])
    size = odd * v["drift.outlier_sd"]
    rate = expected * np.exp(np.sqrt(noise + size**2) * normal[3] - noise / 2 - 0.8 * size)

    surprise = 5 * normal[0] ** 2 / (4 + normal[0] ** 2) - 0.787
    gain = v["drift.unrest_gain"] * min(world.period, 1)
    unrest = np.exp(-world.period / 20) * state.unrest + gain * surprise
    wanted = np.exp(unrest) * ((expected + 10) / (world.usual_cases + 10)) ** -v["drift.calming"]
    after = _State(y[0], y[1], at_end, unrest, wanted / (1 + (wanted - 1) / np.exp(3)))
    per_beta = p["M"] * p["N"] / (p["kappa_v"] * (p["gamma"] + p["mu_h"]))
    return after, rate, per_beta * _beta(world, start, state.I, drifts)


@np.errstate(all="ignore")
def synthetic_counts(world: World, runs: int, rng: np.random.Generator) -> tuple[_Series, _Series]:
    """Counts, and the true r0. Counts are NaN from where a run explodes."""
    state, rows = _first(world, runs), []
    for index in range(len(world.edges) - 1):
        state, rate, r0 = _period(world, state, index, rng)
        sound = (rate >= 0) & (rate < 1e12)
        rows.append((np.where(sound, rng.poisson(np.where(sound, rate, 0)), np.nan), r0))
    return tuple(np.swapaxes(rows, 0, 1))


@np.errstate(all="ignore")
def particle_log_likelihood(
    world: World, cases: Float[np.ndarray, " period"], particles: int, rng: np.random.Generator
) -> float:
    state, total = _first(world, particles), 0.0
    for index, count in enumerate(cases):
        state, rate, _ = _period(world, state, index, rng)
        logs = np.nan_to_num(stats.poisson.logpmf(count, rate), nan=-np.inf)
        total += special.logsumexp(logs) - np.log(particles)
        evenly = (rng.random() + np.arange(particles)) / particles
        kept = np.searchsorted(np.cumsum(special.softmax(logs))[:-1], evenly)
        state = _State(*(x[..., kept] for x in state))
    return total
