"""The usual course: the steady one that gives the mean count. It centres the default priors."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Real

from dengue_jax.errors import ComputationError, InputError
from dengue_jax.model.cells import among, compartment_axes, joined, parted, state_shapes
from dengue_jax.model.definition import Model
from dengue_jax.model.named_numbers import parameter_axes
from dengue_jax.model.schedules import Sinusoid
from dengue_jax.model.start import shares_of
from dengue_jax.model.strata import summed, widened
from dengue_jax.model.structure import compiled, is_stiff
from dengue_jax.model.types import Either, Values
from dengue_jax.model.values import with_values
from dengue_jax.statespace.default_priors import state_of
from dengue_jax.statespace.dynamics import (
    advance,
    drifting,
    infected_axes,
    place_axes,
    prevalence_of,
)
from dengue_jax.statespace.request import Choices
from dengue_jax.statespace.streams.emissions import CountStream, Stream
from dengue_jax.statespace.transition import Layout
from dengue_jax.statespace.types import ByGroup, ByPlace, PerDraw
from dengue_jax.units import days_per

_WARM_UP_WEEKS = 96
_WARM_UP_STEPS = (2, 16, 128)  # A week.
_TRIALS = 64
_CROWDING = 0.5
# Each place's transmission is adjusted so often, and stays within this factor of the common one.
_ADJUSTMENTS, _WIDEST_RATIO = 12, 10.0

_States = Float[Either, "trial cell"]
_Measured = list[Float[Either, "trial _group"]]


class Usual(NamedTuple):
    reporting: PerDraw  # The lead stream's fraction, at the centre of its prior.
    transmission: Values
    state: Float[Either, " cell"]
    untouched: Float[Either, " cell"]  # The same, had no one been infected.
    measured: tuple[ByGroup, ...]  # By each stream, in a week.


def usual_course(chosen: Choices, lead: CountStream, layout: Layout, reporting: float) -> Usual:
    """Immunity and transmission must both suit the counts. Two years in which strong crowding holds
    them at their mean find both for any model, with no need for an endemic equilibrium."""
    model, name, axis = chosen.model, str(chosen.model.transmission), layout.axis
    given = getattr(model, name)
    given = np.asarray(given.mean if isinstance(given, Sinusoid) else given)
    if (level := float(given.mean())) <= 0:
        raise InputError(f"{name} is {level:g}, so no one is infected. Raise it.")
    wanted = layout.usual_cases / (layout.weeks * lead.people * reporting)
    flow, y = float(wanted.sum()), _first_state(chosen, float(wanted.sum()))
    # Parameters whose prior lies far from the default are warmed up at its centre.
    medians = {n: x for n, (x, _) in model.free_by_default().items() if n in chosen.free}
    steady = jax.device_get(model.replace(medians).at(0.0))
    steady = with_values(steady, {name: given / level + 0 * getattr(steady, name)})
    spread = prevalence_of(model, y, infected_axes(model))
    crowded = drifting(
        steady, axis, drift_mixing=_CROWDING, drift_prevalence=flow * spread / spread.sum()
    )
    trial = functools.partial(_warmed_up, crowded, chosen.streams, y)
    everywhere = np.ones(len(layout.weights))

    for steps in _WARM_UP_STEPS:
        levels = level * np.geomspace(1e-6, 1e6, _TRIALS)
        for _ in range(2):
            states, measured = trial(np.outer(levels, everywhere), steps)
            # The first that is enough, or else the nearest: more can use up the susceptible.
            best = int(np.argmax(np.minimum(np.nan_to_num(measured[0].sum(1) / flow), 1.0)))
            common = levels[best]
            levels = np.geomspace(levels[max(best - 1, 0)], common, _TRIALS)
        factor = common * everywhere
        for _ in range(_ADJUSTMENTS if len(everywhere) > 1 else 0):
            with np.errstate(all="ignore"):
                short = np.nan_to_num(layout.weights @ np.log(wanted / measured[0][best]))
            factor *= np.exp(_CROWDING * np.clip(short, -2, 2))
            factor = np.clip(factor, common / _WIDEST_RATIO, common * _WIDEST_RATIO)
            states, measured = trial(factor, steps)
        reached, finer = measured[0][best].sum(), trial(factor, 2 * steps)[1][0][0].sum()
        if reached > 0.01 * flow and abs(finer / reached - 1) < 0.01:
            state = np.maximum(states[best], 0.0)
            return Usual(
                reporting=np.asarray(reporting),
                transmission=given / level * _uncrowded(crowded, state, factor, axis, given.ndim),
                state=state,
                untouched=trial(0 * factor, steps)[0][0] * ~among(model, model.infected),
                measured=tuple(x[best] for x in measured),
            )
    raise ComputationError(
        f"{type(model).__name__} cannot keep up these counts at any {name}. Check the population, "
        "the reporting fraction and the parameters set, or choose another model."
    )


def _first_state(chosen: Choices, infected: float) -> list[Float[np.ndarray, "..."]]:
    """The declared start, with as many in each infected compartment, spread as people are."""
    model, axes = chosen.model, compartment_axes(chosen.model)
    well = {name: np.array(x, float) for name, x in state_of(model, chosen.y0).items()}
    for first, *others in model.totals:
        ill = [name for name in others if name in model.infected]
        well[first] = well[first] + sum(summed(well[n], axes[n], axes[first]) for n in ill)
    return [
        infected * np.asarray(shares_of(model, name, well, own=False))
        if name in model.infected
        else x
        for name, x in well.items()
    ]


def _uncrowded(
    model: Model, state: Float[np.ndarray, " cell"], factor: ByPlace, axis: str | None, ndim: int
) -> Values:
    """What multiplied transmission at `state`: by place if it has that axis, or else on average."""
    kept = place_axes(axis)
    ill = np.ravel(prevalence_of(model, parted(state, state_shapes(model)), kept))
    usual = np.ravel(summed(model.drift_prevalence, infected_axes(model), kept))  # type: ignore[attr-defined]
    factor = factor * (ill / usual) ** -_CROWDING
    own = parameter_axes(model, str(model.transmission)) if ndim else ()
    return widened(factor, kept, own) if axis in own else factor @ ill / ill.sum()


def _warmed_up(
    model: Model,
    streams: Sequence[Stream],
    y: Sequence[Float[np.ndarray, "..."]],
    factors: Float[Either, "*trial place"],
    steps: int,
) -> tuple[_States, _Measured]:
    """The last state, and what the streams measured in the last week."""
    week = days_per("week") / days_per(model.time_unit)
    states = np.tile(np.concatenate([np.ravel(x) for x in y]), (_TRIALS, 1))
    factors = np.broadcast_to(factors, (_TRIALS, factors.shape[-1]))
    for weeks in (_WARM_UP_WEEKS, 1):
        states, measured = _advanced(model, streams, states, factors, weeks * week, weeks * steps)
    return np.asarray(states), jax.device_get(measured)


@jax.jit
def _advanced(
    model: Model,
    streams: Sequence[Stream],
    states: _States,
    factors: Float[Either, "trial place"],
    length: Real[Array, ""],
    steps: Real[Array, ""],
) -> tuple[_States, _Measured]:
    def one(cells: Float[Either, " cell"], factor: ByPlace) -> tuple[Values, list[ByGroup]]:
        y = parted(cells, state_shapes(model))
        moved, measured = advance(model, streams, y, factor, 0 * length, length, steps)
        return joined(moved), measured

    return jax.vmap(compiled(model, one, stiff=is_stiff(type(model))))(states, factors)  # type: ignore[return-value]
