"""A model tied to counts. One definition serves the optimiser and the numpyro model.

A problem is a pytree, so that problems of the same shape share their compiled code.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jaxtyping import Array, Bool, Float
from numpyro.distributions import biject_to

from dengue_jax.inference.observation import LEAST_SQUARES, Observation, counts_around
from dengue_jax.inference.packed_priors import PackedPriors
from dengue_jax.inference.pointwise import pointwise
from dengue_jax.inference.shapes import Counted, Curve, OneOrMore, Parameters, Paths, Point
from dengue_jax.model.definition import Model, apply_settings
from dengue_jax.model.named_numbers import parameter_of
from dengue_jax.model.start import start_values
from dengue_jax.model.structure import is_stiff
from dengue_jax.model.types import Either, Numbers, Scalar, Times, Values
from dengue_jax.solve.adaptive import Adaptive, solve_adaptive
from dengue_jax.solve.fixed_step import solve_fixed
from dengue_jax.solve.grid import Grid
from dengue_jax.solve.trajectory import Solved, Status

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

    def settings(self, values: Parameters, middle: Scalar) -> dict[str, Values]:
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

    def _wave(
        self, mean: Float[Either, ""], values: Parameters, middle: Scalar
    ) -> dict[str, Values]:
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
    y0: dict[str, Numbers]
    priors: PackedPriors
    centre: dict[str, Float[np.ndarray, "..."]]
    spread: dict[str, Float[np.ndarray, "..."]]
    reporting: Scalar  # Used when it is not an unknown.
    people: Scalar  # What a unit of the model's compartments stands for.
    middle: Scalar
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

    def unbounded(self, point: Point) -> dict[str, Values]:
        """The unknowns on the scale on which numpyro samples them."""
        return {
            name: self.centre[name]
            + self.spread[name] * point[at].reshape(np.shape(self.centre[name]))
            for name, at in self.places.items()
        }

    def values(self, point: Point) -> dict[str, Values]:
        return {n: biject_to(self.priors[n].support)(z) for n, z in self.unbounded(point).items()}

    def log_prior(self, point: Point) -> Float[Array, ""]:
        total = jnp.zeros(())
        for name, z in self.unbounded(point).items():
            transform = biject_to(self.priors[name].support)
            value = transform(z)
            total += jnp.sum(self.priors[name].log_prob(value))
            total += jnp.sum(transform.log_abs_det_jacobian(z, value))
        return total

    def settings(self, values: Parameters) -> dict[str, Values]:
        """The model's own numbers and initial states that the unknowns stand for."""
        settings = self.without_hidden(values)
        for season in self.seasons:
            settings |= season.settings(values, self.middle)
        return settings

    def share(self, values: Parameters) -> Numbers:
        """The counts for each unit of what is observed."""
        return self.people * values.get(REPORTING, self.reporting)

    def sample_unknowns(self) -> Parameters:
        """As numpyro's sites, with the settings that they stand for."""
        values = {n: jnp.asarray(numpyro.sample(n, self.priors[n])) for n in sorted(self.priors)}
        for name, value in self.settings(values).items():
            if name not in values:
                numpyro.deterministic(name, value)
        return values

    def without_hidden(self, values: Parameters) -> dict[str, Values]:
        """Leaves out the unknowns that the model itself does not know."""
        swings = {f"{season.name}.swing" for season in self.seasons}
        return {n: value for n, value in values.items() if of_the_model(n) and n not in swings}


class Problem(Unknowns):
    """With fixed cycles, the unknowns decide one curve."""

    edges: Times
    jumps: Float[Either, " jump"]
    grid: Grid | None  # None means the adaptive solver.
    cases: Curve  # Zero where not observed.
    observed: Bool[np.ndarray, " period"]

    def expected(self, values: Parameters) -> Float[Array, " period"]:
        """The mean count of every period; NaN if the solve fails."""
        model, y0 = apply_settings(self.model, self.settings(values))
        start, stiff = start_values(model, self.y0 | y0), is_stiff(type(model))
        if self.grid is None:
            solved = solve_adaptive(model, start, self.edges, self.jumps, Adaptive(stiff))
        else:
            solved = solve_fixed(model, start, self.grid, stiff)
        validity = jnp.where(solved.status == Status.OK.value, 1.0, jnp.nan)
        return self.read(model, solved, values) * validity

    def read(self, model: Model, solved: Solved, values: Parameters) -> Float[Array, " period"]:
        counted = self.observation.counted(model, solved.states, solved.flows)
        return self.share(values) * jnp.maximum(counted, 0.0) + LEAST_EXPECTED

    def variance(self, values: Parameters, expected: Curve, cases: Curve) -> Curve:
        return self.observation.variance(expected, values.get(DISPERSION), cases)

    def curves(self, expected: Paths) -> Sequence[Float[np.ndarray, "draw _"]]:
        """Rows of expected counts without their padding, in parts that each have one scale."""
        return [expected[:, np.diff(self.edges) > 0]]

    def misfit(self, values: Parameters, expected: Float[Array, " period"]) -> Float[Array, ""]:
        """The objective: the paper's J, or the negative log likelihood."""
        if self.observation.objective == LEAST_SQUARES:
            variance = jnp.var(self.cases, where=self.observed)
            return self.total((expected - self.cases) ** 2) / (2 * variance)
        counts = self.observation.distribution(expected, values.get(DISPERSION))
        return -self.total(counts.log_prob(self.cases))

    @jax.jit
    def log_likelihoods(
        self, values: Parameters, expected: Float[Array, "draw period"]
    ) -> Float[Array, "draw period"]:
        counts = self.observation.distribution(expected.T, values.get(DISPERSION))
        return counts.log_prob(self.cases[:, None]).T

    def draw(self, values: Parameters, expected: Paths, rng: np.random.Generator) -> Counted:
        return counts_around(expected, values.get(DISPERSION), rng)

    def total(self, by_period: Float[Array, " period"]) -> Float[Array, ""]:
        return jnp.sum(by_period, where=self.observed)

    def numpyro_model(self, observe: bool = True) -> None:
        values = self.sample_unknowns()
        expected = self.expected(values)
        numpyro.deterministic("expected", expected)
        counts = self.observation.distribution(expected, values.get(DISPERSION))
        with numpyro.plate("period", self.cases.size):
            numpyro.sample("cases", counts.mask(self.observed), obs=self.cases if observe else None)


@jax.jit
def _predict(point: Point, problem: Problem) -> Float[Array, " period"]:
    return problem.expected(problem.values(point))


def _estimates(point: Point, problem: Unknowns) -> Parameters:
    """The unknowns, and the settings that they stand for."""
    values = problem.values(point)
    return values | problem.settings(values)


predict: Callable[[OneOrMore, Problem], Float[np.ndarray, "*draw period"]] = pointwise(_predict)
estimates: Callable[[OneOrMore, Unknowns], dict[str, Float[np.ndarray, "..."]]] = pointwise(
    _estimates
)
