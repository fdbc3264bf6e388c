"""What users say of each stream of data. Both kinds come down to a table of rows."""

import dataclasses
import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Float
from numpy.typing import ArrayLike

from dengue_jax.data import CaseSeries
from dengue_jax.data.calendars import DAY, DateLike, day_span
from dengue_jax.errors import InputError, unknown_name
from dengue_jax.inference.defaults import SHARE
from dengue_jax.inference.observation import LIKELIHOODS
from dengue_jax.model.values import as_scalar

EVERYONE = "all"
Names: TypeAlias = str | Sequence[str]
# Strata by their labels, or by axis and labels.
Labels: TypeAlias = str | Iterable[str | int]
Group: TypeAlias = Labels | Mapping[str, Labels]


@dataclasses.dataclass(frozen=True, eq=False)
class Counts:
    """A stream of counts, such as reports or admissions, for `fit` and `calibrate`.

    Attributes:
        cases: A series, or numbers for the periods between `dates`. For counts by stratum, a dict
            of either, whose keys are the labels of strata or the names of `groups`.
        dates: The first day of each period, and then the day after the last.
        observe: The flows or compartments whose sum is counted; by default the reported flows.
        groups: The strata that a key stands for, as {"young": ["0-4", "5-9"]} or
            {"young north": {"age": ["0-4", "5-9"], "district": "north"}}.
        reporting: The share that is counted, if known. Otherwise this stream has its own fitted.
        likelihood: "negative-binomial", with a dispersion of its own, or "poisson". By default,
            that of the fit or calibration.
    """

    cases: CaseSeries | ArrayLike | Mapping[str, CaseSeries | ArrayLike]
    dates: Sequence[DateLike] | None = None
    _: dataclasses.KW_ONLY
    observe: Names | None = None
    groups: Mapping[str, Group] | None = None
    reporting: float | None = None
    likelihood: str | None = None

    def __post_init__(self) -> None:
        if self.likelihood not in (None, *LIKELIHOODS):
            raise unknown_name("likelihood", self.likelihood, LIKELIHOODS)
        if self.reporting is not None:
            SHARE.checked("The reporting fraction", as_scalar("reporting", self.reporting))
        if self._rows()["cases"].isna().all():
            raise InputError("Every one of these counts is missing. Leave the stream out.")

    def _options(self) -> dict[str, object]:
        return _options(self, "cases", "dates")

    def _series(self) -> list[CaseSeries]:
        return [x for x in _by_group(self.cases).values() if isinstance(x, CaseSeries)]

    def _rows(self) -> pd.DataFrame:
        parts = [self._part(*item) for item in _by_group(self.cases).items()]
        return pd.concat(parts, ignore_index=True)

    def _part(self, group: str, given: object) -> pd.DataFrame:
        if isinstance(given, Exception):
            raise InputError(f"The counts of {group!r} could not be read: {given}")
        if isinstance(given, CaseSeries) == (self.dates is not None):
            raise InputError(
                "Give counts either as a series from dj.read_cases, which has its own dates, or as "
                "numbers with `dates`: each period's first day, and then the day after the last."
            )
        if isinstance(given, CaseSeries):
            return _table(group, given.starts, given.ends, given.cases)
        dates = [self.dates] if np.ndim(self.dates) == 0 else self.dates  # type: ignore[arg-type]
        edges, cases = [day_span(date)[0] for date in dates], _numbers("Counts", group, given)  # type: ignore[union-attr, arg-type]
        if any(later <= day for day, later in itertools.pairwise(edges)):
            raise InputError("The `dates` of counts must increase. Sort them and drop repeats.")
        if cases.size != len(edges) - 1:
            raise InputError(
                f"{group!r} has {cases.size} counts, which need {cases.size + 1} `dates`, not "
                f"{len(edges)}: each period's first day, and then the day after the last."
            )
        return _table(group, edges[:-1], edges[1:], cases)


@dataclasses.dataclass(frozen=True, eq=False)
class Serosurvey:
    """A survey of who has ever been infected, for `fit` and `calibrate`. Its noise is binomial.

    Attributes:
        date: The day of the survey.
        positive: How many people tested positive, or a dict of that by stratum or group.
        tested: How many were tested, in the same form.
        groups: The strata that each key stands for, as in `Counts`.
        negative: The compartments that hold those with no antibodies, or their strata, such as
            "S[first]". By default, the people that no flow leads to from an infection.
        among: The compartments and derived groups that were sampled; by default all people.
        sensitivity: The share of those with antibodies who test positive.
        specificity: The share of those without who test negative.
    """

    date: DateLike
    _: dataclasses.KW_ONLY
    positive: int | Mapping[str, int]
    tested: int | Mapping[str, int]
    groups: Mapping[str, Group] | None = None
    negative: Names | None = None
    among: Names | None = None
    sensitivity: float = 1.0
    specificity: float = 1.0

    def __post_init__(self) -> None:
        for name in ("sensitivity", "specificity"):
            SHARE.checked(f"The {name}", as_scalar(name, getattr(self, name)))
        if self.sensitivity + self.specificity <= 1:
            raise InputError(
                "A test whose sensitivity and specificity sum to 1 or less is no better than "
                "chance. Give each as a share, such as 0.95."
            )
        self._rows()

    def _options(self) -> dict[str, object]:
        return _options(self, "date", "positive", "tested")

    def _rows(self) -> pd.DataFrame:
        positive, tested, day = (
            _by_group(self.positive),
            _by_group(self.tested),
            day_span(self.date),
        )
        if day[0] != day[1]:
            raise InputError(f"Give the survey's middle day, as 2014-10-15, not {self.date!r}.")
        if positive.keys() != tested.keys():
            raise InputError(
                f"`positive` is of {', '.join(positive)}, and `tested` of {', '.join(tested)}. "
                "Give both for the same groups."
            )
        parts = []
        for group in positive:
            found, size = (_numbers("Surveys", group, x[group]) for x in (positive, tested))
            pair = np.r_[found, size]
            if pair.size != 2 or (pair % 1).any() or not 0 <= pair[0] <= pair[1] > 0:
                raise InputError(
                    f"{group!r} has {positive[group]} positive of {tested[group]} tested. Give one "
                    "whole number of people for each, with some tested and no more positive."
                )
            parts.append(_table(group, [day[0]], [day[0] + DAY], found).assign(tested=size))
        return pd.concat(parts, ignore_index=True)


def _options(stream: Counts | Serosurvey, *data: str) -> dict[str, object]:
    def plain(value: object) -> object:
        if isinstance(value, Mapping):
            return {str(key): plain(part) for key, part in value.items()}
        return value if isinstance(value, str) or not np.iterable(value) else list(map(str, value))

    options = {name: plain(value) for name, value in vars(stream).items() if name not in data}
    return {"kind": type(stream).__name__, **options}


def _by_group(given: object) -> dict[str, object]:
    if isinstance(given, pd.DataFrame) or (
        isinstance(given, pd.Series)
        and given.index.inferred_type in ("string", "mixed", "categorical")
    ):
        given = dict(given.items())
    if not isinstance(given, Mapping):
        return {EVERYONE: given}
    if not given:
        raise InputError("A stream by stratum needs at least one stratum, and this dict is empty.")
    return {",".join(map(str, np.ravel(group))): values for group, values in given.items()}


def _numbers(kind: str, group: str, given: object) -> Float[np.ndarray, " row"]:
    try:
        numbers = np.atleast_1d(np.asarray(given, float))
    except (TypeError, ValueError):
        numbers = np.array([-1.0])
    if numbers.ndim > 1 or (numbers < 0).any() or np.isinf(numbers).any():
        raise InputError(
            f"{kind} take finite numbers that are not negative, and {group!r} has {given!r}. "
            "For several strata, give a dict by label."
        )
    return numbers


def _table(group: str, starts: ArrayLike, ends: ArrayLike, cases: ArrayLike) -> pd.DataFrame:
    days = {"date": starts, "end": ends}
    days = {name: np.asarray(values, "datetime64[s]") for name, values in days.items()}
    return pd.DataFrame({"group": group, **days, "cases": cases, "tested": np.nan})
