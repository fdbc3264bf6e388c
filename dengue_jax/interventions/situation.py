"""What a decision is made about: a model or its posterior draws, over a stretch of time."""

import dataclasses
import datetime
import math
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, TypeAlias, TypeGuard

import numpy as np
from jaxtyping import Float, Shaped

from dengue_jax.data.calendars import DAY, day_span
from dengue_jax.data.series import CaseSeries
from dengue_jax.errors import InputError
from dengue_jax.interventions.draws import (
    Calibrated,
    Chosen,
    Drawn,
    choose,
    count_draws,
    draw,
    drifts,
)
from dengue_jax.limits import check_people, check_runs
from dengue_jax.model.declarations import population_parameter
from dengue_jax.model.definition import Model
from dengue_jax.model.evaluation import check_shares, people_in
from dengue_jax.model.start import start_values
from dengue_jax.model.types import ByName
from dengue_jax.model.values import as_positive, as_scalar, check_count
from dengue_jax.models.registry import find_model, model_name
from dengue_jax.records import Record
from dengue_jax.units import DAYS_PER_YEAR, days_per

if TYPE_CHECKING:
    from dengue_jax.inference.results import Fit, Posterior

Source: TypeAlias = "Model | str | Fit | Posterior"
_Date: TypeAlias = str | datetime.date | np.datetime64
Moment: TypeAlias = float | _Date

_FEWEST_INTERVALS, _MOST_INTERVALS = 200, 5000
MOST_YEARS = 200


@dataclasses.dataclass(frozen=True)
class Situation:
    """`start` is on the model's clock, and every other time counts from it.

    `people` turns the model's quantities into persons. `source` is the fit or posterior, if any,
    whose doubts every conclusion inherits, and `chosen` are the draws taken from it.
    """

    model: Model
    y0: ByName
    drawn: Drawn
    people: float
    start: float
    until: float
    first_day: np.datetime64 | None
    seed: int
    cost_unit: str
    source: "Calibrated | None" = None
    chosen: Chosen | None = None

    @property
    def draws(self) -> dict[str, Float[np.ndarray, " draw"]]:
        """Empty without a posterior."""
        return self.drawn.settings

    @property
    def size(self) -> int:
        return next((len(values) for values in self.draws.values()), 1)

    @property
    def spacing(self) -> float:
        """How often results are read: daily, unless that gives too few times or too many."""
        day = 1 / days_per(self.model.time_unit)
        days = self.until / day
        return day * math.ceil(days / _MOST_INTERVALS) / math.ceil(_FEWEST_INTERVALS / days)

    def time_of(self, name: str, moment: object) -> float:
        """A number as it is, or a date as the time since the start."""
        if not _is_date(moment):
            return float(as_scalar(name, moment))
        day = _day(name, moment)
        if self.first_day is None:
            raise InputError(
                f"{name} is the date {day}, but the model has no calendar. Give `start` as a "
                f"date too, or give {name} as a number of {self.model.time_unit}s."
            )
        return float((day - self.first_day) / DAY / days_per(self.model.time_unit))

    def dates(self, times: Float[np.ndarray, " time"]) -> Shaped[np.ndarray, " time"]:
        seconds = np.round(times * days_per(self.model.time_unit) * 86400)
        return self.first_day + seconds.astype("timedelta64[s]")

    def times(self, jumps: Iterable[float], spacing: float) -> Float[np.ndarray, " time"]:
        """Times from 0 to `until`, at most `spacing` apart and on every one of `jumps`."""
        close = 1e-9 * self.until
        edges = np.unique([0.0, self.until, *(t for t in jumps if close < t < self.until - close)])
        edges = edges[np.r_[True, np.diff(edges) > close]]
        counts = np.ceil(np.diff(edges) / spacing * (1 - 1e-9)).astype(int)
        parts = zip(edges[:-1], edges[1:], counts, strict=True)
        return np.concatenate([*(np.linspace(*part, endpoint=False) for part in parts), edges[-1:]])

    def afresh(self, most: int) -> "Situation | None":
        """On other draws and another drift; None if there are no others. It inherits no doubts."""
        if self.source is None or self.chosen is None:
            return None
        others = np.setdiff1d(np.arange(count_draws(self.source)), self.chosen)
        if not others.size and not drifts(self.source):
            return None
        seed = self.seed + 1
        chosen = choose(others if others.size else self.chosen, most, seed)
        drawn = draw(self.source, chosen, self.start, self.start + self.until, seed)
        return dataclasses.replace(self, drawn=drawn, seed=seed, source=None, chosen=chosen)

    def summary(self) -> Record:
        span = [None, None] if self.first_day is None else self.dates(np.array([0.0, self.until]))
        first, last = (day and str(day.astype("datetime64[D]")) for day in span)
        return {
            "model": model_name(self.model),
            "time_unit": self.model.time_unit,
            "start": self.start,
            "until": self.until,
            "start_date": first,
            "until_date": last,
            "draws": self.size if self.draws else None,
            "seed": self.seed,
            "cost_unit": self.cost_unit,
            "drifts": self.drawn.drift is not None,
            "notes": self.source.notes if self.source else [],
            "caveats": [],
        }


def situation_of(
    source: Source,
    *,
    start: Moment | None,
    until: Moment,
    y0: Mapping[str, object] | None,
    population: float | None,
    draws: int,
    seed: int,
    cost_unit: str,
    scenarios: int = 3,
) -> Situation:
    if not isinstance(cost_unit, str):
        raise InputError(f'cost_unit must be text, such as "rupiah", not {cost_unit!r}.')
    draws, seed = check_count("draws", draws), check_count("seed", seed, least=0)
    if isinstance(source, Model | str) or not hasattr(source, "provenance"):
        model, calibrated = find_model(source), None  # type: ignore[arg-type]
        start, first_day = _start_without_data(start)
        model = model if first_day is None else model.with_start(first_day)
    else:
        if y0:
            raise InputError("A calibrated model has its own initial state. Leave out `y0`.")
        calibrated = _checked(source)
        model, y0 = source.model, source.y0
        start, first_day = start_in(source._calendar, model.time_unit, start)
        if model.proportions and population is None:
            population = source._calendar.population
    if start < 0:
        raise InputError("`start` is before the model's time 0, where its data begin. Start later.")
    state = dict(zip(model.compartments, start_values(model, y0), strict=True))
    here = Situation(
        model, state, Drawn({}), _people(model, population), start, 0, first_day, seed, cost_unit
    )
    length = here.time_of("until", until)
    if length <= 0:
        raise InputError(
            f"until = {until} is not after the start"
            f"{'' if first_day is None else f', {first_day}'}. Give a later one."
        )
    if (start + length) * days_per(model.time_unit) > MOST_YEARS * DAYS_PER_YEAR:
        raise InputError(
            f"`start` and `until` reach beyond {MOST_YEARS} years. Numbers count "
            f"{model.time_unit}s; write a date as 2026-01-01."
        )
    here = dataclasses.replace(here, until=length)
    if calibrated is None:
        return here
    chosen = choose(count_draws(calibrated), draws, seed)
    # Before the paths are drawn. A drift adds a time for each period of the counts' calendar.
    periods = length / np.diff(calibrated._calendar.edges(model.time_unit)).min()
    check_runs(chosen.size, scenarios, int(length / here.spacing + periods) + 2)
    drawn = draw(calibrated, chosen, start, start + length, seed)
    # What is not stated follows each draw's own parameters.
    stated = calibrated.y0 if drawn.settings else here.y0
    return dataclasses.replace(here, y0=stated, drawn=drawn, source=calibrated, chosen=chosen)


def _checked(result: object) -> Calibrated:
    from dengue_jax.inference.results import Fit, Posterior  # Slow to import, and often not needed.

    if not isinstance(result, Fit | Posterior):
        raise InputError(f"Expected a model, a fit or a posterior, not a {type(result).__name__}.")
    result._warn_unless_converged()
    return result


def _start_without_data(start: object) -> tuple[float, np.datetime64 | None]:
    if _is_date(start):
        return 0.0, _day("start", start)
    return float(as_scalar("start", 0.0 if start is None else start)), None


def start_in(series: CaseSeries, unit: str, start: object) -> tuple[float, np.datetime64]:
    if start is None:
        day = series.ends[series.observed][-1]
    elif _is_date(start):
        day = _day("start", start)
    else:
        raise InputError(
            f"A calibrated model has a calendar, so give `start` as a date, such as "
            f"{series.ends[-1]}, not as {start!r}."
        )
    return float((day - series.starts[0]) / DAY / days_per(unit)), day


def _people(model: Model, population: float | None) -> float:
    size = population_parameter(model)
    check_shares(model)
    if not model.proportions:
        if population is not None:
            raise InputError(
                f"{model_name(model)} counts people already. Leave out `population`, and set its "
                f"parameter {size or model.population} instead."
            )
        return 1.0
    if population is not None:
        return check_people(as_positive("population", population))
    if size is None:
        raise InputError(
            f"{model_name(model)} is written in proportions. Give `population`, to count people."
        )
    return float(people_in(model))


def _is_date(moment: object) -> TypeGuard[_Date]:
    return isinstance(moment, _Date)


def _day(name: str, moment: _Date) -> np.datetime64:
    try:
        return day_span(moment)[0]
    except InputError:
        raise InputError(
            f"{name} must be a number or a date such as 2026-01-31, not {moment!r}."
        ) from None
