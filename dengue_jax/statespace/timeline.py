"""The periods through which the state-space model steps, and the data that fall in each.

The *lead* stream gives the periods: it is the first of the finest daily, weekly or monthly counts.
"""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, Self

import jax
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from dengue_jax.data.calendars import DAY, calendar_of
from dengue_jax.data.series import CaseSeries
from dengue_jax.errors import InputError, unknown_name, warn
from dengue_jax.model.types import Either
from dengue_jax.model.values import as_floats, check_count
from dengue_jax.statespace import predictors
from dengue_jax.statespace.default_priors import weekly_cases
from dengue_jax.statespace.effects import REPORTING_HARMONICS
from dengue_jax.statespace.request import Request
from dengue_jax.statespace.streams.emissions import Stream
from dengue_jax.statespace.streams.kinds import Counts
from dengue_jax.statespace.streams.rows import Rows
from dengue_jax.statespace.types import ByGroup, Curve
from dengue_jax.units import days_per

FEWEST_COUNTS = 8
_UNITS = {"daily": "day", "weekly": "week", "monthly": "month"}  # Finest first.
_Each = Float[Either, "*period"]


class Shares(NamedTuple):
    """How a period's flow is divided among rows that span other dates, as if it were even.

    The row that ends in the period has the running total and the share `closing`. The total then
    becomes `kept` times itself, plus the share `opening`.
    """

    closing: ByGroup
    opening: ByGroup
    kept: ByGroup


class Datum(NamedTuple):
    """A stream's data in one period. The `exposure` is that of `Stream.expected`."""

    cases: ByGroup  # Zero where not seen.
    seen: Bool[Either, "*period group"]
    exposure: ByGroup
    shares: Shares | None = None


class Period(NamedTuple):
    """All that is known of one period, or of each."""

    start: _Each
    length: _Each
    is_first: _Each  # 1 or 0.
    harmonics: Float[Either, "*period harmonic 2"]
    weekdays: Float[Either, "*period weekday"]
    covariates: Float[Either, "*period group covariate"]
    data: tuple[Datum, ...]


class Slots(NamedTuple):
    """Where each row of the data lies: its period, and its column among all streams' groups."""

    period: Int[np.ndarray, " row"]
    column: Int[np.ndarray, " row"]


@dataclasses.dataclass(frozen=True, eq=False)
class Timeline:
    """The `lead` stream's series by group, all on one calendar. Time 0 is the day `origin`.

    `lags` are those of the covariates, in periods.
    """

    lead: dict[str, CaseSeries]
    origin: np.datetime64
    lags: Mapping[str, int]

    @property
    def calendar(self) -> CaseSeries:
        return next(iter(self.lead.values()))

    @property
    def longest(self) -> CaseSeries:
        return max(self.lead.values(), key=lambda series: series.observed.sum())

    @property
    def weeks(self) -> float:
        """In one period."""
        return period_weeks(self.calendar)

    @property
    def counted(self) -> Bool[np.ndarray, " group"]:
        return np.array([series.observed.any() for series in self.lead.values()])

    @property
    def usual_cases(self) -> Float[np.ndarray, " group"]:
        return self.by_group(weekly_cases) * self.weeks

    def by_group(self, measure: Callable[[CaseSeries], float]) -> Float[np.ndarray, " group"]:
        """A group with no counts is taken to be like the mean of the others."""
        known = [measure(series) for series in self.lead.values() if series.observed.any()]
        found = np.full(len(self.lead), np.mean(known))
        found[self.counted] = known
        return found

    def __len__(self) -> int:
        return len(self.calendar)

    def cases(self) -> Float[np.ndarray, "period group"]:
        return np.stack([series.cases for series in self.lead.values()], axis=1)

    def edges(self, unit: str) -> Float[np.ndarray, " edge"]:
        days = np.append(self.calendar.starts, self.calendar.ends[-1]) - self.origin
        return np.maximum(days / DAY, 0.0) / days_per(unit)

    def resized(self, periods: int) -> Self:
        more = max(periods - len(self), 0)
        lead = {group: x.extended(more).head(periods) for group, x in self.lead.items()}
        return dataclasses.replace(self, lead=lead)

    def anomalies(self) -> list[list[predictors.Anomaly]]:
        """By group, and then by covariate."""
        return [predictors.anomalies(series, self.lags) for series in self.lead.values()]

    def periods(self, unit: str, ahead: int = 0) -> Period:
        """With the lead stream's data alone. Those `ahead` have no data, and usual covariates."""
        whole = self.resized(len(self) + ahead)
        edges, cases, size = whole.edges(unit), whole.cases(), len(whole)
        known = [[each.past() for each in group] for group in self.anomalies()]
        past = np.reshape(known, (len(self.lead), len(self.lags), len(self))).transpose(2, 0, 1)
        harmonics = predictors.annual_harmonics(whole.calendar, REPORTING_HARMONICS)
        return Period(
            start=edges[:-1],
            length=np.diff(edges),
            is_first=1.0 * (np.arange(size) == 0),
            harmonics=harmonics.reshape(size, -1, 2),
            weekdays=predictors.weekdays(whole.calendar),
            covariates=np.pad(past, [(0, ahead), (0, 0), (0, 0)]),
            data=(Datum(np.nan_to_num(cases), ~np.isnan(cases), np.ones_like(cases)),),
        )


class Part(NamedTuple):
    """One stream's `rows` among all the data."""

    stream: Stream
    rows: Int[np.ndarray, " row"]
    cases: Curve
    seen: Bool[np.ndarray, " row"]
    exposure: Curve


class Aligned(NamedTuple):
    """A request's data, laid out by period. `streams` has the lead first."""

    timeline: Timeline
    streams: tuple[Stream, ...]
    periods: Period
    slots: Slots

    @property
    def observed(self) -> Timeline:
        """Up to the last period in which any stream has a datum."""
        seen = np.hstack([datum.seen for datum in self.periods.data]).any(axis=1)
        return self.timeline.resized(int(np.flatnonzero(seen)[-1]) + 1)

    def by_stream(self) -> list[Part]:
        """In the order of `streams`."""
        found, first, (period, column) = [], 0, self.slots
        for stream, datum in zip(self.streams, self.periods.data, strict=True):
            rows = np.flatnonzero((first <= column) & (column < first + stream.groups))
            own = (np.asarray(x)[period[rows], column[rows] - first] for x in datum[:3])
            found.append(Part(stream, rows, *own))
            first += stream.groups
        return found


class CannotDrift(InputError):
    """The model or the data do not allow a drift. Its text is the reason, as a clause."""


def period_weeks(series: CaseSeries) -> float:
    return days_per(_UNITS[series.frequency]) / days_per("week")


def up_to_last_count(series: CaseSeries) -> CaseSeries:
    return series.head(int(np.flatnonzero(series.observed)[-1]) + 1)


def aligned(request: Request, streams: Sequence[Stream], unit: str) -> Aligned:
    data, exposure = request.data, exposures(request, streams)
    if isinstance(data, CaseSeries):
        timeline = Timeline({data.name: data}, data.starts[0], check_lags(request.covariates, data))
        periods, rows = timeline.periods(unit), np.arange(len(data))
        datum = periods.data[0]._replace(exposure=exposure[:, None])
        slots = Slots(rows, 0 * rows)
        return Aligned(timeline, tuple(streams), periods._replace(data=(datum,)), slots)

    lead, calendar = _lead(data, streams)
    by_group = _on_calendar(data, request.streams[lead.name], lead.name, calendar)  # type: ignore[arg-type]
    lags = [check_lags(request.covariates, series) for series in by_group.values()]
    timeline = Timeline(by_group, data.first_day, lags[0])
    ordered = (lead, *(stream for stream in streams if stream is not lead))
    slots, found, columns = Slots(*np.zeros((2, len(exposure)), int)), [], 0
    for stream in ordered:
        table = data.of(stream.name)
        rows, column = table.index.to_numpy(), table["column"].to_numpy()
        period, shares = _placed(stream, table, timeline)
        shape = len(timeline), stream.groups
        datum = Datum(np.zeros(shape), np.zeros(shape, bool), np.ones(shape))
        own = np.nan_to_num(data.cases[rows]), data.observed[rows], exposure[rows]
        for whole, values in zip(datum, own, strict=False):
            whole[period, column] = values  # type: ignore[index]
        found.append(datum._replace(shares=shares))
        slots.period[rows], slots.column[rows] = period, columns + column
        columns += stream.groups
    return Aligned(timeline, ordered, timeline.periods(unit)._replace(data=tuple(found)), slots)


def _lead(rows: Rows, streams: Sequence[Stream]) -> tuple[Stream, CaseSeries]:
    """The lead stream, and an empty series on its calendar that spans every stream's rows."""
    for frequency in _UNITS:
        for stream in (each for each in streams if each.observation.of_flows):
            table = rows.of(stream.name)
            starts, ends = (table[x].to_numpy("datetime64[D]") for x in ("date", "end"))
            counted = table.dropna(subset="cases")["date"].nunique()
            if counted >= FEWEST_COUNTS and (calendar := calendar_of(starts, ends, frequency)):
                # A level is read as the nearest period begins, which may be the one after it.
                levels = [x.name for x in streams if not x.observation.of_flows]
                is_level = rows.table["stream"].isin(levels)
                last = rows.table["date"].where(is_level, rows.table["end"] - DAY)
                index = calendar.index(last.to_numpy("datetime64[D]")) + is_level.to_numpy()
                first = calendar.index(np.array([rows.first_day]))[0]
                edges = calendar.start(np.arange(first, index.max() + 2))
                empty = np.full(len(edges) - 1, np.nan)
                return stream, CaseSeries(edges[:-1], edges[1:], empty, calendar.frequency)
    raise CannotDrift(
        f"no stream has {FEWEST_COUNTS} or more daily, weekly or monthly counts of new cases, with "
        "all its groups on one calendar"
    )


def _on_calendar(
    rows: Rows, given: Counts, name: str, calendar: CaseSeries
) -> dict[str, CaseSeries]:
    """A series for each group, with the population and covariates that it came with."""
    found, originals = {}, given._series()
    for group, table in rows.of(name).groupby("group", sort=False):
        at = np.searchsorted(calendar.starts, table["date"].to_numpy("datetime64[D]"))

        def placed(values: Curve, at: Int[np.ndarray, " row"] = at) -> Curve:
            whole = calendar.cases.copy()
            whole[at] = values
            return whole

        original = originals.get(str(group), dataclasses.replace(calendar, name=name))
        found[str(group)] = dataclasses.replace(
            original,
            starts=calendar.starts,
            ends=calendar.ends,
            cases=placed(table["cases"].to_numpy()),
            covariates=jax.tree.map(placed, original.covariates),
            name=str(group) if table.size < rows.of(name).size else original.name,
        )
    return found


def _placed(
    stream: Stream, table: pd.DataFrame, timeline: Timeline
) -> tuple[Int[np.ndarray, " row"], Shares | None]:
    """The period in which each row is read, and shares unless rows and periods coincide."""
    calendar, edges = timeline.calendar, timeline.edges("day")
    starts, ends = ((table[x].to_numpy() - timeline.origin) / DAY for x in ("date", "end"))
    column = table["column"].to_numpy()
    if stream.observation.of_flows:
        period = np.searchsorted(edges, ends) - 1
    else:
        period = np.searchsorted((edges[:-1] + edges[1:]) / 2, starts)
    if pd.MultiIndex.from_arrays([period, column]).has_duplicates:
        raise CannotDrift(
            f"two rows of one group of {stream.name} fall in one {_UNITS[calendar.frequency]}, "
            "which is the period of the finest regular counts"
        )
    coincide = (edges[period] == starts) & (edges[period + 1] == ends)
    if not stream.observation.of_flows or coincide.all():
        return period, None
    shares = Shares(*np.zeros((3, len(calendar), stream.groups)))
    for start, end, last, group in zip(starts, ends, period, column, strict=True):
        overlap = np.diff(np.clip(edges, start, end)) / np.diff(edges)
        first = np.flatnonzero(overlap)[0]
        shares.closing[last, group] = overlap[last]  # type: ignore[index]
        shares.opening[first:last, group] = overlap[first:last]  # type: ignore[index]
        shares.kept[first + 1 : last, group] = 1.0  # type: ignore[index]
    return period, shares


def exposures(request: Request, streams: Sequence[Stream]) -> Curve:
    """For each row, the number tested, or the share of its reports that has come in."""
    data = request.data
    if isinstance(data, CaseSeries):
        exposure, days, is_lead = np.ones(len(data)), data.starts, np.ones(len(data), bool)
    else:
        exposure, days = data.table["tested"].fillna(1.0).to_numpy(copy=True), data.table["date"]
    if request.completeness is None or not np.size(request.completeness):
        return exposure
    if isinstance(data, Rows):
        try:
            is_lead = (data.table["stream"] == _lead(data, streams)[0].name).to_numpy()
        except CannotDrift as reason:
            raise InputError(f"completeness cannot be used, because {reason}.") from None
    days = np.asarray(days)
    counted = np.unique(days[is_lead & (days <= days[is_lead & data.observed].max())])
    shares = check_completeness(request.completeness, len(counted))
    for day, share in zip(counted[::-1], shares[::-1], strict=False):
        exposure[is_lead & (days == day)] = share
    return exposure


def check_completeness(shares: Sequence[float] | float | None, periods: int) -> list[float]:
    given = np.ravel(as_floats("completeness", () if shares is None else shares))
    if not np.all((given > 0) & (given <= 1)) or len(given) > periods // 2:
        raise InputError(
            "completeness is the share of reports that has come in, above 0 and at most 1, for "
            f"each of the last few periods, as 0.9,0.6. It cannot be {given.tolist()}."
        )
    return given.tolist()


def warn_if_reversed(shares: Sequence[float] | float | None) -> None:
    if np.any(np.diff(given := np.ravel(() if shares is None else shares)) > 0):
        warn(
            f"completeness was taken in order of time, so the latest period is {given[-1]:.0%} "
            "complete, which is more than an earlier one. Reverse it if that is not meant."
        )


def check_lags(covariates: Mapping[str, int] | None, series: CaseSeries) -> dict[str, int]:
    if not isinstance(covariates, Mapping | None):
        raise InputError('Give covariates with their lags in periods, as {"rainfall": 4}.')
    for name in covariates or ():
        if not series.covariates:
            raise InputError(
                f"{series.name!r} has no covariates. Read it with "
                f"dj.read_cases(..., covariates=[{name!r}])."
            )
        if name not in series.covariates:
            raise unknown_name("covariate", name, series.covariates)
    return {n: check_count(f"The lag of {n!r}", lag, 0) for n, lag in (covariates or {}).items()}
