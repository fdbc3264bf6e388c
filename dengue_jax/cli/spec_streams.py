"""A spec's [streams.NAME] tables, read into `Counts` and `Serosurvey`s."""

import dataclasses
import datetime
import itertools
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dengue_jax import defaults
from dengue_jax.data import CaseSeries, read_cases, read_cases_by
from dengue_jax.data.calendars import DAY, day_span
from dengue_jax.data.reader.notes import quoted
from dengue_jax.data.reader.options import Options
from dengue_jax.data.tidy import TidyTable, counts_by_period
from dengue_jax.errors import InputError, unknown_name
from dengue_jax.inference import Counts, Serosurvey
from dengue_jax.model.definition import Model
from dengue_jax.records import Record
from dengue_jax.storage.specs import FLAG, NAMES, NUMBER, TABLE, TEXT, Expected, check_values

_DATE = Expected((str, int, datetime.date), "a date, as 2024-06-30")
_VALUES = Expected((int, float, list, dict), "numbers, or a table of them by group")
_ANY = Expected((str, int, float, list, dict, datetime.date), "as for `dj.read_cases`")
_KINDS = {
    "counts": {"observe": NAMES, "groups": TABLE, "reporting": NUMBER, "likelihood": TEXT},
    "serosurvey": {"groups": TABLE, "negative": NAMES, "among": NAMES}
    | {"sensitivity": NUMBER, "specificity": NUMBER},
}
_READER = {
    field.name: FLAG if field.type is bool else TEXT if field.type == str | None else _ANY
    for field in dataclasses.fields(Options)
} | {"population": Expected((str, int, float), "a number of people, or a column's name")}
_FLAGS_AS_KEYS = "In a spec, an option such as --date-order is the stream's key date_order."
_OPENING = ("where", "sheet", "encoding", "decimal")
_TIDY = {"table": TEXT, "by": NAMES} | {key: _READER[key] for key in _OPENING}
# The keys that say where the numbers are, by the kind of stream and the key that names its file.
_SOURCES: dict[tuple[str, str | None], dict[str, Expected]] = {
    ("counts", "file"): {"file": TEXT, "by": NAMES, **_READER},
    ("counts", "table"): _TIDY | {"date": TEXT, "end": TEXT, "cases": TEXT},
    ("counts", None): {"dates": Expected((list,), "a list of dates"), "cases": _VALUES},
    ("serosurvey", "table"): _TIDY | {"date": _DATE, "positive": TEXT, "tested": TEXT},
    ("serosurvey", None): {"date": _DATE, "positive": _VALUES, "tested": _VALUES},
}


class Streams(NamedTuple):
    """By name, with what was assumed in reading them and whom to credit."""

    by_name: dict[str, Counts | Serosurvey]
    notes: list[str]
    credits: list[str]


def read_streams(
    tables: Mapping[str, object], path: Path, model: Model, covariates: Sequence[str] = ()
) -> Streams:
    """Files are found from the folder of the spec at `path`.

    The `covariates` are read from the file of the leading stream.
    """
    if not tables:
        raise InputError(f"{path} has no streams. Add a table such as [streams.reports].")
    read = {name: _read(name, table, path) for name, table in tables.items()}
    if covariates:
        name = _leading(read, model)
        read[name] = _read(name, tables[name], path, covariates)
    names = [name for each in read.values() for name in each.by_name]
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"Two streams of {path} would be named {twice[0]}. Rename one.")
    notes = [f"In {name}: {note}" for name, each in read.items() for note in each.notes]
    return Streams(
        {name: stream for each in read.values() for name, stream in each.by_name.items()},
        notes + [_FLAGS_AS_KEYS] * any(" --" in note for note in notes),
        list(dict.fromkeys(credit for each in read.values() for credit in each.credits if credit)),
    )


def _leading(read: Mapping[str, Streams], model: Model) -> str:
    """The first of the finest series of new cases."""
    lengths = {}
    for name, each in read.items():
        stream = each.by_name.get(name)
        if not isinstance(stream, Counts) or stream.dates is not None:
            continue
        if not set(_listed(stream.observe or ())) & set(model.compartments):
            first, *_ = stream._series().values()
            lengths[name] = ("daily", "weekly", "monthly").index(first.frequency)
    if not lengths:
        raise InputError(
            "Covariates are columns of a daily, weekly or monthly series of new cases, and no "
            "stream has one as its `file`. Add one, or leave out the covariates."
        )
    return min(lengths, key=lengths.__getitem__)


def _read(name: str, table: object, path: Path, covariates: Sequence[str] = ()) -> Streams:
    place = f"[streams.{name}] of {path}"
    if not isinstance(table, dict):
        raise InputError(f"Give each stream a table of its own in {path}, as [streams.reports].")
    is_survey = table.keys() & {"positive", "tested"}
    kind = table.get("kind", "serosurvey" if is_survey else "counts")
    if kind not in list(_KINDS):
        raise unknown_name(f"`kind` in {place}:", kind, _KINDS)
    source = next((key for key in ("file", "table") if key in table), None)
    if table.keys() >= {"file", "table"}:
        raise InputError(f"{place} has both a `file` and a `table`. Keep one.")
    if (kind, source) not in _SOURCES:
        raise InputError(f"In {place}, `file` is for a series. Name a survey's file as `table`.")
    keys = {"kind": TEXT} | _SOURCES[kind, source] | _KINDS[kind]
    if source is None:  # So that a misspelt `file` is recognised.
        keys = {"file": TEXT, "table": TEXT} | keys
        if unknown := [key for key in table if key not in keys and key not in {"by", *_READER}]:
            raise unknown_name(f"key in {place}:", unknown[0], keys)
        if not table.keys() >= _SOURCES[kind, None].keys():
            inline = ", ".join(f"`{key}`" for key in _SOURCES[kind, None])
            raise InputError(f"{place} needs a `file`, a `table`, or all of {inline}.")
    check_values(table, place, keys)
    given = {key: x for key, x in table.items() if key in _SOURCES[kind, source]}
    options = {key: x for key, x in table.items() if key in _KINDS[kind]}
    try:
        if source == "file":
            return _from_series(name, path.parent, given, options, covariates)
        if source == "table":
            return _from_table(name, path.parent, kind, given, options)
        return Streams({name: _inline(kind, given, options)}, [], [])
    except InputError as error:
        hint = f" {_FLAGS_AS_KEYS}"
        hint += " --from and --to are start and end." * (
            "--from" in str(error) or "--to " in str(error)
        )
        raise InputError(f"In {place}: {error}{hint * (' --' in f' {error}')}") from None


def _inline(kind: str, given: Record, options: Record) -> Counts | Serosurvey:
    labels = given["cases" if kind == "counts" else "positive"]
    if isinstance(labels, dict):
        options = _with_groups(options, list(labels))
    return (Counts if kind == "counts" else Serosurvey)(**given, **options)


def _from_series(
    name: str, folder: Path, given: Record, options: Record, covariates: Sequence[str]
) -> Streams:
    file, by = given.pop("file"), _listed(given.pop("by", ()))
    is_built_in = file.lower() == defaults.DATA or file.lower().startswith("opendengue:")
    source = file if is_built_in else folder / Path(file).expanduser()
    given["covariates"] = list(dict.fromkeys([*_listed(given.get("covariates", ())), *covariates]))
    if not by:
        series = read_cases(source, **given)
        return Streams({name: Counts(series, **options)}, list(series.notes), [series.credit])
    groups = _series_by(source, by, given)
    counts = Counts(groups, **_with_groups(options, list(groups)))
    return Streams({name: counts}, _notes_of(groups, by), [x.credit for x in groups.values()])


def _series_by(source: Path | str, by: Sequence[str], options: Record) -> dict[str, CaseSeries]:
    """A series for each combination of labels in the columns `by`, which commas join."""
    column, *inner = by
    # Where there are inner columns, this reading only finds the labels.
    summed = {"sum_over": [*Options(**options).sum_over, *inner]} if inner else {}
    groups: dict[str, CaseSeries] = {}
    for label, series in read_cases_by(source, column, **options | summed).items():
        if inner:
            pairs = [x for x in Options(**options).conditions() if x[0].lower() != column.lower()]
            where = ["=".join(pair) for pair in (*pairs, (column, label))]
            within = _series_by(source, inner, options | {"where": where})
            groups |= {f"{label},{key}": each for key, each in within.items()}
        elif isinstance(series, InputError):
            raise InputError(f"The counts of {quoted(label)} cannot be read. {series}")
        else:
            groups[label] = series
    return groups


def _notes_of(groups: Mapping[str, CaseSeries], by: Sequence[str]) -> list[str]:
    """Each note once, with the groups that it is of unless it is of all."""
    whose: dict[str, list[str]] = {}
    splitting = tuple(f"kept the rows where {quoted(column)} is".lower() for column in by)
    for label, series in groups.items():
        for note in series.notes:
            whose.setdefault(note, []).append(label)
    return [
        note if len(labels) == len(groups) else f"{note} ({'; '.join(labels)})"
        for note, labels in whose.items()
        if len(labels) == len(groups) or not note.lower().startswith(splitting)
    ]


def _from_table(name: str, folder: Path, kind: str, given: Record, options: Record) -> Streams:
    opening = Options(**{key: given[key] for key in _OPENING if key in given})
    table = TidyTable(folder / Path(given["table"]).expanduser(), opening)
    by = _listed(given.get("by", ()))
    options = _with_groups(options, list(table.groups(by).unique()))
    if kind == "serosurvey":
        return Streams(_surveys(name, table, by, given, options), table.notes.lines, [])
    end = given.get("end", "end" if table.has("end") else None)
    columns = given.get("cases", "cases"), given.get("date", "date"), end
    counts, edges = counts_by_period(table, by, *columns)
    return Streams({name: Counts(counts, list(edges), **options)}, table.notes.lines, [])


def _surveys(
    name: str, table: TidyTable, by: Sequence[str], given: Record, options: Record
) -> dict[str, Counts | Serosurvey]:
    """One for each date in the table. If there are several, the date ends each one's name."""
    groups, date = table.groups(by), given.get("date", "date")
    positive, tested = (table.numbers(given.get(key, key)) for key in ("positive", "tested"))
    if isinstance(date, str) and not date[:4].isdecimal():
        days, ends = table.spans(date)
    else:
        first, last = day_span(date)
        days, ends = np.full(len(groups), first), np.full(len(groups), last + DAY)
    if (ends - days != DAY).any():
        raise InputError("Date a survey by its middle day, as 2014-10-15, not by a year or month.")
    table.check_distinct(groups, days)
    surveys: dict[str, Counts | Serosurvey] = {}
    for day in np.unique(days):
        rows, suffix = days == day, f"_{day}".replace("-", "_")
        numbers: Record = {
            key: dict(zip(groups[rows], x[rows].tolist(), strict=True))
            for key, x in (("positive", positive), ("tested", tested))
        }
        surveys[name + suffix * (not rows.all())] = Serosurvey(day, **numbers, **options)
    return surveys


def _with_groups(options: Record, keys: Sequence[str]) -> Record:
    """With a group for each key, such as "north,young", that has a group among its labels."""
    named, joined = options.get("groups", {}), {}
    for key in keys:
        parts = [part.strip() for part in key.split(",")]
        if key not in named and named.keys() & parts:
            each = itertools.product(*(_strata(named.get(part, part)) for part in parts))
            joined[key] = list(map(",".join, each))
    return options | {"groups": named | joined} if joined else options


def _strata(group: object) -> list[str]:
    if not isinstance(group, dict):
        return _listed(group)
    axes = ([f"{axis}={label}" for label in _listed(labels)] for axis, labels in group.items())
    return list(map(",".join, itertools.product(*axes)))


def _listed(given: object) -> list[str]:
    return list(map(str, given)) if isinstance(given, list | tuple) else [str(given)]
