"""Checks a request to fit several streams, and builds its problem."""

import contextlib
import dataclasses
from collections.abc import Iterator, Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd

from dengue_jax.data import CaseSeries
from dengue_jax.errors import InputError, unknown_name
from dengue_jax.inference.defaults import season_of, standardised
from dengue_jax.inference.observation import (
    LEAST_SQUARES,
    NEGATIVE_BINOMIAL,
    OBJECTIVES,
    POISSON,
    Observation,
)
from dengue_jax.inference.packed_priors import PackedPriors
from dengue_jax.inference.problem import DISPERSION, REPORTING, Problem
from dengue_jax.inference.setup import (
    Request,
    build_problem,
    centred_for,
    first_grid,
    free_names,
    priors_of,
    seasonal,
)
from dengue_jax.inference.streams.guesses import first_guess
from dengue_jax.inference.streams.kinds import Counts, Serosurvey
from dengue_jax.inference.streams.problem import CountTie, StreamProblem
from dengue_jax.inference.streams.rows import Rows
from dengue_jax.inference.streams.ties import tie_of
from dengue_jax.model.values import check_count
from dengue_jax.models.registry import configure_for
from dengue_jax.solve.grid import jump_times

Stream: TypeAlias = Counts | Serosurvey
Data: TypeAlias = CaseSeries | Stream | Mapping[str, CaseSeries | Stream]
_KEPT_NAMES = ("expected", "chain", "draw")


@dataclasses.dataclass(frozen=True)
class StreamRequest(Request):
    series: Rows  # type: ignore[assignment]
    streams: Mapping[str, Stream] = dataclasses.field(default_factory=dict)
    remarks: tuple[str, ...] = ()

    @property
    def seasons_from(self) -> CaseSeries | None:
        """The first stream's series, or the one with the most cases if it has several."""
        found = (s._series() for s in self.streams.values() if isinstance(s, Counts))
        return max(next(filter(None, found), []), key=lambda s: np.nansum(s.cases), default=None)


def request_of(data: Data, *options: object) -> Request:
    """A plain request for one series, and otherwise a StreamRequest."""
    request = Request(data, *options)  # type: ignore[arg-type]
    if not isinstance(data, Mapping | Counts | Serosurvey):
        return request
    for name in ("observe", "reporting"):
        if getattr(request, name) is not None:
            raise InputError(f"Each stream has its own `{name}`: dj.Counts(series, {name}=...).")
    if request.objective not in OBJECTIVES:
        raise unknown_name("objective", request.objective, OBJECTIVES)
    streams = _named(data)
    tables = [stream._rows().assign(stream=name) for name, stream in streams.items()]
    table = pd.concat(tables, ignore_index=True)
    population, remarks = _population(streams)
    rows = Rows(table[["stream", *table.columns[:-1]]], population)
    # Least squares has no way to weigh one stream against another.
    objective = NEGATIVE_BINOMIAL if request.objective == LEAST_SQUARES else request.objective
    whole = StreamRequest(**vars(request), streams=streams, remarks=remarks)
    return dataclasses.replace(whole, series=rows, objective=objective)


def _named(data: Data) -> dict[str, Stream]:
    if not isinstance(data, Mapping):
        data = {"serosurvey" if isinstance(data, Serosurvey) else "cases": data}
    if not data:
        raise InputError("There are no streams. Give a dict of them by name, or one series.")
    for name, stream in data.items():
        if not isinstance(stream, CaseSeries | Counts | Serosurvey):
            raise InputError(
                f"The stream {name!r} is a {type(stream).__name__}. Give a series, dj.Counts or "
                "dj.Serosurvey. Counts by stratum are one stream: dj.Counts({label: series})."
            )
        if not (isinstance(name, str) and name.isidentifier()) or name in _KEPT_NAMES:
            raise InputError(
                f"A stream cannot be named {name!r}. Use a word such as reports_by_age. To fit "
                "places as strata use dj.Counts(places), and to fit each alone, dj.fit_many."
            )
    return {n: Counts(x) if isinstance(x, CaseSeries) else x for n, x in data.items()}


def _population(streams: Mapping[str, Stream]) -> tuple[float | None, tuple[str, ...]]:
    """That of the series which count everyone, and a note if others' are left unused."""
    counts = {name: stream for name, stream in streams.items() if isinstance(stream, Counts)}
    whole = {n: s.cases.population for n, s in counts.items() if isinstance(s.cases, CaseSeries)}
    sizes = {name: size for name, size in whole.items() if size is not None}
    if len(set(sizes.values())) > 1:
        listed = ", ".join(f"{name} of {size:,.0f}" for name, size in sizes.items())
        raise InputError(
            f"The streams must be of one population, and are: {listed}. Give them the same, or "
            "for parts of it use a model with strata, and dj.Counts({label: series})."
        )
    unused = [n for n, s in counts.items() if any(each.population for each in s._series())]
    if sizes or not unused:
        return next(iter(sizes.values()), None), ()
    return None, (
        f"The populations that come with the strata of {', '.join(unused)} are not used: the "
        "model keeps its own.",
    )


@contextlib.contextmanager
def _naming(stream: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"In the stream {stream!r}: {error}") from None


def problem_of(request: Request) -> Problem:
    if not isinstance(request, StreamRequest):
        return build_problem(request)
    rows, series = request.series, request.seasons_from
    model, y0 = configure_for(
        rows.population, request.model, request.fixed, request.y0, rows.first_day
    )
    # A survey is read on its day, so it needs no end unless there is nothing else.
    ends = rows.table["end"][rows.table["tested"].isna()]
    days = np.unique(np.r_[rows.table["date"], ends, rows.table["end"].max().to_numpy()])
    edges, ties = rows.times(days, model.time_unit), []
    for name, stream in request.streams.items():
        with _naming(name):
            ties.append(tie_of(name, stream, model, days, request.objective, rows.population))
    counts = [tie for tie in ties if isinstance(tie, CountTie)]
    known = {n for n, s in request.streams.items() if isinstance(s, Counts) and s.reporting}
    own = [f"{REPORTING}.{tie.name}" for tie in counts if tie.name not in known]
    own += [f"{DISPERSION}.{t.name}" for t in counts if t.observation.objective != POISSON]
    free = free_names(model, request, own, groups=max([1, *(t.group.max() + 1 for t in counts)]))
    harmonics = check_count("harmonics", request.harmonics, least=0)
    waves = seasonal(model, free, 0 if series is None else harmonics)
    _check_enough(request, len(free) + 3 * sum(waves.values()), waves)

    centred = centred_for(model, free)
    start, shares = first_guess(centred, y0, free, rows, counts, known)
    model, priors = priors_of(model, centred, free, waves, start, series, shares)
    priors, centre, spread = standardised(model, priors, request.priors or {})
    span = days if series is None else np.r_[series.starts, series.ends]
    return StreamProblem(
        model=model,
        y0=y0,
        priors=PackedPriors(priors),
        centre=centre,
        spread=spread,
        reporting=1.0,  # Each tie has its own of both.
        people=1.0,
        edges=edges,
        jumps=jump_times(model, edges[0], edges[-1]),
        middle=rows.times(span[[0, -1]], model.time_unit).mean(),
        grid=first_grid(model, edges, coarse=series is None),
        cases=np.nan_to_num(rows.cases),
        observed=rows.observed,
        seasons=tuple(season_of(model, name) for name in waves),
        observation=Observation(request.objective, (), of_flows=True),
        ties=tuple(ties),
    )


def _check_enough(request: StreamRequest, unknowns: int, waves: Mapping[str, int]) -> None:
    if waves and request.seasons_from is None:
        raise InputError(
            f"{', '.join(waves)} is a Sinusoid, and no stream is a series that could show its "
            "cycles. Leave it out of `free`, or add a daily, weekly or monthly series."
        )
    if (numbers := int(request.series.observed.sum())) < unknowns:
        raise InputError(
            f"The streams hold {numbers} numbers, too few for {unknowns} unknowns. Fit fewer, with "
            "free= or harmonics=, or give a stream's reporting= or likelihood='poisson'."
        )
