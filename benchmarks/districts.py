"""Models with strata for the benchmarks, and one of them again in plain NumPy, with its drift.

The NumPy form follows docs/calibration.md, and has no filter and no JAX. Its volatility is driven
by the fast shock, where the package's is driven by the filter's errors.
"""

from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

import dengue_jax as dj

_WEEKS_A_YEAR = 365.25 / 7
_AGES = np.array([0.2, 0.25, 0.55])
_AGEING = np.array([1 / 10, 1 / 15, 0]) / _WEEKS_A_YEAR
_AWAY = 0.1  # The share of mixing that is across the whole city.


class Districts(dj.Model):
    """Lifelong immunity, in three districts and three ages."""

    strata = {"district": ["north", "south", "port"], "age": ["child", "youth", "adult"]}  # noqa: RUF012

    beta: float = dj.parameter(1.0, "transmission rate", "1/week", axes="district")
    N: float = dj.parameter([2e6, 1e6, 6e5], "people", positive=True, axes="district")
    immune: float = dj.parameter([0.2, 0.45, 0.7], "immune at the start", high=1, axes="age")
    gamma: float = dj.parameter(0.5, "recovery rate", "1/week")
    mu: float = dj.parameter(1 / 2340, "birth and death rate", "1/week")

    compartments = ("S", "I", "R")
    infected = ("I",)
    totals = ("S", "I", "R")
    transmission = "beta"
    time_unit = "week"

    def flows(self, y):
        people = {"S": y.S, "I": y.I, "R": y.R}
        prevalence = (1 - _AWAY) * y.I.sum(1) / self.N + _AWAY * y.I.sum() / self.N.sum()
        return [
            dj.Flow("birth", None, "S[child]", self.mu * self.N),
            dj.Flow("infection", "S", "I", (self.beta * prevalence)[:, None] * y.S, infection=True),
            dj.Flow("recovery", "I", "R", self.gamma * y.I),
            *(dj.Flow("death", c, None, self.mu * x) for c, x in people.items()),
            *(dj.Flow("ageing", c, c, _AGEING[None] * x, along="age") for c, x in people.items()),
        ]

    def initial_state(self):
        people = jnp.outer(self.N, _AGES)
        return {"S": people * (1 - self.immune[None]), "R": people * self.immune[None]}


class States(dj.Model):
    """Six of Brazil's north-eastern states, with immunity that wanes and a little travel."""

    strata = {"state": ["CE", "RN", "PB", "PE", "AL", "BA"]}  # noqa: RUF012

    beta: float = dj.parameter(0.6, "transmission rate", "1/week", axes="state")
    N: float = dj.parameter([9e6, 3.5e6, 4e6, 9.5e6, 3.3e6, 15e6], positive=True, axes="state")
    gamma: float = dj.parameter(7 / 17, "end of an infection's generation", "1/week")
    waning: float = dj.parameter(1 / 260, "loss of immunity", "1/week")
    travel: float = dj.parameter(0.02, "share of mixing across the region", high=1)

    compartments = ("I", "R")
    infected = ("I",)
    transmission = "beta"
    time_unit = "week"

    def derived(self, y):
        return {"S": self.N - y.I - y.R}

    def flows(self, y):
        prevalence = (1 - self.travel) * y.I / self.N + self.travel * y.I.sum() / self.N.sum()
        new = self.beta * prevalence * (self.N - y.I - y.R)
        return [
            dj.Flow("infection", None, "I", new, infection=True),
            dj.Flow("recovery", "I", "R", self.gamma * y.I),
            dj.Flow("waning", "R", None, self.waning * y.R),
        ]

    def initial_state(self):
        return {"I": 1e-4 * self.N, "R": 0.15 * self.N}


class World(NamedTuple):
    """`values` are the unknowns, named as in a posterior."""

    values: Mapping[str, np.ndarray]
    infected: Float[np.ndarray, "district age"]  # At the start.
    prevalence: Float[np.ndarray, "district age"]  # The usual one.
    usual_cases: Float[np.ndarray, " district"]
    covariate: Float[np.ndarray, " week"]  # Its effect on log transmission.


class Drawn(NamedTuple):
    """Synthetic counts, and on each week's first day the share ever infected by age, and r0."""

    cases: Float[np.ndarray, "week district"]
    seropositive: Float[np.ndarray, "week age"]
    r0: Float[np.ndarray, " week"]


@np.errstate(all="ignore")
def synthetic_districts(world: World, rng: np.random.Generator) -> Drawn:
    v = {name.removeprefix("drift."): x for name, x in world.values.items()}
    model, usual = Districts(), world.prevalence.sum(1)
    mean, cos, sin = (
        np.array([v[f"beta.{part}{district}]"] for district in model.strata["district"]])
        for part in ("mean[", "cos[0,", "sin[0,")
    )
    immune = np.outer(model.N, _AGES * [v[f"immune[{age}]"] for age in model.strata["age"]])
    y = np.array([np.outer(model.N, _AGES) - immune - world.infected, world.infected, immune])
    mixing = (1 - _AWAY) * np.diag(1 / model.N) + _AWAY / model.N.sum()

    def beta(t: float, y: np.ndarray, factor: np.ndarray) -> np.ndarray:
        angle = 2 * np.pi * v["beta.frequency"][0] * t
        season = mean + cos * np.cos(angle) + sin * np.sin(angle)
        return season * factor * (y[1].sum(1) / usual) ** -v["mixing"]

    def slopes(t: float, y: np.ndarray, factor: np.ndarray) -> np.ndarray:
        new = (beta(t, y, factor) * (mixing @ y[1].sum(1)))[:, None] * y[0]
        imports, recovered, older = v["seeding"] * world.prevalence, model.gamma * y[1], _AGEING * y
        change = np.array([-new, new + imports - recovered, recovered, new])
        change[:3] += np.roll(older[:3], 1, axis=2) - older[:3] - model.mu * y[:3]
        change[0, :, 0] += model.mu * model.N
        return change

    drifts, unrest, scale, rows = np.zeros((3, 3)), np.zeros(3), np.ones(3), []
    weeks = np.array([[v["fast_weeks"]], [v["slow_weeks"]], [v["reporting_weeks"]]])
    odds = np.array([[v["own_odds"]], [v["own_odds"]], [v["own_reporting_odds"]]])
    for week, effect in enumerate(world.covariate):
        shared, own = rng.standard_normal((3, 1)), rng.standard_normal((3, 3))
        normal = (shared + np.sqrt(odds) * own) / np.sqrt(1 + odds)
        wanted = scale * v["shock"] ** 2 * v["odds"] / (1 + v["odds"]) * v["fast_weeks"] / 2
        fast = 1 / (1 / wanted + 1.6**-2)
        reporting = (scale * v["shock"] ** 2 / 2 - fast / v["fast_weeks"]) * v["reporting_weeks"]
        kept, delay = np.exp(-1 / weeks) * (week > 0), v["delay_odds"] / (1 + v["delay_odds"]) / 2
        shocks = np.sqrt([fast, scale * v["slow_sd"] ** 2, reporting] * (1 - kept**2)) * normal
        drifts = kept * drifts + shocks
        during = drifts - delay * (week > 0) * shocks
        factor = np.exp(4 * np.arcsinh((during[0] + during[1] + effect) / 4))

        generations = (beta(week, y, factor) * model.N)[:, None] * mixing / (model.gamma + model.mu)
        r0 = np.abs(np.linalg.eigvals(np.nan_to_num(generations))).max()
        seropositive = 1 - y[0].sum(0) / y.sum((0, 1))
        y = np.r_[y, 0 * y[:1]]
        for t in week + np.arange(3) / 3:
            a = slopes(t, y, factor)
            b = slopes(t + 1 / 6, y + a / 6, factor)
            c = slopes(t + 1 / 6, y + b / 6, factor)
            y = y + (a + 2 * b + 2 * c + slopes(t + 1 / 3, y + c / 3, factor)) / 18
        y, infections = y[:3], y[3].sum(1)

        angles = 2 * np.pi * (week + 0.5) / _WEEKS_A_YEAR * np.arange(1, 7)
        season = np.sum(v["reporting_season"] * np.c_[np.cos(angles), np.sin(angles)])
        expected = v["reporting.reports"] * infections * np.exp(season + during[2])
        noise = np.log1p(scale / v["dispersion.reports"])
        size = v["outlier_sd"] * (rng.random(3) < v["outlier_odds"] / (1 + v["outlier_odds"]))
        error = np.sqrt(noise + size**2) * rng.standard_normal(3) - noise / 2 - 0.8 * size
        rows.append(
            (rng.poisson(np.nan_to_num(expected * np.exp(error)).clip(0)), seropositive, r0)
        )

        surprise = 5 * normal[0] ** 2 / (4 + normal[0] ** 2) - 0.787
        unrest = np.exp(-1 / 20) * unrest + v["unrest_gain"] * surprise
        wanted = np.exp(unrest) * ((expected + 10) / (world.usual_cases + 10)) ** -v["calming"]
        scale = wanted / (1 + (wanted - 1) / np.exp(3))
    return Drawn(*(np.array(x, float) for x in zip(*rows, strict=True)))
