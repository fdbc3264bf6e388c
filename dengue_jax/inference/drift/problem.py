"""The state-space model tied to data, as a function of a point."""

from collections.abc import Collection

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Scalar, ScalarLike

from dengue_jax.inference.drift.kalman import Belief, Filter, Step
from dengue_jax.inference.drift.loops import Loops, scan_periods
from dengue_jax.inference.drift.reduction import Basis
from dengue_jax.model.cells import (
    among,
    compartment_axes,
    count_cells,
    joined,
    parted,
    state_shapes,
)
from dengue_jax.model.definition import Model, apply_settings
from dengue_jax.model.named_numbers import parameter_of
from dengue_jax.model.start import whole_groups
from dengue_jax.model.strata import summed
from dengue_jax.model.types import ByName, Numbers, States, Values
from dengue_jax.model.values import with_values
from dengue_jax.statespace.default_priors import state_of
from dengue_jax.statespace.dynamics import infected_axes, place_axes, prevalence_of, replacement
from dengue_jax.statespace.streams.emissions import REPORTING, CountStream
from dengue_jax.statespace.timeline import Period
from dengue_jax.statespace.transition import Layout, StateSpaceModel
from dengue_jax.statespace.types import Parameters, PerDraw, Point
from dengue_jax.statespace.unknowns import Unknowns
from dengue_jax.statespace.usual import Usual


class DriftProblem(Unknowns):
    """`y0` is the whole start at the priors' centre, and `given` the part that the user holds.

    With a `declared_start`, those who are not infected start as the model itself says. Each of
    `levels` names an unknown that sets mean transmission, and its place if it has only one.
    Periods that are not `real` only fill a capacity, so that series share their compiled code.
    """

    periods: Period
    real: Bool[np.ndarray, " period"] | None
    layout: Layout
    usual: Usual
    basis: Basis
    given: dict[str, Numbers]
    declared_start: bool = eqx.field(static=True)
    levels: tuple[tuple[str, int | None], ...] = eqx.field(static=True)

    @property
    def lead(self) -> CountStream:
        return self.streams[0]  # type: ignore[return-value]

    @property
    def length(self) -> int:
        return len(self.periods.start) if self.real is None else int(self.real.sum())

    @property
    def shocks(self) -> int:
        """In each period."""
        places, groups = self.layout.weights.shape
        return 2 * places + groups + sum(isinstance(x, CountStream) for x in self.streams[1:])

    @property
    def dimension(self) -> int:
        """That of the filter's covariance."""
        totals = sum(x.cases.shape[1] for x in self.periods.data if x.shares is not None)
        return self.basis.size(count_cells(self.model)) + self.shocks + totals

    @property
    def loops(self) -> Loops:
        return Loops.of(self.model, self.dimension)

    def enlargement(self, values: Parameters) -> PerDraw:
        """Infections behind each count, over those of the usual course."""
        return self.usual.reporting / values.get(REPORTING + self.lead.suffix, self.lead.reporting)

    def usual_prevalence(self) -> Values:
        y = parted(self.usual.state, state_shapes(self.model))
        return prevalence_of(self.model, y, infected_axes(self.model))

    def filter_at(self, values: Parameters, steps: ScalarLike) -> tuple[Filter, Belief]:
        """The filter, and its belief at time 0."""
        model, free = apply_settings(self.model, self.settings(values))
        prevalence = self.usual_prevalence() * self.enlargement(values)
        space = StateSpaceModel(model, self.streams, self.layout, values, prevalence, steps)
        start = space.initial(self.start(model, free), self.periods)
        kalman = Filter(space, self.basis, self.loops, start)
        return kalman, kalman.initial(start)

    def start(self, model: Model, free: Parameters) -> States:
        """The compartments at time 0, with the `free` ones in place and the totals kept."""
        base = state_of(model, self.given) if self.declared_start else self.y0
        start = laid_over(model, base, self.y0, free, self.given)
        return tuple(jnp.asarray(start[name], float) for name in model.compartments)

    def filtered(self, values: Parameters, steps: ScalarLike) -> Step:
        return scan_periods(*self.filter_at(values, steps), self.periods, self.real)[1]

    def log_posterior(self, point: Point, steps: ScalarLike) -> Scalar:
        """Up to a constant."""
        return self.filtered(self.values(point), steps).log_likelihood.sum() + self.log_prior(point)

    def straightened(self, x: Point) -> Point:
        """The point at which transmission is `x`'s relative to what sustains the usual counts.

        Immunity, and any free parameter that acts on growth, would otherwise trade off against
        transmission along a thin curve. Each level is shifted by −log(growth), which no level
        affects, so the map's Jacobian determinant is 1.
        """
        values, usual = self.values(x), self.usual
        model, free = apply_settings(self.model, self.settings(values))
        name = str(model.transmission)
        level = jnp.broadcast_to(usual.transmission, np.shape(getattr(model.at(0.0), name)))
        model = with_values(model, {name: level})
        y = usual.untouched + (usual.state - usual.untouched) * self.enlargement(values)
        if self.declared_start:
            central = joined([self.y0[each] for each in model.compartments])  # type: ignore[misc]
            moved = joined(self.start(model, free)) - central
            y += jnp.where(among(model, model.infected), 0.0, moved)
        model, states = model.at(0.0), parted(y, state_shapes(model))

        def log_growth(axis: str | None) -> PerDraw:
            # Softened, since the straight line from the usual state can run out of susceptibles.
            growth = jnp.hypot(jnp.maximum(replacement(model, states, place_axes(axis)), 0.0), 0.2)
            return jnp.log(jnp.where(jnp.isfinite(growth), growth, 1.0))

        by_place = any(place is not None for _, place in self.levels)
        shifts = log_growth(self.layout.axis if by_place else None)
        for unknown, place in self.levels:
            shift = (shifts if place is None else shifts[place]) / self.spread[unknown]
            x = x - shift * (np.arange(self.size) == self.places[unknown].start)
        return x


def laid_over(
    model: Model, base: ByName, infected: ByName, changes: ByName, held: Collection[str]
) -> dict[str, Values]:
    """The state `base` with other `infected` and then `changes`. The first compartment of each of
    the model's totals makes room, unless it is changed or `held`."""
    start = whole_groups(model, {**base, **{n: infected[n] for n in model.infected}, **changes})
    axes, fixed = compartment_axes(model), set(map(parameter_of, (*changes, *held)))
    for first, *others in model.totals:
        if first not in fixed:
            added = (summed(start[n] - base[n], axes[n], axes[first]) for n in others)
            start[first] = start[first] - sum(added)
    return start
