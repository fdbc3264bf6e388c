"""A model tied to several streams. Their rows lie end to end, where a series has its periods."""

from collections.abc import Mapping, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Float, Int

from dengue_jax.inference.observation import Observation, counts_around
from dengue_jax.inference.problem import DISPERSION, LEAST_EXPECTED, REPORTING, Problem
from dengue_jax.inference.shapes import Counted, Curve, Parameters, Paths
from dengue_jax.model.definition import Model
from dengue_jax.model.evaluation import named
from dengue_jax.model.types import Either
from dengue_jax.solve.trajectory import Solved

BINOMIAL = "binomial"
_ByRow = Float[Array, "*draw row"]
_Levels = Mapping[str, Float[Array, "time ..."]]
# For each flow or compartment, which of its strata are in each group.
Members = dict[str, Float[Either, "group stratum"]]


class Tie(eqx.Module):
    """Where one stream's rows lie in a solution: in a `group`, from edge `first` to `last`."""

    name: str = eqx.field(static=True)
    observation: Observation = eqx.field(static=True)
    members: Members
    group: Int[np.ndarray, " row"]
    first: Int[np.ndarray, " row"]
    last: Int[np.ndarray, " row"]

    def _summed(self, members: Members, series: _Levels) -> Float[Array, "time group"]:
        parts = [series[n].reshape(len(series[n]), -1) @ chosen.T for n, chosen in members.items()]
        return sum(parts[1:], parts[0])

    def _present(self, members: Members, levels: _Levels) -> Float[Array, " row"]:
        return self._summed(members, levels)[self.first, self.group]


class CountTie(Tie):
    people: float
    reporting: float  # Used when it is not an unknown.

    def expected(self, levels: _Levels, solved: Solved, values: Parameters) -> Float[Array, " row"]:
        if self.observation.of_flows:
            total = jnp.pad(self._summed(self.members, solved.flows).cumsum(0), [(1, 0), (0, 0)])
            counted = total[self.last, self.group] - total[self.first, self.group]
        else:
            counted = self._present(self.members, levels)
        share = values.get(f"{REPORTING}.{self.name}", self.reporting)
        return jnp.maximum(counted, 0.0) * share * self.people + LEAST_EXPECTED

    def distribution(self, expected: _ByRow, values: Parameters) -> dist.Distribution:
        if (size := values.get(f"{DISPERSION}.{self.name}")) is not None:
            size = jnp.broadcast_to(jnp.expand_dims(size, -1), np.shape(expected))
        return self.observation.distribution(expected, size)

    def draw(self, expected: Paths, values: Parameters, rng: np.random.Generator) -> Counted:
        return counts_around(expected, values.get(f"{DISPERSION}.{self.name}"), rng)


class SurveyTie(Tie):
    """Its `members` have no antibodies."""

    among: Members
    tested: Float[np.ndarray, " row"]
    sensitivity: float
    specificity: float

    def expected(self, levels: _Levels, solved: Solved, values: Parameters) -> Float[Array, " row"]:
        negative = self._present(self.members, levels) / self._present(self.among, levels)
        share = self.sensitivity * (1 - negative) + (1 - self.specificity) * negative
        return self.tested * jnp.clip(share, LEAST_EXPECTED, 1 - LEAST_EXPECTED)

    def distribution(self, expected: _ByRow, values: Parameters) -> dist.Distribution:
        tested = jnp.broadcast_to(self.tested, np.shape(expected))
        return dist.BinomialProbs(expected / tested, tested.astype(int), validate_args=False)

    def draw(self, expected: Paths, values: Parameters, rng: np.random.Generator) -> Counted:
        return rng.binomial(self.tested.astype(int), expected / self.tested)


class StreamProblem(Problem):
    ties: tuple[CountTie | SurveyTie, ...]

    def streams(self) -> list[tuple[CountTie | SurveyTie, slice]]:
        """Each tie, with the place of its rows."""
        ends = np.cumsum([tie.group.size for tie in self.ties]).tolist()
        return list(zip(self.ties, map(slice, [0, *ends], ends), strict=False))

    def read(self, model: Model, solved: Solved, values: Parameters) -> Float[Array, " row"]:
        levels = dict(zip(model.compartments, solved.states, strict=True))
        at_edge = jax.vmap(lambda t, y: dict(model.at(t).derived(named(model, y))))
        levels |= jax.tree.map(jnp.asarray, at_edge(self.edges, solved.states))
        return jnp.concatenate([tie.expected(levels, solved, values) for tie in self.ties])

    @jax.jit
    def log_likelihoods(self, values: Parameters, expected: _ByRow) -> _ByRow:
        cases = jnp.broadcast_to(self.cases, expected.shape)
        parts = [
            tie.distribution(expected[..., at], values).log_prob(cases[..., at])
            for tie, at in self.streams()
        ]
        return jnp.concatenate(parts, axis=-1)

    def misfit(self, values: Parameters, expected: Float[Array, " row"]) -> Float[Array, ""]:
        return -self.total(self.log_likelihoods(values, expected))

    def variance(self, values: Parameters, expected: Curve, cases: Curve) -> Curve:
        return np.asarray(self._variance(values, expected))

    @jax.jit
    def _variance(self, values: Parameters, expected: Float[Array, " row"]) -> Float[Array, " row"]:
        parts = [tie.distribution(expected[at], values).variance for tie, at in self.streams()]
        return jnp.concatenate(parts)

    def draw(self, values: Parameters, expected: Paths, rng: np.random.Generator) -> Counted:
        parts = [tie.draw(expected[:, at], values, rng) for tie, at in self.streams()]
        return np.concatenate(parts, axis=1)

    def curves(self, expected: Paths) -> Sequence[Float[np.ndarray, "draw _"]]:
        return [expected[:, at] for _, at in self.streams()]

    def numpyro_model(self, observe: bool = True) -> None:
        values = self.sample_unknowns()
        expected = self.expected(values)
        numpyro.deterministic("expected", expected)
        for tie, at in self.streams():
            counts = tie.distribution(expected[at], values).mask(self.observed[at])
            with numpyro.plate(f"{tie.name}_row", tie.group.size):
                numpyro.sample(tie.name, counts, obs=self.cases[at] if observe else None)
