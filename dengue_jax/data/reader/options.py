"""What the user has said about a file, checked once."""

import codecs
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from dengue_jax.data.arrays import Mask, Periods
from dengue_jax.data.calendars import Calendar, DateLike, day_span, reporting_year
from dengue_jax.errors import InputError, unknown_name

Where = Mapping[str, object] | Sequence[str] | str | None

YEARS = range(1900, 2101)
OUTSIDE_WINDOW = "outside --from, --to or --year"
_CHOICES = {
    "frequency": ("daily", "weekly", "monthly"),
    "weeks": ("sunday", "iso", "jan1"),
    "date_order": ("dmy", "mdy", "ymd"),
    "date_marks": ("start", "end"),
    "decimal": (".", ","),
}


@dataclass
class Options:
    """The keywords of `read_cases`, which documents them."""

    cases: str | None = None
    date: str | None = None
    where: Where = None
    year: int | None = None
    start: DateLike | None = None
    end: DateLike | None = None
    population: float | str | None = None
    covariates: Sequence[str] = ()
    sum_over: Sequence[str] = ()
    partial_sums: bool = False
    add_repeats: bool = False
    absent_is_zero: bool = False
    count_rows: bool = False
    frequency: str | None = None
    weeks: str | None = None
    date_order: str | None = None
    date_marks: str | None = None
    cumulative: bool = False
    dash_is_zero: bool = False
    decimal: str | None = None
    encoding: str | None = None
    sheet: Sequence[str] = ()
    missing: Sequence[str] = ()

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            if (value := getattr(self, name)) is not None:
                if str(value).lower() not in choices:
                    raise unknown_name(f"--{name.replace('_', '-')}", value, map(repr, choices))
                setattr(self, name, value.lower())
        self.covariates, self.sum_over = _texts(self.covariates), _texts(self.sum_over)
        self.sheet, self.missing = _texts(self.sheet), _texts(self.missing)
        if self.year is not None:
            if not (str(self.year).isdecimal() and int(self.year) in YEARS):
                raise InputError(f"--year must be from 1900 to 2100, not {self.year!r}.")
            self.year = int(self.year)
        first, last = self.window()
        if first > last:
            raise InputError(f"--from {self.start} is after --to {self.end}. Swap them.")
        if self.encoding is not None:
            try:
                codecs.lookup(self.encoding)
                "".encode(self.encoding)
            except LookupError:
                raise InputError(
                    f"Unknown encoding {self.encoding!r}. Try utf-8, utf-16, cp1252 or cp850."
                ) from None
        if self.count_rows and (self.cases or self.cumulative or self.covariates):
            raise InputError(
                "--count-rows keeps nothing but the number of rows, so it does not go with "
                "--cases, --cumulative or covariates. Leave out one or the other."
            )
        if self.absent_is_zero and self.cumulative:
            raise InputError("An absent running total is not zero. Leave out --absent-is-zero.")
        self.conditions()

    @property
    def omits_zeros(self) -> bool:
        """Whether a period with no row had no cases."""
        return self.absent_is_zero or self.count_rows

    def window(self) -> tuple[np.datetime64, np.datetime64]:
        """The first and last day on which a wanted period may start."""
        return (
            day_span("0001" if self.start is None else self.start)[0],
            day_span("9999" if self.end is None else self.end)[1],
        )

    def wants(self, calendar: Calendar, period: Periods) -> Mask:
        """Which of these numbered periods --from, --to and --year keep."""
        (first, last), starts = self.window(), calendar.start(period)
        keep = (starts >= first) & (starts <= last)
        return keep & (reporting_year(calendar, period) == self.year) if self.year else keep

    def conditions(self) -> list[tuple[str, str]]:
        """`where` as (column, value) pairs."""
        if isinstance(self.where, Mapping):
            return [(str(c), value) for c, values in self.where.items() for value in _texts(values)]
        pairs = []
        for condition in _texts(self.where):
            column, equals, value = condition.partition("=")
            if not equals or not column.strip():
                raise InputError(f"Write --where as COLUMN=VALUE, not {condition!r}.")
            pairs.append((column, value))
        return pairs


def _texts(values: object) -> tuple[str, ...]:
    if values is None:
        return ()
    if isinstance(values, Iterable) and not isinstance(values, str):
        return tuple(map(str, values))
    return (str(values),)
