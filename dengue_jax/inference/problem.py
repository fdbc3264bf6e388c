"""A model tied to counts. One definition serves the optimiser and the numpyro model.

A problem is a pytree, so that problems of the same shape share their compiled code.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, Int
from numpyro.distributions import biject_to

from dengue_jax.core.adaptive import Adaptive, solve_adaptive
from dengue_jax.core.fixed_step import solve_fixed
from dengue_jax.core.grid import Grid
from dengue_jax.core.model import Model, apply_settings, parameter_of, start_values
from dengue_jax.core.structure import is_stiff
from dengue_jax.core.trajectory import Solved, Status
from dengue_jax.core.types import ByName, Numbers
from dengue_jax.inference.observation import LEAST_SQUARES, Observation, counts_around
from dengue_jax.inference.packed_priors import PackedPriors
from dengue_jax.inference.pointwise import pointwise
from dengue_jax.inference.shapes import Paths

REPORTING, DISPERSION = "reporting", "dispersion"
DRIFT = "drift."  # Begins the name of each unknown of the drift.
# Keeps the likelihood of a count finite where the model has died out.
LEAST_EXPECTED = 1e-9


def of_the_model(name: str) -> bool:
    """Whether an unknown belongs to the equations, and not to the counts or the drift."""
    return parameter_of(name) not in (REPORTING, DISPERSION) and not name.startswith(DRIFT)


class Season(NamedTuple):
    """A parameter fitted as a Sinusoid that cannot leave its range, from `low` to `high`.

    If it is by stratum, each of the `labels` has its own mean, and they share the swings.
    """

    name: str
    low: float
    high: float
    labels: tuple[str, ...] = ()

    @property
    def means(self) -> list[str]:
        return [f"{self.name}.mean[{label}]" for label in self.labels] or [f"{self.name}.mean"]

    def settings(self, values: Mapping[str, Any], middle: Any) -> dict[str, Any]:
        if not self.labels:
            return self._wave(values[f"{self.name}.mean"], values, middle)
        means = jnp.stack([values[name] for name in self.means])
        waves = jax.vmap(lambda mean: self._wave(mean, values, middle))(means)
        return {
            f"{part}[{harmonic},{label}]": value
            for part in (f"{self.name}.cos", f"{self.name}.sin")
            for label, row in zip(self.labels, waves[part], strict=True)
            for harmonic, value in enumerate(row)
        }

    def _wave(self, mean: Array, values: Mapping[str, Array], middle: Array) -> dict[str, Array]:
        swing, frequency = values[f"{self.name}.swing"], values[f"{self.name}.frequency"]
        room = mean - self.low if np.isfinite(self.low) else 1.0
        if np.isfinite(self.high):
            room *= (self.high - mean) / (self.high - self.low if np.isfinite(self.low) else 1.0)
        # The amplitudes then sum to less than the room, by the Cauchy–Schwarz inequality.
        even, odd = swing.T * room / jnp.sqrt(1 + len(swing) * jnp.sum(swing**2))
        # Phases are measured from the middle of the series, where they do not trade off against
        # the frequencies.
        angle = 2 * np.pi * frequency * middle
        return {
            f"{self.name}.mean": mean,
            f"{self.name}.cos": even * jnp.cos(angle) - odd * jnp.sin(angle),
            f"{self.name}.sin": even * jnp.sin(angle) + odd * jnp.cos(angle),
            f"{self.name}.frequency": frequency,
        }


class Unknowns(eqx.Module):
    """The unknowns are the keys of `priors`. A point is a flat vector of them, each freed of its
    bounds and standardised by `centre` and `spread`, so that a default prior is Normal(0, 1)."""

    model: Model
    y0: dict[str, Any]
    priors: PackedPriors
    centre: dict[str, Any]
    spread: dict[str, Any]
    reporting: Any  # Used when it is not an unknown.
    people: Any  # What a unit of the model's compartments stands for.
    middle: Any
    seasons: tuple[Season, ...] = eqx.field(static=True)
    observation: Observation = eqx.field(static=True)

    @property
    def places(self) -> dict[str, slice]:
        """Where each unknown lies in a point."""
        names = sorted(self.priors)
        ends = np.cumsum([np.size(self.centre[name]) for name in names]).tolist()
        return dict(zip(names, map(slice, [0, *ends], ends), strict=False))

    @property
    def size(self) -> int:
        return sum(np.size(centre) for centre in self.centre.values())

    def unbounded(self, point: Array | np.ndarray) -> dict[str, Array]:
        """The unknowns on the scale on which numpyro samples them."""
        return {
            name: self.centre[name]
            + self.spread[name] * point[at].reshape(np.shape(self.centre[name]))
            for name, at in self.places.items()
        }

    def values(self, point: Array | np.ndarray) -> dict[str, Array]:
        return {n: biject_to(self.priors[n].support)(z) for n, z in self.unbounded(point).items()}

    def log_prior(self, point: Array) -> Array:
        total = jnp.zeros(())
        for name, z in self.unbounded(point).items():
            transform = biject_to(self.priors[name].support)
            value = transform(z)
            total += jnp.sum(self.priors[name].log_prob(value))
            total += jnp.sum(transform.log_abs_det_jacobian(z, value))
        return total

    def settings(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """The model's own numbers and initial states that the unknowns stand for."""
        settings = self.without_hidden(values)
        for season in self.seasons:
            settings |= season.settings(values, self.middle)
        return settings

    def share(self, values: ByName) -> Numbers:
        """The counts for each unit of what is observed."""
        return self.people * values.get(REPORTING, self.reporting)

    def sample_unknowns(self) -> dict[str, Array]:
        """As numpyro's sites, with the settings that they stand for."""
        values = {name: numpyro.sample(name, self.priors[name]) for name in sorted(self.priors)}
        for name, value in self.settings(values).items():
            if name not in values:
                numpyro.deterministic(name, value)
        return values  # type: ignore[return-value]

    def without_hidden(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """Leaves out the unknowns that the model itself does not know."""
        swings = {f"{season.name}.swing" for season in self.seasons}
        return {n: value for n, value in values.items() if of_the_model(n) and n not in swings}


class Problem(Unknowns):
    """With fixed cycles, the unknowns decide one curve."""

    edges: Any
    jumps: Any
    grid: Grid | None  # None means the adaptive solver.
    cases: Any  # Zero where not observed.
    observed: Any

    def expected(self, values: Mapping[str, Any]) -> Array:
        """The mean count of every period; NaN if the solve fails."""
        model, y0 = apply_settings(self.model, self.settings(values))
        start, stiff = start_values(model, self.y0 | y0), is_stiff(type(model))
        if self.grid is None:
            solved = solve_adaptive(model, start, self.edges, self.jumps, Adaptive(stiff))
        else:
            solved = solve_fixed(model, start, self.grid, stiff)
        validity = jnp.where(solved.status == Status.OK.value, 1.0, jnp.nan)
        return self.read(model, solved, values) * validity

    def read(self, model: Model, solved: Solved, values: Mapping[str, ArrayLike]) -> Array:
        counted = self.observation.counted(model, solved.states, solved.flows)
        return self.share(values) * jnp.maximum(counted, 0.0) + LEAST_EXPECTED

    def variance(
        self, values: Mapping[str, ArrayLike], expected: np.ndarray, cases: np.ndarray
    ) -> np.ndarray:
        return self.observation.variance(expected, values.get(DISPERSION), cases)

    def curves(self, expected: np.ndarray) -> Sequence[np.ndarray]:
        """Rows of expected counts without their padding, in parts that each have one scale."""
        return [expected[:, np.diff(self.edges) > 0]]

    def misfit(self, values: Mapping[str, Any], expected: Array) -> Array:
        """The objective: the paper's J, or the negative log likelihood."""
        if self.observation.objective == LEAST_SQUARES:
            variance = jnp.var(self.cases, where=self.observed)
            return self.total((expected - self.cases) ** 2) / (2 * variance)
        counts = self.observation.distribution(expected, values.get(DISPERSION))
        return -self.total(counts.log_prob(self.cases))

    @jax.jit
    def log_likelihoods(
        self, values: ByName, expected: Float[Array, "draw period"]
    ) -> Float[Array, "draw period"]:
        counts = self.observation.distribution(expected.T, values.get(DISPERSION))
        return counts.log_prob(self.cases[:, None]).T

    def draw(
        self, values: ByName, expected: Paths, rng: np.random.Generator
    ) -> Int[np.ndarray, "draw period"]:
        return counts_around(expected, values.get(DISPERSION), rng)

    def total(self, by_period: Array) -> Array:
        return jnp.sum(by_period, where=self.observed)

    def numpyro_model(self, observe: bool = True) -> None:
        values = self.sample_unknowns()
        expected = self.expected(values)
        numpyro.deterministic("expected", expected)
        counts = self.observation.distribution(expected, values.get(DISPERSION))
        with numpyro.plate("period", self.cases.size):
            numpyro.sample("cases", counts.mask(self.observed), obs=self.cases if observe else None)


@pointwise
@jax.jit
def predict(point: Array, problem: Problem) -> Array:
    return problem.expected(problem.values(point))


@pointwise
def estimates(point: Array, problem: Unknowns) -> dict[str, Array]:
    """The unknowns, and the settings that they stand for."""
    values = problem.values(point)
    return values | problem.settings(values)
