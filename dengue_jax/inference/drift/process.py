"""The random part of the model: its unknowns, their priors, and what they mean for one period."""

from types import ModuleType
from typing import NamedTuple

import numpy as np
import numpyro.distributions as dist
from jaxtyping import Float, Shaped

from dengue_jax.inference.priors import Priors
from dengue_jax.inference.problem import DISPERSION, DRIFT
from dengue_jax.inference.shapes import Parameters, PerDraw
from dengue_jax.model.types import Either

# Mean-reverting deviations: two of log transmission, and one of the log reporting fraction.
DRIFTS = ("fast", "slow", "reporting")
# Most outliers are missed reports: their mean is this many of their standard deviations low.
OUTLIER_DROP = 0.8

_Drifts = Float[Either, " drift *draw"]


class Unknown(NamedTuple):
    median: float
    spread: float  # Of its log.
    meaning: str


# The fast drift and that of reporting can stand in for each other. With a size each, their
# posterior is a curved ridge; with a joint size and a share, it is nearly normal.
UNKNOWNS = {
    "shock": Unknown(0.124, 0.6, "a week's change in the fast and reporting drifts together"),
    "odds": Unknown(1.9, 0.9, "the fast drift's part of that variance, over reporting's"),
    "fast_weeks": Unknown(10.0, 0.35, "weeks over which the fast drift of transmission fades"),
    "slow_sd": Unknown(0.09, 0.3, "size of the slow drift of log transmission"),
    "slow_weeks": Unknown(100.0, 0.3, "weeks over which the slow drift fades"),
    "reporting_weeks": Unknown(60.0, 0.4, "weeks over which the drift of reporting fades"),
    "delay_odds": Unknown(1.5, 1.5, "odds of a drift's change being gradual within a period"),
    "mixing": Unknown(0.08, 0.5, "power of prevalence by which transmission falls"),
    "seeding": Unknown(0.002, 1.0, "infected arrivals a week, as a share of the usual prevalence"),
    "unrest_gain": Unknown(0.08, 0.4, "how far a surprise raises the variances after it"),
    "calming": Unknown(0.2, 0.4, "power of the count by which variances fall"),
}
OUTLIERS = {
    "outlier_sd": Unknown(0.6, 0.45, "size of an outlier, on the log scale"),
    "outlier_odds": Unknown(0.015, 0.7, "odds that a count is an outlier"),
}
USUAL_DISPERSION = Unknown(250.0, 1.6, "")
_REPORTING_SEASON_SD = (0.15, 0.08, 0.03, 0.02, 0.02, 0.02)
REPORTING_HARMONICS = len(_REPORTING_SEASON_SD)
_COVARIATE_SD, _WEEKDAY_SD = 0.05, 0.5

# A surprise is capped as by a t distribution with four degrees of freedom; this is its mean.
_USUAL_SURPRISE = 0.787
_UNREST_WEEKS = 20.0
# Wild transmission would explode within a period, which the filter cannot follow. So the longer
# the period, the lower the `bend`. The fast drift's standard deviation stays under a share of it.
_BEND, _WIDEST = 4.0, 0.4
# Below about this many cases, noise stops growing as counts fall: Poisson noise takes over.
_FEW_CASES = 10.0
_WILDEST = 3.0  # The log of the most that variances can be multiplied by.


def log_normal(unknown: Unknown) -> dist.Distribution:
    return dist.LogNormal(np.log(unknown.median), np.float64(unknown.spread))


def process_priors(noisy: bool, weekdays: int, covariates: int) -> Priors:
    priors = {name: log_normal(x) for name, x in (UNKNOWNS | (OUTLIERS if noisy else {})).items()}
    spreads = {
        "reporting_season": np.outer(_REPORTING_SEASON_SD, [1, 1]),
        "weekdays": np.full(weekdays, _WEEKDAY_SD),
        "covariates": np.full(covariates, _COVARIATE_SD),
    }
    priors |= {name: dist.Normal(0 * sd, sd) for name, sd in spreads.items() if sd.size}
    return {DRIFT + name: prior for name, prior in priors.items()}


class Process(NamedTuple):
    """In terms of one period. `xp` is NumPy for sample paths, and JAX's in the filter."""

    spread: _Drifts
    persistence: _Drifts
    bend: PerDraw  # The drift of transmission beyond which its factor grows only as a power.
    exchange: PerDraw  # Reporting's variance that changes as much in a week as 1 of the fast's.
    delay: PerDraw  # The share of a shock that acts only from the next period on.
    excess: PerDraw  # The squared coefficient of variation of a count, beyond Poisson.
    outlier_sd: PerDraw
    outlier_chance: PerDraw
    unrest_gain: PerDraw
    unrest_persistence: PerDraw
    calming: PerDraw
    usual_cases: PerDraw

    @staticmethod
    def of(
        xp: ModuleType, values: Parameters, weeks: PerDraw | float, usual_cases: PerDraw | float
    ) -> "Process":
        own = {name.removeprefix(DRIFT): x for name, x in values.items() if name.startswith(DRIFT)}
        nothing = 0 * own["shock"]
        weekly = own["shock"] ** 2 / (1 + own["odds"])
        fast = xp.sqrt(weekly * own["odds"] * own["fast_weeks"] / 2)
        reporting = xp.sqrt(weekly * own["reporting_weeks"] / 2)
        odds = own.get("outlier_odds", nothing)
        return Process(
            spread=xp.stack([fast, own["slow_sd"], reporting]),
            persistence=xp.exp(-weeks / xp.stack([own[f"{name}_weeks"] for name in DRIFTS])),
            bend=_BEND / xp.maximum(weeks, 1.0),
            exchange=own["reporting_weeks"] / own["fast_weeks"],
            delay=0.5 * own["delay_odds"] / (1 + own["delay_odds"]),
            excess=1 / values[DISPERSION] if DISPERSION in values else nothing,
            outlier_sd=own.get("outlier_sd", nothing),
            outlier_chance=odds / (1 + odds),
            unrest_gain=own["unrest_gain"] * xp.minimum(weeks, 1.0),
            unrest_persistence=xp.exp(-weeks / _UNREST_WEEKS),
            calming=own["calming"],
            usual_cases=xp.asarray(usual_cases),
        )

    def scale(self, xp: ModuleType, unrest: PerDraw, log_cases: PerDraw) -> PerDraw:
        """What every variance is multiplied by, after a period with this expected count."""
        size = (xp.exp(log_cases) + _FEW_CASES) / (self.usual_cases + _FEW_CASES)
        wanted = xp.exp(unrest - self.calming * xp.log(size))
        # A limit with a corner would throw the sampler off.
        return wanted / (1 + (wanted - 1) * np.exp(-_WILDEST))

    def shock_variance(
        self, xp: ModuleType, scale: PerDraw, fresh: PerDraw | float = 0.0
    ) -> _Drifts:
        """Of each drift's change. A `fresh` drift, of 1, has all its variance still to come."""
        fast, slow, reporting = self.spread**2 * scale
        allowed = fast / (1 + fast / (_WIDEST * self.bend) ** 2)
        whole = xp.stack([allowed, slow, reporting + (fast - allowed) * self.exchange])
        return whole * (1 - (1 - fresh) * self.persistence**2)

    def drifted(
        self,
        xp: ModuleType,
        drifts: _Drifts,
        normal: _Drifts,
        scale: PerDraw,
        fresh: PerDraw | float = 0.0,
    ) -> tuple[_Drifts, _Drifts]:
        """The drifts during the next period and after it, given standard `normal` shocks."""
        shocks = xp.sqrt(self.shock_variance(xp, scale, fresh)) * normal
        after = self.persistence * drifts + shocks
        return after - self.delay * (1 - fresh) * shocks, after

    def unsettled(
        self, xp: ModuleType, unrest: PerDraw, normal: _Drifts, log_cases: PerDraw
    ) -> tuple[PerDraw, PerDraw]:
        """The unrest and the scale after a simulated period, whose surprise is its fast shock."""
        unrest = self.next_unrest(unrest, normal[0] ** 2, 1.0)
        return unrest, self.scale(xp, unrest, log_cases)

    def log_error(
        self,
        xp: ModuleType,
        scale: PerDraw,
        outlier: Shaped[Either, "*#draw"],
        normal: PerDraw,
    ) -> PerDraw:
        """Of a count's rate, around the expected one."""
        noise, size = self.noise(xp, scale), outlier * self.outlier_sd
        return xp.sqrt(noise + size**2) * normal - noise / 2 - OUTLIER_DROP * size

    def factor(self, xp: ModuleType, drift: PerDraw) -> PerDraw:
        """What transmission is multiplied by: exp(drift) within its range, and tamer beyond."""
        share = drift / self.bend
        return xp.exp(self.bend * xp.log(share + xp.sqrt(1 + share**2)))

    def noise(self, xp: ModuleType, scale: PerDraw) -> PerDraw:
        """The variance of the log-normal factor that has the negative binomial's two moments."""
        return xp.log1p(self.excess * scale)

    def next_unrest(
        self, unrest: PerDraw, squared_error: PerDraw, weight: PerDraw | float
    ) -> PerDraw:
        surprise = 5 * squared_error / (4 + squared_error) - _USUAL_SURPRISE
        return self.unrest_persistence * unrest + self.unrest_gain * weight * surprise
