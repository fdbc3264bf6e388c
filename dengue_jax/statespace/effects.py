"""The random effects on transmission and reporting, their volatility, and the noise of a count.

Each class holds its parameters in terms of one period. `xp` is JAX's NumPy in compiled code, and
NumPy itself for arrays of draws.
"""

from types import ModuleType
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Float, Shaped

from dengue_jax.model.types import Either
from dengue_jax.statespace.priors import Priors
from dengue_jax.statespace.types import ByGroup, ByPlace, Parameters, PerDraw
from dengue_jax.statespace.unknowns import DRIFT

# Most outliers are missed reports: their mean is this many of their standard deviations low.
OUTLIER_DROP = 0.8
# The standard deviation of the log of a share said to be reported, over that log itself.
COMPLETENESS_DOUBT = 0.25


class Unknown(NamedTuple):
    median: float
    spread: float  # Of its log.
    meaning: str

    def prior(self) -> dist.Distribution:
        return dist.LogNormal(np.log(self.median), np.float64(self.spread))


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
    "outlier_sd": Unknown(0.6, 0.45, "size of an outlier, on the log scale"),
    "outlier_odds": Unknown(0.015, 0.7, "odds that a count is an outlier"),
    "own_odds": Unknown(1.0, 1.0, "variance of a stratum's own drift, over that of the shared one"),
    "own_reporting_odds": Unknown(1.0, 1.0, "the same, for the drift of each group's reporting"),
}
USUAL_DISPERSION = Unknown(250.0, 1.6, "")
COVARIATE_SD = 0.15
_REPORTING_SEASON_SD = (0.15, 0.08, 0.03, 0.02, 0.02, 0.02)
REPORTING_HARMONICS = len(_REPORTING_SEASON_SD)
_WEEKDAY_SD = 0.5

# The mean of 5z² / (4 + z²) for a standard normal z.
_USUAL_SURPRISE = 0.787
_VOLATILITY_WEEKS = 20.0
# Wild transmission would explode within a period, which the filter cannot follow. So the longer
# the period, the lower the `bend`. The fast drift's standard deviation stays under a share of it.
_BEND, _WIDEST = 4.0, 0.4
# Below about this many cases, noise stops growing as counts fall: Poisson noise takes over.
_FEW_CASES = 10.0
_WILDEST = 3.0  # The log of the most that variances can be multiplied by.


def effect_priors(
    *, noisy: bool, places: int, groups: int, weekdays: int, covariates: int
) -> Priors:
    wanted = {"outlier_sd": noisy, "outlier_odds": noisy}
    wanted |= {"own_odds": places > 1, "own_reporting_odds": groups > 1}
    priors = {name: x.prior() for name, x in UNKNOWNS.items() if wanted.get(name, True)}
    spreads = {
        "reporting_season": np.outer(_REPORTING_SEASON_SD, [1, 1]),
        "weekdays": np.full(weekdays, _WEEKDAY_SD),
        "covariates": np.full(covariates, COVARIATE_SD),
    }
    priors |= {name: dist.Normal(0 * sd, sd) for name, sd in spreads.items() if sd.size}
    return {DRIFT + name: prior for name, prior in priors.items()}


class Drifts(NamedTuple):
    """Two deviations of log transmission, and those of the log reporting fraction: one for each
    group of the lead stream, and then one for each other stream of counts."""

    fast: ByPlace
    slow: ByPlace
    reporting: Float[Either, "*batch source"]


class OrnsteinUhlenbeck(NamedTuple):
    """The drifts' law. Over a period of length Δ, a drift with the time scale τ becomes

        x' = ρ x + √(v (1 − ρ²)) ε,    ρ = exp(−Δ / τ),

    where v is its stationary variance. In the first period ρ is 0.
    """

    variance: Drifts  # Each is one number, at a volatility of 1.
    persistence: Drifts
    bend: PerDraw
    exchange: PerDraw  # τ of reporting over τ of the fast drift.
    delay: PerDraw  # The share of a shock that acts only from the next period on.
    own_odds: PerDraw | None
    own_reporting_odds: PerDraw | None

    @classmethod
    def of(cls, xp: ModuleType, values: Parameters, weeks: PerDraw | float) -> Self:
        own = {name.removeprefix(DRIFT): x for name, x in values.items() if name.startswith(DRIFT)}
        weekly = own["shock"] ** 2 / (1 + own["odds"])
        return cls(
            variance=Drifts(
                fast=weekly * own["odds"] * own["fast_weeks"] / 2,
                slow=own["slow_sd"] ** 2,
                reporting=weekly * own["reporting_weeks"] / 2,
            ),
            persistence=Drifts(*(xp.exp(-weeks / own[f"{x}_weeks"]) for x in Drifts._fields)),
            bend=_BEND / xp.maximum(weeks, 1.0),
            exchange=own["reporting_weeks"] / own["fast_weeks"],
            delay=0.5 * own["delay_odds"] / (1 + own["delay_odds"]),
            own_odds=own.get("own_odds"),
            own_reporting_odds=own.get("own_reporting_odds"),
        )

    def stationary(self, volatility: PerDraw | float) -> Drifts:
        """The variances v. The fast one saturates at (0.4 bend)², and reporting takes up the rest,
        times `exchange` so that a week's change in the two together keeps its variance 2v / τ."""
        fast, slow, reporting = (variance * volatility for variance in self.variance)
        allowed = fast / (1 + fast / (_WIDEST * self.bend) ** 2)
        return Drifts(allowed, slow, reporting + (fast - allowed) * self.exchange)

    def shocks(
        self, normal: Drifts, by_place: ByPlace, by_group: ByGroup, is_first: PerDraw
    ) -> Drifts:
        """The innovations, from independent standard `normal` ones and the volatilities."""
        groups, others = len(by_group), len(normal.reporting) - len(by_group)
        fast, slow, _ = self.stationary(by_place)
        reporting = self.stationary(jnp.concatenate([by_group, jnp.ones(others)])).reporting
        lead = _equicorrelated(normal.reporting[:groups], self.own_reporting_odds)
        standard = (
            _equicorrelated(normal.fast, self.own_odds),
            _equicorrelated(normal.slow, self.own_odds),
            jnp.concatenate([lead, normal.reporting[groups:]]),
        )
        each = zip((fast, slow, reporting), self.persistence, standard, strict=True)
        return Drifts(*(jnp.sqrt(v * (1 - (1 - is_first) * rho**2)) * z for v, rho, z in each))

    def factor(self, drift: ByPlace) -> ByPlace:
        """What transmission is multiplied by: exp(b asinh(drift / b)), with b the `bend`. That is
        exp(drift) near 0, and only a power of it beyond b."""
        share = drift / self.bend
        return jnp.exp(self.bend * jnp.log(share + jnp.sqrt(1 + share**2)))


def _equicorrelated(normal: Float[Either, " n"], odds: PerDraw | None) -> Float[Either, " n"]:
    """Normals that are each the sum of a shared part and an own one, whose variances add up to 1.

    Their covariance is w I + (1 − w) 11ᵀ with w = odds / (1 + odds). This applies its square root.
    """
    if odds is None:
        return normal
    own = odds / (1 + odds)
    along_the_mean = jnp.sqrt(own + len(normal) * (1 - own))
    return jnp.sqrt(own) * (normal - normal.mean()) + along_the_mean * normal.mean()


class Volatility(NamedTuple):
    """What multiplies every variance of a group. It is driven by the errors of past predictions,
    as in a score-driven model (Creal, Koopman and Lucas, 2013):

        h' = ρ h + gain · weight · (5z² / (4 + z²) − 0.787),
        volatility = exp(h') · ((expected + 10) / (usual + 10))^−calming,

    which saturates at e³. Here z is the count's standardised error, and `weight` is the share of
    its variance that is not Poisson.
    """

    gain: PerDraw
    persistence: PerDraw
    calming: PerDraw
    usual_cases: ByGroup

    @classmethod
    def of(cls, values: Parameters, weeks: PerDraw, usual_cases: ByGroup) -> Self:
        return cls(
            gain=values[f"{DRIFT}unrest_gain"] * jnp.minimum(weeks, 1.0),
            persistence=jnp.exp(-weeks / _VOLATILITY_WEEKS),
            calming=values[f"{DRIFT}calming"],
            usual_cases=usual_cases,
        )

    def updated(
        self, log_volatility: ByGroup, squared_error: ByGroup, weight: ByGroup, log_cases: ByGroup
    ) -> tuple[ByGroup, ByGroup]:
        """h' and the volatility, after a period with the expected count exp(`log_cases`)."""
        surprise = 5 * squared_error / (4 + squared_error) - _USUAL_SURPRISE
        log_volatility = self.persistence * log_volatility + self.gain * weight * surprise
        size = (jnp.exp(log_cases) + _FEW_CASES) / (self.usual_cases + _FEW_CASES)
        wanted = jnp.exp(log_volatility - self.calming * jnp.log(size))
        # A limit with a corner would throw the sampler off.
        return log_volatility, wanted / (1 + (wanted - 1) * np.exp(-_WILDEST))


class Noise(NamedTuple):
    """A count is Poisson, with a log-normal error in its rate that gives it the negative
    binomial's two moments. With the chance `outlier_chance`, the error is wider and lower."""

    excess: PerDraw  # The squared coefficient of variation of a count, beyond Poisson.
    outlier_sd: PerDraw
    outlier_chance: PerDraw

    @classmethod
    def of(cls, values: Parameters, dispersion: PerDraw | None) -> Self:
        if dispersion is None:
            return cls(*[0 * values[f"{DRIFT}shock"]] * 3)
        odds = values[f"{DRIFT}outlier_odds"]
        return cls(1 / dispersion, values[f"{DRIFT}outlier_sd"], odds / (1 + odds))

    def moments(
        self,
        xp: ModuleType,
        volatility: PerDraw | float,
        completeness: PerDraw | float,
        is_outlier: Shaped[Either, "*#draw"] | bool,
    ) -> tuple[PerDraw, PerDraw]:
        """The mean and variance of the error in the log rate."""
        usual, size = xp.log1p(self.excess * volatility), is_outlier * self.outlier_sd
        doubt = COMPLETENESS_DOUBT * xp.log(completeness)
        return -usual / 2 - OUTLIER_DROP * size, usual + size**2 + doubt**2

    def rate(
        self,
        xp: ModuleType,
        log_cases: PerDraw,
        volatility: PerDraw | float,
        completeness: PerDraw | float,
        is_outlier: Shaped[Either, "*#draw"],
        normal: PerDraw,
    ) -> PerDraw:
        mean, variance = self.moments(xp, volatility, completeness, is_outlier)
        return xp.exp(log_cases + mean + xp.sqrt(variance) * normal)
