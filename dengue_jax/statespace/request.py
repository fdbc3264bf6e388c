"""A request to fit or calibrate, and its checks. A lone series is one stream, named "cases"."""

import contextlib
import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple, Self, TypeAlias

import numpy as np
import pandas as pd
from numpyro.distributions import Distribution

from dengue_jax import defaults
from dengue_jax.data import CaseSeries
from dengue_jax.data.series import population_of
from dengue_jax.errors import InputError, unknown_name
from dengue_jax.model.definition import Model
from dengue_jax.model.types import Numbers
from dengue_jax.model.values import check_count
from dengue_jax.models.registry import configure_for
from dengue_jax.statespace.default_priors import SHARE, series_reporting
from dengue_jax.statespace.free import free_names
from dengue_jax.statespace.observation import (
    LEAST_SQUARES,
    NEGATIVE_BINOMIAL,
    OBJECTIVES,
    POISSON,
    choose_observation,
)
from dengue_jax.statespace.streams.binding import bound
from dengue_jax.statespace.streams.emissions import DISPERSION, REPORTING, CountStream, Stream
from dengue_jax.statespace.streams.kinds import Counts, Serosurvey
from dengue_jax.statespace.streams.rows import Rows

Given: TypeAlias = Counts | Serosurvey
Data: TypeAlias = CaseSeries | Given | Mapping[str, CaseSeries | Given]
LONE = "cases"
_KEPT_NAMES = ("expected", "chain", "draw")


@dataclasses.dataclass(frozen=True)
class Request:
    """What `fit` and `calibrate` have in common. See those for the fields.

    `data` is a lone series, or the rows of all the `streams`.
    """

    data: CaseSeries | Rows
    model: Model | str
    objective: str
    _: dataclasses.KW_ONLY
    free: Sequence[str] | None = None
    fixed: Mapping[str, object] | None = None
    y0: Mapping[str, object] | None = None
    observe: str | Sequence[str] | None = None
    harmonics: int = defaults.HARMONICS
    reporting: float | None = None
    priors: Mapping[str, Distribution | str] | None = None
    covariates: Mapping[str, int] | None = None
    completeness: Sequence[float] | float | None = None
    drift_by: str | bool | None = None
    streams: Mapping[str, Given] = dataclasses.field(default_factory=dict)
    remarks: tuple[str, ...] = ()

    @classmethod
    def of(cls, data: Data, model: Model | str, objective: str, **options: object) -> Self:
        if not isinstance(data, Mapping | Counts | Serosurvey):
            return cls(data, model, objective, **options)  # type: ignore[arg-type]
        for name in ("observe", "reporting"):
            if options.get(name) is not None:
                raise InputError(
                    f"Each stream has its own `{name}`: dj.Counts(series, {name}=...)."
                )
        if objective not in OBJECTIVES:
            raise unknown_name("objective", objective, OBJECTIVES)
        streams = _named(data)
        tables = [stream._rows().assign(stream=name) for name, stream in streams.items()]
        table = pd.concat(tables, ignore_index=True)
        population, remarks = _population(streams)
        rows = Rows(table[["stream", *table.columns[:-1]]], population)
        # Least squares has no way to weigh one stream against another.
        objective = NEGATIVE_BINOMIAL if objective == LEAST_SQUARES else objective
        return cls(rows, model, objective, streams=streams, remarks=remarks, **options)  # type: ignore[arg-type]

    @property
    def seasons_from(self) -> CaseSeries | None:
        """The series whose spectrum suggests the cycles of transmission: the first stream's, or
        the one with the most cases if it has several."""
        if isinstance(self.data, CaseSeries):
            return self.data
        found = (s._series().values() for s in self.streams.values() if isinstance(s, Counts))
        return max(next(filter(None, found), []), key=lambda s: np.nansum(s.cases), default=None)


class Choices(NamedTuple):
    """A request, checked: the model in the data's population, and what is free in it."""

    model: Model
    y0: dict[str, Numbers]
    streams: tuple[Stream, ...]
    free: list[str]


def choices(request: Request) -> Choices:
    data = request.data
    if not isinstance(data, CaseSeries | Rows):
        raise InputError("The first argument must be a series of counts, from dj.read_cases(...).")
    check_count("harmonics", request.harmonics, least=0)
    return _of_streams(request, data) if isinstance(data, Rows) else _of_series(request, data)


def _of_series(request: Request, series: CaseSeries) -> Choices:
    people = population_of(series)
    model, y0 = configure_for(people, request.model, request.fixed, request.y0, series.starts[0])
    observation = choose_observation(model, request.objective, request.observe)
    own = [REPORTING] * (observation.objective != LEAST_SQUARES and request.reporting is None)
    own += [DISPERSION] * (observation.objective == NEGATIVE_BINOMIAL)
    free = free_names(model, request.free, _held(request), own, optional=[REPORTING])
    if request.reporting is None:
        counted = REPORTING in free and series.observed.any()
        share = series_reporting(series, model, observation) if counted else 1.0
    elif REPORTING in free:
        raise InputError("The reporting fraction is both given and free. Choose one.")
    else:
        share = float(SHARE.checked("The reporting fraction", request.reporting))
    stream = CountStream(
        name=LONE,
        suffix="",
        observation=observation,
        members=None,
        people=np.float64(people if model.proportions else 1.0),
        reporting=np.float64(share),
    )
    return Choices(model, y0, (stream,), free)


def _of_streams(request: Request, rows: Rows) -> Choices:
    model, y0 = configure_for(
        rows.population, request.model, request.fixed, request.y0, rows.first_day
    )
    streams, own, noisy, groups = [], [], [], 1
    for name, given in request.streams.items():
        with _naming(name):
            streams.append(stream := bound(name, given, model, request.objective, rows.population))
        if isinstance(given, Counts):
            own += [REPORTING + stream.suffix] * (given.reporting is None)
            noisy += [DISPERSION + stream.suffix] * (stream.observation.objective != POISSON)
            groups = max(groups, stream.groups)
    free = free_names(model, request.free, _held(request), own + noisy, groups=groups)
    return Choices(model, y0, tuple(streams), free)


def _held(request: Request) -> list[str]:
    return [*(request.fixed or {}), *(request.y0 or {})]


def _named(data: Data) -> dict[str, Given]:
    if not isinstance(data, Mapping):
        data = {"serosurvey" if isinstance(data, Serosurvey) else LONE: data}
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


def _population(streams: Mapping[str, Given]) -> tuple[float | None, tuple[str, ...]]:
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
    unused = [n for n, s in counts.items() if any(each.population for each in s._series().values())]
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


def check_counts(series: CaseSeries, needed: int, reason: str) -> None:
    counts = series.cases[series.observed]
    if counts.size and not counts.any():
        raise InputError(
            f"Every count in {series.name!r} is zero, so there is nothing to fit. "
            "Check the column and the place, or choose other dates."
        )
    if counts.size < needed:
        raise InputError(
            f"{series.name!r} is too short: it has {counts.size} counts, and {reason}."
        )
    if np.ptp(counts) == 0:
        raise InputError(
            f"Every count in {series.name!r} is {counts[0]:g}, so there is nothing to fit. "
            "Check that the right column was read, with `dengue-jax inspect`."
        )
    if counts.max() > population_of(series):
        raise InputError(
            f"A count of {counts.max():g} exceeds the population of {series.population:g}. "
            "Give the population in people, with --population."
        )
