"""Builds the problem of fixed cycles, with no starting values from the user."""

import dataclasses
from collections.abc import Mapping

import numpy as np
from jaxtyping import Float

from dengue_jax.data import CaseSeries
from dengue_jax.errors import InputError
from dengue_jax.inference.cycles.problem import Problem, Spans
from dengue_jax.model.definition import Model
from dengue_jax.model.named_numbers import parameter_of
from dengue_jax.solve.grid import Grid, jump_times, plan_grid, with_room
from dengue_jax.statespace.default_priors import (
    at_threshold,
    middle_of,
    scalar_prior,
    season_of,
    standardised,
    with_wave,
)
from dengue_jax.statespace.free import is_free, seasonal
from dengue_jax.statespace.packed_priors import PackedPriors
from dengue_jax.statespace.priors import Priors
from dengue_jax.statespace.request import Request, check_counts, choices
from dengue_jax.statespace.streams.emissions import CountStream
from dengue_jax.statespace.streams.guesses import first_guess
from dengue_jax.statespace.streams.rows import Rows
from dengue_jax.statespace.timeline import exposures
from dengue_jax.units import days_per

_COUNTS_FOR_EACH_UNKNOWN = 2


def build_problem(request: Request) -> Problem:
    data, series, chosen = request.data, request.seasons_from, choices(request)
    model, y0, streams, free = chosen
    waves = seasonal(model, free, 0 if series is None else request.harmonics)
    _check_enough(request, len(free) + 3 * sum(waves.values()), waves)
    spans, unit = list[Spans](), model.time_unit
    if isinstance(data, CaseSeries):
        edges, middle = data.edges(unit), middle_of(data, unit)
    else:
        # A survey is read on its day, so it needs no end unless there is nothing else.
        ends = data.table["end"][data.table["tested"].isna()]
        days = np.unique(np.r_[data.table["date"], ends, data.table["end"].max().to_numpy()])
        for rows in (data.of(stream.name) for stream in streams):
            first, last = (np.searchsorted(days, rows[x].to_numpy()) for x in ("date", "end"))
            spans.append(Spans(rows["column"].to_numpy(), first, last))
        span = days if series is None else np.r_[series.starts, series.ends]
        edges, middle = data.times(days, unit), data.times(span[[0, -1]], unit).mean()

    centred = at_threshold(model) if is_free(model, model.transmission, free) else model
    counts = [stream for stream in streams if isinstance(stream, CountStream)]
    start, shares = first_guess(centred, y0, free, data, counts)
    priors: Priors = {}
    for name in free:
        if (whole := parameter_of(name)) not in waves or series is None:
            priors[name] = scalar_prior(centred, name, start, shares.get(name, 1.0))
        elif f"{whole}.swing" not in priors:
            model, wave_priors = with_wave(model, centred, whole, waves[whole], series)
            priors |= wave_priors
    priors, centre, spread = standardised(priors, request.priors or {})
    return Problem(
        model=model,
        y0=y0,
        streams=streams,
        priors=PackedPriors(priors),
        centre=centre,
        spread=spread,
        ratios={},
        middle=middle,
        seasons=tuple(season_of(model, name) for name in waves),
        edges=edges,
        jumps=jump_times(model, edges[0], edges[-1]),
        grid=_first_grid(model, edges, coarse=series is None),
        cases=np.nan_to_num(data.cases),
        observed=data.observed,
        exposure=exposures(request, streams),
        spans=tuple(spans),
    )


def _check_enough(request: Request, unknowns: int, waves: Mapping[str, int]) -> None:
    data, needed = request.data, _COUNTS_FOR_EACH_UNKNOWN * unknowns
    if not isinstance(data, Rows):
        advice = "Give more data, or fit less, with --harmonics or --free"
        check_counts(data, needed, f"{unknowns} unknowns need at least {needed}. {advice}")
    elif waves and request.seasons_from is None:
        raise InputError(
            f"{', '.join(waves)} is a Sinusoid, and no stream is a series that could show its "
            "cycles. Leave it out of `free`, or add a daily, weekly or monthly series."
        )
    elif (numbers := int(data.observed.sum())) < unknowns:
        raise InputError(
            f"The streams hold {numbers} numbers, too few for {unknowns} unknowns. Fit fewer, with "
            "free= or harmonics=, or give a stream's reporting= or likelihood='poisson'."
        )


def _first_grid(model: Model, edges: Float[np.ndarray, " edge"], coarse: bool) -> Grid:
    """Counts over long spans may do with `coarse` steps. Any step is checked, and halved."""
    return plan_grid(model, edges, min(1.0, 7 / days_per(model.time_unit)) * (4 if coarse else 1))


def of_one_shape(problems: Mapping[str, Problem], halvings: int) -> dict[str, Problem]:
    """The problems padded to share their compiled code, even if a step is halved that often."""
    grids = with_room([problem.grid for problem in problems.values() if problem.grid], halvings)
    periods = max(problem.cases.size for problem in problems.values())

    def padded(problem: Problem, grid: Grid) -> Problem:
        extra = (0, periods - problem.cases.size)
        return dataclasses.replace(
            problem,
            cases=np.pad(problem.cases, extra),
            observed=np.pad(problem.observed, extra),
            exposure=np.pad(problem.exposure, extra),
            edges=np.pad(problem.edges, extra, "edge"),
            grid=grid,
        )

    return dict(zip(problems, map(padded, problems.values(), grids), strict=True))
