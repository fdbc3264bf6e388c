"""Readying any model and its data for drifting transmission."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool

from dengue_jax.errors import InputError, unknown_name
from dengue_jax.inference.drift.priors import drift_priors
from dengue_jax.inference.drift.problem import DriftProblem, laid_over
from dengue_jax.inference.drift.reduction import Basis, parts_of
from dengue_jax.model.cells import (
    among,
    count_cells,
    is_start,
    parted,
    state_shapes,
    strata_of,
)
from dengue_jax.model.definition import Model
from dengue_jax.model.named_numbers import parameter_axes, parameter_of
from dengue_jax.model.schedules import Schedule, Sinusoid
from dengue_jax.model.structure import structure
from dengue_jax.model.types import Numbers
from dengue_jax.statespace.default_priors import early_count, season_of, standardised, state_of
from dengue_jax.statespace.dynamics import (
    cell_places,
    count_places,
    infected_axes,
    infected_people,
)
from dengue_jax.statespace.free import is_free, seasonal
from dengue_jax.statespace.packed_priors import PackedPriors
from dengue_jax.statespace.request import Choices, Request, choices
from dengue_jax.statespace.streams.emissions import CountStream, SurveyStream
from dengue_jax.statespace.streams.groups import divided_axes, shares_along
from dengue_jax.statespace.streams.guesses import central_reporting
from dengue_jax.statespace.timeline import Aligned, CannotDrift, Period, aligned
from dengue_jax.statespace.transition import Layout
from dengue_jax.statespace.usual import Usual, usual_course

_LEAST_CAPACITY = 1024
# Beyond these, a gradient takes seconds, and a calibration many hours.
MOST_DIMENSIONS, _MOST_CELLS = 120, 1000
_LEAST_SAVING = 6  # In dimensions, for which the reduced filter is worth its check.


class Setup(NamedTuple):
    """A request that can drift. Its streams have the lead first."""

    request: Request
    chosen: Choices
    data: Aligned
    axis: str | None


def setup_of(request: Request) -> Setup:
    """Raises `CannotDrift` for a request that is sound, but only with fixed cycles."""
    chosen = choices(request)
    model, name, title = chosen.model, chosen.model.transmission, type(chosen.model).__name__
    if name is None or not infected_people(model):
        raise CannotDrift(f"{title} declares no `transmission`, or no `infected` people")
    if not (lone := chosen.streams[0].observation).of_flows and not request.streams:
        raise CannotDrift(f"the counts are taken as {lone.text}, and not as new cases")
    value = getattr(model, name)
    is_table = np.ndim(value) and not (strata_of(model) and parameter_axes(model, name))
    if not isinstance(value, Sinusoid) and (isinstance(value, Schedule) or is_table):
        raise CannotDrift(f"{name} is neither one number nor a Sinusoid")
    if not is_free(model, name, chosen.free):
        where = ", in some strata or all" if strata_of(model) else ""
        raise CannotDrift(f"{name} is held fixed{where}")
    data = aligned(request, chosen.streams, model.time_unit)
    if request.streams and not np.nansum(data.timeline.cases()):
        raise CannotDrift(f"every count of {data.streams[0].name} is zero")
    axis = _axis(request.drift_by, model, data.streams[0])  # type: ignore[arg-type]
    totals = sum(x.cases.shape[1] for x in data.periods.data if x.shares is not None)
    least = 4 * count_places(model, axis) + data.streams[0].groups + totals
    if least > MOST_DIMENSIONS or count_cells(model) > _MOST_CELLS:
        raise CannotDrift(
            f"the filter would carry {count_cells(model):,} cells and a covariance of at least "
            f"{least} dimensions, and takes {_MOST_CELLS:,} and {MOST_DIMENSIONS}. Use fewer "
            "strata or groups, or drift_by=False"
        )
    return Setup(request, chosen._replace(streams=data.streams), data, axis)


def _axis(wanted: str | bool | None, model: Model, lead: CountStream) -> str | None:
    """By default, one that divides the lead stream, unless people pass along it as they do ages."""
    strata = strata_of(model)
    allowed = [axis for axis in infected_axes(model) if len(strata[axis]) > 1]
    if wanted is False:
        return None
    if wanted is None:
        own = parameter_axes(model, str(model.transmission)) if strata else ()
        passed = {flow.along for flow in structure(model).outline} - set(own)
        return next((a for a in divided_axes(model, lead) if a in set(allowed) - passed), None)
    if not strata:
        raise InputError(f"{type(model).__name__} has no strata to drift by. Leave out drift_by.")
    if not isinstance(wanted, str) or (wanted == "none" and wanted not in strata):
        raise InputError(
            f"drift_by must be one axis, of {', '.join(strata)}, or False for a drift that all "
            f"strata share, not {wanted!r}."
        )
    if wanted not in strata:
        raise unknown_name("axis to drift by:", wanted, strata)
    if wanted not in infected_axes(model):
        raise InputError(
            f"Not all of {', '.join(infected_people(model))} are divided by {wanted}, so it cannot "
            "have a drift of its own. Choose an axis that they all have, or leave out drift_by."
        )
    return str(wanted) if wanted in allowed else None


def drift_problem(setup: Setup) -> DriftProblem:
    request, chosen, data, axis = setup
    model, timeline = chosen.model, data.timeline
    lead: CountStream = chosen.streams[0]  # type: ignore[assignment]
    counts = timeline.usual_cases * timeline.counted
    weights = shares_along(model, lead, axis) * counts
    # A place that no group counts follows all of them.
    weights = np.where(weights.any(1, keepdims=True), weights, counts)
    weights /= weights.sum(1, keepdims=True)
    layout = Layout(np.asarray(timeline.weeks), timeline.usual_cases, weights, axis)
    reporting = central_reporting(model, chosen.y0, chosen.free, request.data, lead)
    usual = usual_course(chosen, lead, layout, reporting)
    declared = _keeps_declared_start(chosen)
    start, waves = (
        _start(setup, layout, usual, declared),
        seasonal(model, chosen.free, request.harmonics),
    )
    found = drift_priors(request, chosen, data, layout, usual, start, waves)
    priors, centre, spread = standardised(found.priors, request.priors or {})
    seen = np.flatnonzero(data.periods.data[0].seen.any(1))
    is_plain = not (request.streams or strata_of(model))
    periods, real = _padded(data.periods) if is_plain else (data.periods, None)
    return DriftProblem(
        model=found.model,
        y0=start,
        streams=chosen.streams,
        priors=PackedPriors(priors),
        centre=centre,
        spread=spread,
        ratios=found.ratios,
        middle=timeline.edges(model.time_unit)[[seen[0], seen[-1] + 1]].mean(),
        seasons=tuple(season_of(model, name) for name in waves),
        periods=periods,
        real=real,
        layout=layout,
        usual=usual,
        basis=_basis(model, axis, usual),
        given=dict(chosen.y0),
        declared_start=declared,
        levels=found.levels,
    )


def _basis(model: Model, axis: str | None, usual: Usual) -> Basis:
    saving = count_cells(model) - Basis(parts=parts_of(model, axis)).size(0)
    return (
        Basis.reduced(model, axis, usual)
        if strata_of(model) and saving >= _LEAST_SAVING
        else Basis()
    )


def _padded(periods: Period) -> tuple[Period, Bool[np.ndarray, " period"]]:
    capacity, length = _LEAST_CAPACITY, len(periods.start)
    while capacity < length:
        capacity *= 2
    whole = jax.tree.map(
        lambda x: np.pad(x, [(0, capacity - length)] + [(0, 0)] * (x.ndim - 1)), periods
    )
    return whole, np.arange(capacity) < length


def _keeps_declared_start(chosen: Choices) -> bool:
    """Whether immunity at the start is in question: a survey measures it, or an unknown sets it."""
    model = chosen.model
    if any(isinstance(stream, SurveyStream) for stream in chosen.streams):
        return True
    numbers = model.parameters()
    usual = (model.transmission, *model.free_by_default())
    own = [n for n in chosen.free if n in numbers and parameter_of(n) not in usual]
    if not (own := [name for name in own if not is_start(model, name)]):
        return False
    before = state_of(model, chosen.y0)
    after = state_of(model.replace({name: numbers[name] * (1 - 1e-3) for name in own}), chosen.y0)
    return any(np.any(before[n] != after[n]) for n in before if n not in model.infected)


def _start(setup: Setup, layout: Layout, usual: Usual, declared: bool) -> dict[str, Numbers]:
    """The usual or the declared state, with as many infected as each place's first counts suggest,
    and the user's `y0`."""
    model, given = setup.chosen.model, setup.chosen.y0
    sizes = layout.weights @ (setup.data.timeline.by_group(early_count) / layout.usual_cases)
    scale = np.append(sizes, sizes.mean())[cell_places(model, layout.axis)]
    cells = usual.state * np.where(among(model, model.infected), scale, 1.0)
    steady, scaled = (
        dict(zip(model.compartments, parted(x, state_shapes(model)), strict=True))
        for x in (usual.state, cells)
    )
    base = state_of(model, given) if declared else steady
    start = laid_over(model, base, scaled, given, ())
    return {name: np.asarray(x, float) for name, x in start.items()}
