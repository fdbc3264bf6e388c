"""Prior distributions: the defaults, and their form as text. docs/fitting.md lists them."""

import math
import re
from collections.abc import Callable, Mapping
from typing import ClassVar, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.typing import ArrayLike
from jaxtyping import Array, PRNGKeyArray
from numpyro.distributions import constraints

from dengue_jax.errors import InputError, unknown_name
from dengue_jax.model.parameters import ParameterInfo
from dengue_jax.model.types import ArrayInput, Numbers, Values
from dengue_jax.records import Record

Priors: TypeAlias = dict[str, dist.Distribution]


class LogitNormal(dist.Distribution):
    """A value between `low` and `high` whose log odds are Normal(`loc`, `scale`)."""

    arg_constraints: ClassVar = dict.fromkeys(("loc", "scale", "low", "high"), constraints.real)  # type: ignore[misc]

    def __init__(
        self, loc: Numbers, scale: Numbers, low: Numbers = 0.0, high: Numbers = 1.0
    ) -> None:
        self.loc, self.scale, self.low, self.high = loc, scale, low, high
        shape = np.broadcast_shapes(*map(np.shape, (loc, scale, low, high)))
        super().__init__(batch_shape=shape, validate_args=False)

    @constraints.dependent_property(is_discrete=False, event_dim=0)
    def support(self) -> constraints.Constraint:  # type: ignore[override]
        return constraints.interval(self.low, self.high)

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> ArrayLike:
        normal = jax.random.normal(key, self.shape(sample_shape))
        share = jax.nn.sigmoid(self.loc + self.scale * normal)
        return self.low + (self.high - self.low) * share

    def log_prob(self, value: ArrayLike, intermediates: object = None) -> Array:
        below, above = jnp.log(value - self.low), jnp.log(self.high - value)
        density = jax.scipy.stats.norm.logpdf(below - above, self.loc, self.scale)
        return density + jnp.log(self.high - self.low) - below - above


_FAMILIES: dict[str, tuple[Callable[..., dist.Distribution], tuple[str, ...]]] = {
    "Normal": (dist.Normal, ("loc", "scale")),
    "LogNormal": (dist.LogNormal, ("loc", "scale")),
    "LogitNormal": (LogitNormal, ("loc", "scale", "low", "high")),
    "HalfNormal": (dist.HalfNormal, ("scale",)),
    "Exponential": (dist.Exponential, ("rate",)),
    "Gamma": (dist.Gamma, ("concentration", "rate")),
    "Beta": (dist.Beta, ("concentration1", "concentration0")),
    "Uniform": (dist.Uniform, ("low", "high")),
    "LogUniform": (dist.LogUniform, ("low", "high")),
}


def prior_around(value: Numbers, spread: Numbers, info: ParameterInfo) -> dist.Distribution:
    """A prior with median `value`: Normal with `spread` on the log or log-odds scale."""
    low, high = info.low, info.high
    if math.isfinite(low) and math.isfinite(high):
        share = (value - low) / (high - low)
        if not 0 < share < 1:
            share = np.clip(share, 0.1, 0.9)
        return _built(LogitNormal, np.log(share / (1 - share)), spread, low, high)
    if math.isfinite(low) or math.isfinite(high):
        edge, sign = (low, 1.0) if math.isfinite(low) else (high, -1.0)
        distance: Numbers = np.abs(value - edge)
        if not np.all(distance):  # A default of zero says nothing of the scale.
            distance, spread = 0.01, 2.0
        prior = _built(dist.LogNormal, np.log(distance), spread)
        if (edge, sign) == (0, 1):
            return prior
        shift = dist.transforms.AffineTransform(edge, sign, domain=constraints.positive)
        return dist.TransformedDistribution(prior, shift)
    return _built(dist.Normal, value, spread * (abs(value) or 1.0))


def _built(family: Callable[..., dist.Distribution], *arguments: ArrayInput) -> dist.Distribution:
    return family(*(np.asarray(argument, float)[()] for argument in arguments))


def normal_form(prior: dist.Distribution) -> tuple[Values | float, Values | float] | None:
    """The mean and spread of a prior that is Normal once its bounds are transformed away."""
    if type(prior) in (dist.Normal, dist.LogNormal, LogitNormal):
        return prior.loc, prior.scale  # type: ignore[attr-defined]
    return None


def describe_prior(prior: dist.Distribution) -> Record:
    """A prior as JSON data. One of another family keeps only its name."""
    name = type(prior).__name__
    if name not in _FAMILIES:
        return {"family": name}
    values = [np.asarray(getattr(prior, field)).tolist() for field in _FAMILIES[name][1]]
    return {"family": name, "arguments": values}


def restore_priors(described: Mapping[str, Record]) -> Priors:
    return {
        name: _built(_FAMILIES[prior["family"]][0], *prior["arguments"])
        for name, prior in described.items()
        if "arguments" in prior
    }


def as_prior(name: str, prior: object) -> dist.Distribution:
    """A numpyro distribution as it is, or the one that text such as "Beta(2, 8)" names."""
    if isinstance(prior, dist.Distribution):
        if prior.support.is_discrete:
            raise InputError(f"The prior of {name} must be continuous, for gradients to exist.")
        return prior
    match = re.fullmatch(r"\s*(\w+)\((.*)\)\s*", prior) if isinstance(prior, str) else None
    if not match:
        raise InputError(
            f"The prior of {name} must be a numpyro distribution, or text such as "
            f"'LogNormal(-2, 0.5)', not {prior!r}."
        )
    if match[1] not in _FAMILIES:
        raise unknown_name("family of prior", match[1], _FAMILIES)
    family, fields = _FAMILIES[match[1]]
    try:
        given = dict(zip(fields, map(float, match[2].split(",")), strict=True))
        spreads = [v for key, v in given.items() if key not in ("loc", "low", "high")]
        ordered = given.get("low", 0) < given.get("high", 1)
        if not (ordered and min(spreads, default=1) > 0 and np.isfinite([*given.values()]).all()):
            raise ValueError
        return _built(family, *given.values())
    except ValueError:
        raise InputError(
            f"The prior of {name}, {prior}, is not valid. {match[1]} takes the numbers "
            f"{', '.join(fields)}, with spreads above 0 and low below high."
        ) from None
