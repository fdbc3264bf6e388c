"""Populations from a table of their own, and one to assume where there is none."""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np

from dengue_jax.data.reader import vocabulary as v
from dengue_jax.data.reader.grid import Grid
from dengue_jax.data.reader.notes import Notes, counted, listing, quoted
from dengue_jax.data.reader.numerals import is_number, parse_numbers
from dengue_jax.data.reader.table import label_key, near_twin
from dengue_jax.data.series import CaseSeries
from dengue_jax.errors import InputError, warn

# Jakarta's reports for each person and year, and the most that one period is taken to hold.
_USUAL_INCIDENCE, _HIGHEST_SHARE = 0.0014, 0.005
_FEWEST_PEOPLE = 10_000
_WAY_OUT = "Give a table with a row for each place: its name, and a column called population."

Places = dict[str, CaseSeries | InputError]


def with_populations(places: Places, grids: Sequence[Grid]) -> Places:
    """The names are the column, on any sheet, that holds the most of the `places`."""
    keys = set(map(label_key, places))
    columns = [(grid, grid.cells[name].tolist()) for grid in grids for name in grid.cells]
    grid, labels = max(columns, key=lambda each: len(keys & set(map(label_key, each[1]))))
    rows = [row for row, label in enumerate(labels) if label_key(label) in keys]
    if not rows:
        raise InputError(
            f"The table of populations names none of the places, such as "
            f"{quoted(next(iter(places)))}. {_WAY_OUT}"
        )
    people: dict[str, float] = {}
    for row, number in zip(rows, _numbers(grid, labels, rows), strict=True):
        if number >= 1 and people.setdefault(label_key(labels[row]), number) != number:
            raise InputError(f"{quoted(labels[row])} has two populations. {_WAY_OUT}")
    spare = [label for label in labels if label_key(label) not in keys]
    if lacking := [name for name in places if label_key(name) not in people]:
        twin = near_twin(lacking[0], spare)
        warn(
            f"The table of populations has none for {len(lacking)} of the places, such as "
            f"{quoted(lacking[0])}{f' (it has {quoted(twin)})' if twin else ''}."
        )
    note = "The population is from the table of populations."
    if unused := [label for label in labels[rows[0] :] if label_key(label) not in keys]:
        note += f" It also has {counted(len(unused), 'row')} for no place that was read"
        note += f" ({listing(unused, 4)})."
    return {
        name: _given(series, people.get(label_key(name)), note) for name, series in places.items()
    }


def _numbers(grid: Grid, labels: list[str], rows: list[int]) -> list[float]:
    columns = [cells for name in grid.cells if (cells := grid.cells[name].tolist()) != labels]
    columns = [cells for cells in columns if np.mean([is_number(cells[i]) for i in rows]) > 0.5]
    headed = [(" ".join(cells[: rows[0]]).strip(), cells) for cells in columns]
    named = [each for each in headed if v.words(each[0]) & v.POPULATION]
    if len(chosen := named or headed) != 1:
        found = f"several ({', '.join(quoted(title) for title, _ in chosen)})" if chosen else "no"
        raise InputError(f"The table of populations has {found} columns of numbers. {_WAY_OUT}")
    title, cells = chosen[0]
    texts = [cells[row] for row in rows]
    return parse_numbers(texts, title, "population", None, grid.delimiter, Notes()).tolist()


def _given(
    series: CaseSeries | InputError, people: float | None, note: str
) -> CaseSeries | InputError:
    if isinstance(series, InputError) or people is None:
        return series
    return dataclasses.replace(series, population=people, notes=(*series.notes, note))


def assuming_population(series: CaseSeries) -> CaseSeries:
    """The series as it is, or with a population that would make its counts unremarkable."""
    if series.population is not None:
        return series
    counts, years = series.cases[series.observed], np.diff(series.edges("year"))[series.observed]
    people = max(
        counts.sum() / years.sum() / _USUAL_INCIDENCE, counts.max() / _HIGHEST_SHARE, _FEWEST_PEOPLE
    )
    return dataclasses.replace(series, population=float(f"{people:.2g}"))


def assumption(populations: Mapping[str, float | None]) -> str:
    """What to tell the user of those that were assumed."""
    (name, people), others = next(iter(populations.items())), len(populations) - 1
    return (
        f"No population was given for {quoted(name)}{f' and {others} more' * bool(others)}, so "
        f"{people:,.0f} people were assumed{' for it' * bool(others)}, as if about "
        f"{_USUAL_INCIDENCE:.2%} were reported a year. That matters little to the cases, but r0 "
        "and the reporting fraction rest on it. Give it with --population."
    )
