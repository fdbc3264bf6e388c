"""From a solved model to expected counts, and how far the counts are from them."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.special import gammaln
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from dengue_jax.errors import InputError, unknown_name
from dengue_jax.inference.shapes import Counted, Curve, Paths
from dengue_jax.model.definition import Model
from dengue_jax.model.structure import in_people, structure
from dengue_jax.model.types import Numbers, Scalar

LEAST_SQUARES, POISSON, NEGATIVE_BINOMIAL = "least-squares", "poisson", "negative-binomial"
OBJECTIVES = (LEAST_SQUARES, POISSON, NEGATIVE_BINOMIAL)
LIKELIHOODS = (NEGATIVE_BINOMIAL, POISSON)
# Far past this dispersion the log density is only rounding, in which a chain can stick.
_POISSON_LIKE = 1e9


class _NegativeBinomial(dist.NegativeBinomial2):
    """numpyro's, with a log density that avoids its slow `betaln`."""

    def log_prob(self, value: ArrayLike, intermediates: object = None) -> Array:
        size, log_total = self.concentration, jnp.log1p(self.rate)
        ways = gammaln(value + size) - gammaln(size) - gammaln(value + 1)
        return ways + size * jnp.log(self.rate) - (size + value) * log_total


class Observation(NamedTuple):
    """The sum of `names`: flows over each period, or compartments on its first day."""

    objective: str
    names: tuple[str, ...]
    of_flows: bool

    @property
    def text(self) -> str:
        return f"the {' + '.join(self.names)} {'flow' if self.of_flows else 'compartment'}"

    def counted(
        self,
        model: Model,
        states: Sequence[Float[Array, "edge ..."]],
        flows: Mapping[str, Float[Array, "period ..."]],
    ) -> Float[Array, " period"]:
        """Over all strata."""
        if self.of_flows:
            parts = [flows[name] for name in self.names]
        else:
            parts = [states[model.compartments.index(name)][:-1] for name in self.names]
        first, *others = (x.reshape(len(x), -1).sum(1) if x.ndim > 1 else x for x in parts)
        return sum(others, first)

    def distribution(self, expected: Numbers, dispersion: Numbers | None) -> dist.Distribution:
        # Unvalidated, since published counts are sometimes averages and not whole numbers.
        if dispersion is None:
            return dist.Poisson(expected, validate_args=False)
        return _NegativeBinomial(
            expected, jnp.minimum(dispersion, _POISSON_LIKE), validate_args=False
        )

    def variance(self, expected: Curve, dispersion: Scalar | None, cases: Curve) -> Curve:
        if self.objective == LEAST_SQUARES:
            return np.full_like(expected, np.nanmean((cases - expected) ** 2))
        return expected if dispersion is None else expected + expected**2 / dispersion


def counts_around(expected: Paths, dispersion: Numbers | None, rng: np.random.Generator) -> Counted:
    """Negative binomial, with a `dispersion` for each draw, or else Poisson."""
    if dispersion is not None:
        size = np.asarray(dispersion)[:, None]
        expected = rng.gamma(size, expected / size)
    return rng.poisson(expected)


def choose_observation(
    model: Model, objective: str, observe: str | Sequence[str] | None
) -> Observation:
    if objective not in OBJECTIVES:
        raise unknown_name("objective", objective, OBJECTIVES)
    flows = structure(model).flows
    names = (observe,) if isinstance(observe, str) else tuple(observe or ())
    if not names:
        ill = tuple(name for name in model.infected if name not in model.mosquitoes)
        on_prevalence = objective == LEAST_SQUARES and len(ill) == 1
        names = ill if on_prevalence else structure(model).reported
    if not names:
        raise InputError(
            f"{type(model).__name__} marks no flow as an infection, so say what the counts are, "
            f"with --observe (in Python, observe=): one of {', '.join(model.compartments + flows)}."
        )
    for name in set(names) - {*flows, *model.compartments}:
        raise unknown_name("compartment or flow", name, model.compartments + flows)
    if len({name in flows for name in names}) > 1:
        raise InputError("Observe either compartments or flows: a sum of both has no meaning.")
    names = tuple(in_people(model, name) for name in names) if names[0] in flows else names
    return Observation(objective, names, of_flows=names[0] in flows)
