"""A model tied to data with no random effect. It serves the optimiser and numpyro alike."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jaxtyping import Array, Bool, Float, Int

from dengue_jax.model.definition import apply_settings
from dengue_jax.model.start import start_values
from dengue_jax.model.structure import is_stiff
from dengue_jax.model.types import Either, Times
from dengue_jax.solve.adaptive import Adaptive, solve_adaptive
from dengue_jax.solve.fixed_step import solve_fixed
from dengue_jax.solve.grid import Grid
from dengue_jax.solve.trajectory import Status
from dengue_jax.statespace.observation import LEAST_SQUARES
from dengue_jax.statespace.pointwise import pointwise
from dengue_jax.statespace.streams.emissions import Stream, levels_at
from dengue_jax.statespace.types import Counted, Curve, OneOrMore, Parameters, Paths, Point
from dengue_jax.statespace.unknowns import Unknowns

_ByRow = Float[Array, "*draw row"]


class Spans(NamedTuple):
    """Where a stream's rows lie in a solution: in a `group`, from the edge `first` to `last`."""

    group: Int[np.ndarray, " row"]
    first: Int[np.ndarray, " row"]
    last: Int[np.ndarray, " row"]


class Problem(Unknowns):
    """The rows of the streams lie end to end. A lone series has no `spans`: its rows are the
    intervals between the `edges`."""

    edges: Times
    jumps: Float[Either, " jump"]
    grid: Grid | None  # None means the adaptive solver.
    cases: Curve  # Zero where not observed.
    observed: Bool[np.ndarray, " row"]
    exposure: Curve
    spans: tuple[Spans, ...] = ()

    @property
    def is_least_squares(self) -> bool:
        return self.streams[0].observation.objective == LEAST_SQUARES

    def parts(self) -> list[tuple[Stream, slice]]:
        """Each stream, with the place of its rows."""
        ends = np.cumsum([x.group.size for x in self.spans] or [self.cases.size]).tolist()
        return list(zip(self.streams, map(slice, [0, *ends], ends), strict=False))

    def expected(self, values: Parameters) -> _ByRow:
        """The mean of every row; NaN if the solve fails."""
        model, y0 = apply_settings(self.model, self.settings(values))
        start, stiff = start_values(model, self.y0 | y0), is_stiff(type(model))
        if self.grid is None:
            solved = solve_adaptive(model, start, self.edges, self.jumps, Adaptive(stiff))
        else:
            solved = solve_fixed(model, start, self.grid, stiff)
        parts = []
        for i, (stream, at) in enumerate(self.parts()):
            of_flows = stream.observation.of_flows
            found = stream.measure(
                solved.flows if of_flows else levels_at(model, self.edges, solved.states)
            )
            if not self.spans:
                rows = found[: self.cases.size, 0]
            elif of_flows:
                total, span = jnp.pad(found.cumsum(0), [(1, 0), (0, 0)]), self.spans[i]
                rows = total[span.last, span.group] - total[span.first, span.group]
            else:
                rows = found[self.spans[i].first, self.spans[i].group]
            parts.append(stream.expected(rows, self.exposure[at], values))
        return jnp.concatenate(parts) * jnp.where(solved.status == Status.OK.value, 1.0, jnp.nan)

    @jax.jit
    def log_likelihoods(self, values: Parameters, expected: _ByRow) -> _ByRow:
        cases = jnp.broadcast_to(self.cases, expected.shape)
        parts = [
            each.distribution(expected[..., at], self.exposure[at], values).log_prob(cases[..., at])
            for each, at in self.parts()
        ]
        return jnp.concatenate(parts, axis=-1)

    def misfit(self, values: Parameters, expected: _ByRow) -> Float[Array, ""]:
        """The objective: the paper's J, or the negative log likelihood."""
        if self.is_least_squares:
            variance = jnp.var(self.cases, where=self.observed)
            return self.total((expected - self.cases) ** 2) / (2 * variance)
        return -self.total(self.log_likelihoods(values, expected))

    def total(self, by_row: _ByRow) -> Float[Array, ""]:
        return jnp.sum(by_row, where=self.observed)

    def variance(self, values: Parameters, expected: Curve) -> Curve:
        if self.is_least_squares:
            return np.full_like(expected, np.mean((self.cases - expected)[self.observed] ** 2))
        return np.asarray(self._variance(values, expected))

    @jax.jit
    def _variance(self, values: Parameters, expected: _ByRow) -> _ByRow:
        parts = [x.distribution(expected[at], self.exposure[at], values) for x, at in self.parts()]
        return jnp.concatenate([jnp.asarray(part.variance) for part in parts])

    def draw(self, values: Parameters, expected: Paths, rng: np.random.Generator) -> Counted:
        parts = [x.draw(expected[:, at], self.exposure[at], values, rng) for x, at in self.parts()]
        return np.concatenate(parts, axis=1)

    def curves(self, expected: Paths) -> Sequence[Float[np.ndarray, "draw _"]]:
        """Rows of expected counts without their padding, in parts that each have one scale."""
        if not self.spans:
            return [expected[:, np.diff(self.edges) > 0]]
        return [expected[:, at] for _, at in self.parts()]

    def numpyro_model(self, observe: bool = True) -> None:
        values = self.sample_unknowns()
        expected = self.expected(values)
        numpyro.deterministic("expected", expected)
        for stream, at in self.parts():
            cases = self.cases[at]
            counts = stream.distribution(expected[at], self.exposure[at], values)
            with numpyro.plate(stream.plate, cases.size):
                numpyro.sample(
                    stream.name, counts.mask(self.observed[at]), obs=cases if observe else None
                )


@jax.jit
def _predict(point: Point, problem: Problem) -> _ByRow:
    return problem.expected(problem.values(point))


predict: Callable[[OneOrMore, Problem], Float[np.ndarray, "*draw row"]] = pointwise(_predict)
