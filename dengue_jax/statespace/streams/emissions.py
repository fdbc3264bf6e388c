"""What each stream measures of a model, and how its data scatter around that."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float

from dengue_jax.model.definition import Model
from dengue_jax.model.evaluation import named
from dengue_jax.model.types import Either, Numbers, Scalar, Times, Values
from dengue_jax.statespace.observation import Observation, counts_around
from dengue_jax.statespace.types import Counted, Parameters, Paths

REPORTING, DISPERSION, BINOMIAL = "reporting", "dispersion", "binomial"
# Keeps the likelihood of a count finite where the model has died out.
LEAST_EXPECTED = 1e-9

_ByRow = Float[Either, "*draw row"]
_Exposure = Float[Either, " row"]
# Flows over intervals, or the sizes of compartments and derived groups at times.
Quantities = Mapping[str, Float[Either, "time ..."]]
# For each flow or compartment, which of its strata are in each group.
Members = dict[str, Float[Either, "group stratum"]]


class _Stream(eqx.Module):
    """`suffix` ends the names of its unknowns. With no `members`, everyone is in its one group."""

    name: str = eqx.field(static=True)
    suffix: str = eqx.field(static=True)
    observation: Observation = eqx.field(static=True)
    members: Members | None

    @property
    def groups(self) -> int:
        return 1 if self.members is None else len(next(iter(self.members.values())))

    @property
    def plate(self) -> str:
        """The name of its rows' dimension, for numpyro and ArviZ."""
        return f"{self.name}_row" if self.suffix else "period"

    def _summed(self, members: Members | None, found: Quantities) -> Float[Array, "time group"]:
        flat = {n: found[n].reshape(len(found[n]), -1) for n in members or self.observation.names}
        if members is None:
            first, *others = (x.sum(1, keepdims=True) for x in flat.values())
        else:
            first, *others = (x @ members[name].T for name, x in flat.items())
        return jnp.asarray(sum(others, first))


class CountStream(_Stream):
    people: Scalar  # What a unit of the model's compartments stands for.
    reporting: Scalar  # Used when it is not an unknown.

    def measure(self, found: Quantities) -> Float[Array, "time group"]:
        return self._summed(self.members, found)

    def share(self, values: Parameters) -> Numbers:
        """The counts for each unit of what is measured."""
        return self.people * values.get(REPORTING + self.suffix, self.reporting)

    def dispersion(self, values: Parameters) -> Values | None:
        return values.get(DISPERSION + self.suffix)

    def expected(self, measured: _ByRow, exposure: _Exposure, values: Parameters) -> _ByRow:
        """The `exposure` of a count is the share of its reports that has come in."""
        return self.share(values) * exposure * jnp.maximum(measured, 0.0) + LEAST_EXPECTED

    def distribution(
        self, expected: _ByRow, exposure: _Exposure, values: Parameters
    ) -> dist.Distribution:
        if (size := self.dispersion(values)) is not None and np.ndim(size):
            size = jnp.broadcast_to(size[:, None], np.shape(expected))
        return self.observation.distribution(expected, size)

    def draw(
        self, expected: Paths, exposure: _Exposure, values: Parameters, rng: np.random.Generator
    ) -> Counted:
        return counts_around(expected, self.dispersion(values), rng)


class SurveyStream(_Stream):
    """Its `members` have no antibodies, and the exposure of a row is the number tested."""

    among: Members
    sensitivity: Scalar
    specificity: Scalar

    def measure(self, found: Quantities) -> Float[Array, "time group"]:
        """The chance of testing positive."""
        negative = self._summed(self.members, found) / self._summed(self.among, found)
        share = self.sensitivity * (1 - negative) + (1 - self.specificity) * negative
        return jnp.clip(share, LEAST_EXPECTED, 1 - LEAST_EXPECTED)

    def expected(self, measured: _ByRow, exposure: _Exposure, values: Parameters) -> _ByRow:
        return exposure * measured

    def distribution(
        self, expected: _ByRow, exposure: _Exposure, values: Parameters
    ) -> dist.Distribution:
        tested = jnp.broadcast_to(exposure, np.shape(expected))
        return dist.BinomialProbs(expected / tested, tested.astype(int), validate_args=False)

    def draw(
        self, expected: Paths, exposure: _Exposure, values: Parameters, rng: np.random.Generator
    ) -> Counted:
        return rng.binomial(np.asarray(exposure, int), expected / exposure)


Stream: TypeAlias = CountStream | SurveyStream


def levels_at(model: Model, ts: Times, states: Sequence[Float[Either, "time ..."]]) -> Quantities:
    """The compartments, and the groups that the model derives from them."""
    derived = jax.vmap(lambda t, y: dict(model.at(t).derived(named(model, y))))(ts, tuple(states))
    return dict(zip(model.compartments, states, strict=True)) | jax.tree.map(jnp.asarray, derived)
