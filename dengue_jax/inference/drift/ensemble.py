"""Draws of the unknowns with their last states: what forecasts, scenarios and sweeps run on."""

import dataclasses
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Bool, Float, Int, ScalarLike

from dengue_jax.errors import ComputationError, warn
from dengue_jax.inference.drift.kalman import Belief, Filter, flat, headroom
from dengue_jax.inference.drift.loops import Loops, when
from dengue_jax.inference.drift.problem import DriftProblem
from dengue_jax.inference.drift.reduction import Basis
from dengue_jax.inference.drift.smoother import Course
from dengue_jax.model.cells import among, count_cells, is_start, parted, state_shapes
from dengue_jax.model.definition import Model
from dengue_jax.model.strata import summed
from dengue_jax.model.types import Either, Values
from dengue_jax.statespace.dynamics import cell_places, infected_axes, place_axes, prevalence_of
from dengue_jax.statespace.effects import Drifts, Noise
from dengue_jax.statespace.streams.emissions import CountStream
from dengue_jax.statespace.streams.guesses import people_of
from dengue_jax.statespace.timeline import Datum, Period, Timeline
from dengue_jax.statespace.transition import (
    Emission,
    Layout,
    State,
    StateSpaceModel,
    decoded,
    log_reporting,
)
from dengue_jax.statespace.types import ByGroup, ParameterDraws, Parameters, Vector
from dengue_jax.statespace.unknowns import of_the_model

# Paths wander further than the filtered state did, so they take shorter steps than it needed.
_REFINEMENTS = (2, 16)
_NOTABLE_LOSS, _MOST_LOST = 0.01, 0.25
_PIECE = 4096  # Paths at a time.

# Flattened, and with the drifts of the lead stream alone.
States = Float[np.ndarray, "draw state"]
Indices = Int[np.ndarray, " draw"]


class Future(NamedTuple):
    """A path that broke down has the `counts` of another, which `origins` names.

    The other fields are of the first paths only, as many as were asked for, and are not replaced.
    """

    counts: Float[np.ndarray, "draw period group"]
    origins: Indices
    factor: Float[np.ndarray, "some period place"]  # Of transmission.
    reporting: Float[np.ndarray, "some period group"]  # The drift of its log.
    cells: Float[np.ndarray, "few period cell"]  # As each period begins.


@dataclasses.dataclass(frozen=True, eq=False)
class Ensemble:
    """`belief` is the filter's at the end of `timeline`.

    The other streams have no data to come, so only the `lead` is kept. `prevalence` is the usual
    one, `level` is mean transmission over that which sustains it, and no count exceeds `people`.
    """

    model: Model
    lead: CountStream
    layout: Layout
    basis: Basis
    timeline: Timeline
    steps: int
    people: float
    values: ParameterDraws
    belief: Belief
    prevalence: Float[np.ndarray, " draw *stratum"]
    level: Float[np.ndarray, " draw"]

    @classmethod
    def of(
        cls,
        problem: DriftProblem,
        timeline: Timeline,
        steps: int,
        values: ParameterDraws,
        course: Course,
    ) -> Self:
        model, cells, draws = problem.model, count_cells(problem.model), len(course.first)
        drifts = 2 * len(problem.layout.weights) + problem.lead.groups
        size = problem.basis.size(cells) + drifts
        belief = course.belief._replace(
            mean=course.belief.mean[:, : cells + drifts],
            covariance=course.belief.covariance[:, :size, :size],
        )
        enlargement = np.full(draws, problem.enlargement(values))
        level = np.mean([values[name] for name, _ in problem.levels], axis=0)
        return cls(
            model=model,
            lead=problem.lead,
            layout=problem.layout,
            basis=problem.basis,
            timeline=timeline,
            steps=steps,
            people=_population(timeline) or people_of(model, problem.y0, problem.lead),
            values=values,
            belief=belief,
            prevalence=np.multiply.outer(enlargement, problem.usual_prevalence()),
            level=level / np.mean(problem.usual.transmission),
        )

    def __len__(self) -> int:
        return len(self.level)

    def taken(self, chosen: Indices) -> Self:
        own = {name: getattr(self, name) for name in ("values", "belief", "prevalence", "level")}
        return dataclasses.replace(self, **jax.tree.map(lambda x: x[chosen], own))

    def settings(self) -> ParameterDraws:
        """Those of the model's own parameters."""
        own = {n: x for n, x in self.values.items() if of_the_model(n) and x.ndim < 3}
        return {name: x for name, x in own.items() if not is_start(self.model, name)}

    def log_reporting(self, ahead: int) -> Float[np.ndarray, "draw period"]:
        """But for the drift, in each period of the timeline and `ahead` more."""
        periods = self.timeline.periods(self.model.time_unit, ahead)
        values = {name: x[:, None] for name, x in self.values.items()}
        return np.asarray(log_reporting(np, values, self.lead, periods))

    def states(self, rng: np.random.Generator) -> States:
        """One for each draw, from the filter's normal."""
        covariance, cells = np.asarray(self.belief.covariance), count_cells(self.model)
        # Compartments differ in size by many orders, so it is the correlations that are factorised.
        spread = np.sqrt(np.maximum(np.diagonal(covariance, axis1=1, axis2=2), 1e-100))
        correlation = np.nan_to_num(covariance / spread[:, None] / spread[..., None])
        sizes, vectors = np.linalg.eigh(np.clip(correlation, -1, 1))
        root = (vectors * np.sqrt(np.maximum(sizes, 0.0))[:, None]) @ vectors.mT
        departure = spread * np.einsum("dij,dj->di", root, _mirrored(rng, *spread.shape))
        modes, drifts = np.split(departure, [self.basis.size(cells)], axis=1)
        return self._possible(self.belief.mean + np.c_[self.basis.lift(modes), drifts])

    def _possible(self, states: States) -> States:
        """A normal tail can hold more people than there are. Each place's prevalence is cut to the
        filter's ceiling, and reporting takes up the excess."""
        model, layout, kept = self.model, self.layout, place_axes(self.layout.axis)
        ill = prevalence_of(model, parted(decoded(model, states), state_shapes(model)), kept)
        usual = summed(self.prevalence, infected_axes(model), kept)
        times = np.reshape(ill / usual, (len(states), -1)) / headroom(layout, self.belief.largest)
        excess = np.log(np.maximum(times, 1.0))
        places = np.where(among(model, model.infected), cell_places(model, layout.axis), -1)
        by_cell = np.pad(excess, [(0, 0), (0, 1)])[:, places]
        by_group = excess @ (layout.weights / (layout.weights.sum(0) + 1e-300))
        return states + np.c_[-by_cell, 0 * excess, 0 * excess, by_group]

    def project(
        self,
        horizon: int,
        rng: np.random.Generator,
        *,
        members: Indices | None = None,
        states: States | None = None,
        courses: int = 0,
        cells: int = 0,
    ) -> Future:
        """A path from each of the draws `members`, and from its `states` if they are given.

        The first `courses` paths keep their drifts, and the first `cells` their compartments.
        """
        members = np.arange(len(self)) if members is None else members
        counts, kept = np.empty((len(members), horizon, self.lead.groups)), []
        for first in range(0, len(members), _PIECE):
            piece = self.taken(members[at := slice(first, first + _PIECE)])
            wanted = max(courses - first, 0), max(cells - first, 0)
            start = piece.states(rng) if states is None else states[at]
            counts[at], *traces = piece._run(start, horizon, rng, *wanted)
            kept.append(traces)
        sound, *traces = map(np.concatenate, zip(*kept, strict=True))
        origins = self.sound_draws(sound, rng)
        lost = origins != np.arange(len(members))
        counts[lost] = counts[origins[lost]]
        return Future(counts, origins, *traces)

    @np.errstate(all="ignore")  # A path that breaks down turns to NaN, and is counted.
    def _run(
        self, states: States, horizon: int, rng: np.random.Generator, courses: int, cells: int
    ) -> list[np.ndarray]:
        """Each count is drawn and then filtered, since its error drives the volatility."""
        periods = self.timeline.periods(self.model.time_unit, horizon)
        values = {name: x[:, None] for name, x in self.values.items() if x.ndim == 1}
        noise = Noise.of(values, self.lead.dispersion(values))
        (places, groups), draws = self.layout.weights.shape, len(states)
        covariates = np.zeros((horizon, draws, groups, len(self.timeline.lags)))
        for index, own in enumerate(zip(*self.timeline.anomalies(), strict=True)):
            # Every group's future has the same shocks, as weather has over one region.
            seed = rng.integers(2**63)
            futures = [x.future(horizon, draws, np.random.default_rng(seed)) for x in own]
            covariates[..., index] = np.stack(futures, axis=-1)
        shared = _Shared(self.model, self.lead, self.layout, self.basis, self.steps)
        fixed = jax.device_put((self.values, self.settings(), self.prevalence))
        belief, counts, kept = self.belief, np.zeros((draws, groups)), []
        for i in range(horizon):
            normal = _mirrored(rng, draws, 2 * places + 2 * groups)
            pair = [max(i - 1, 0), i]
            both = jax.tree.map(lambda x, pair=pair: x[len(self.timeline) :][pair], periods)
            own = _Path(belief, states, counts, covariates[pair].swapaxes(0, 1), normal[:, groups:])
            for refinement in _REFINEMENTS:
                moved = _advanced(shared, *fixed, own, both, i > 0, refinement)
                after, (log_cases,), factor, reporting = jax.device_get((moved[1], *moved[2]))
                sound = np.isfinite(after).all(1) & np.isfinite(log_cases).all(1)
                if (sound | np.isnan(states[:, 0])).all():
                    break
            belief, is_outlier = moved[0], rng.random((draws, groups)) < noise.outlier_chance
            volatility = np.asarray(belief.volatility)
            rate = noise.rate(np, log_cases, volatility, 1.0, is_outlier, normal[:, :groups])
            counts = rng.poisson(np.fmin(rate, self.people)).astype(float)
            traces = factor[:courses], reporting[:courses], decoded(self.model, states[:cells])
            kept.append((counts, *map(np.array, traces)))
            states = np.where(sound[:, None], after, np.nan)
        counts, *others = (np.stack(x, 1) for x in zip(*kept, strict=True))
        return [counts, sound, *others]

    def sound_draws(self, sound: Bool[np.ndarray, " draw"], rng: np.random.Generator) -> Indices:
        """The paths to keep, with others in place of those that left the model's range."""
        lost = 1 - sound.mean()
        problem = (
            f"{type(self.model).__name__} breaks down on {lost:.0%} of the sample paths from "
            f"{self.timeline.calendar.starts[-1]}"
        )
        if lost > _MOST_LOST:
            raise ComputationError(f"{problem}. Shorten the horizon, or choose another model.")
        if lost > _NOTABLE_LOSS:
            warn(f"{problem}. They are left out, so the upper quantiles may be too low.")
        others = rng.choice(np.flatnonzero(sound), len(sound))
        return np.where(sound, np.arange(len(sound)), others)


def _population(timeline: Timeline) -> float:
    """Those of the lead stream's series together, or 0 if any does not say."""
    sizes = [series.population or 0.0 for series in timeline.lead.values()]
    return sum(sizes) * all(sizes)


def _mirrored(rng: np.random.Generator, draws: int, size: int) -> Float[np.ndarray, "draw size"]:
    half = rng.standard_normal(((draws + 1) // 2, size))
    return np.r_[half, -half][:draws]


class _Shared(NamedTuple):
    model: Model
    lead: CountStream
    layout: Layout
    basis: Basis
    steps: ScalarLike


class _Path(NamedTuple):
    """Where one path stands. `covariates` are those of the last period and of the next."""

    belief: Belief  # Before the last period's `counts`.
    state: Vector
    counts: ByGroup
    covariates: Float[Either, "*batch 2 group covariate"]
    normal: Float[Either, "*batch shock"]


@jax.jit
def _advanced(
    shared: _Shared,
    values: Parameters,
    settings: Parameters,
    prevalence: Values,
    paths: _Path,
    both: Period,
    has_counts: Bool[Either, ""],
    refinement: Int[Either, ""],
) -> tuple[Belief, Vector, Emission]:
    """Filter the last period's counts, and cross the next period. `both` holds the two."""
    loops = Loops.of(shared.model, paths.belief.covariance.shape[-1])
    places, groups = shared.layout.weights.shape
    drifts = Drifts(*map(np.zeros, (places, places, groups)))
    like = State(np.zeros(count_cells(shared.model)), drifts, ())

    def one(
        values: Parameters, settings: Parameters, prevalence: Values, path: _Path
    ) -> tuple[Belief, Vector, Emission]:
        own = shared.model.replace(settings), [shared.lead], shared.layout, values, prevalence
        periods = both._replace(covariates=path.covariates)
        last, now = (jax.tree.map(lambda x, i=i: x[i], periods) for i in (0, 1))
        datum = Datum(path.counts, jnp.ones(groups, bool), jnp.ones(groups))
        kalman = Filter(StateSpaceModel(*own, shared.steps), shared.basis, loops, like)
        state = kalman.unravel(path.state)

        def filtered(belief: Belief, period: Period) -> tuple[Belief, None]:
            return kalman.recovered(belief, kalman(belief, period)[0], state), None

        belief = when(has_counts, filtered, path.belief, last._replace(data=(datum,)))[0]
        model = StateSpaceModel(*own, refinement * shared.steps)
        normal = ravel_pytree(drifts)[1](jnp.asarray(path.normal))
        state, emission = model.step(state, normal, belief.volatility, now)
        return belief, flat(state), emission

    return jax.vmap(loops.compiled(one))(values, settings, prevalence, paths)
