"""Faults of a whole table, which no choice of rows could be trusted to avoid."""

import numpy as np
import pandas as pd

from dengue_jax.data.arrays import Floats
from dengue_jax.data.reader.labels import years_in
from dengue_jax.data.reader.meaning.stamps import Stamps
from dengue_jax.data.reader.notes import Notes, counted, quoted
from dengue_jax.data.reader.numerals import is_number
from dengue_jax.data.reader.table import SPILT, UNEVEN, Table
from dengue_jax.errors import InputError


def check_rows(table: Table, stamps: Stamps, counts: Floats, notes: Notes) -> None:
    """Look for damage anywhere among the data, since it can hide a row from any filter."""
    timed = np.flatnonzero(stamps.timed)
    if not timed.size:
        return
    rows = np.arange(timed[0], timed[-1] + 1)
    if (spilt := rows[table.damage[rows] == SPILT]).size:
        raise InputError(
            f"R{table.locate(spilt[0])[1:]} has more cells than the header. Put quotation marks "
            f"around any value that holds {table.delimiter!r}, or give the extra column a name."
        )
    if (uneven := rows[(table.damage[rows] == UNEVEN) & ~np.isnan(counts[rows])]).size:
        notes.warn(
            f"The number of cells differs from the header's in "
            f"{counted(table.cells.index[uneven].nunique(), 'row')}, first in "
            f"{table.locate(uneven[0])}. Check that its values are in the right columns."
        )
    if stamps.given_years:
        last_count = np.flatnonzero(~np.isnan(counts)).max(initial=0)
        between = np.flatnonzero(np.isnan(counts[:last_count]))

        def names_another_year(text: str) -> bool:
            return not is_number(text) and bool(set(years_in(text)) - set(stamps.given_years))

        for name in table.names[:2]:
            if (titles := between[table.test(name, names_another_year, between)]).size:
                raise InputError(
                    f"The text in {table.locate(titles[0])} seems to begin another year's table. "
                    "Repeat the header below it, or make one table with a column for the year."
                )


def check_parts(table: Table, used: list[str], notes: Notes) -> None:
    for name in used:
        if lacking := [p for p in table.parts if name not in {*p.columns, table.origin}]:
            notes.warn(
                f"There is no column {quoted(name)} in {counted(len(lacking), 'table')}, first in "
                f"the one at {table.locate(lacking[0].first_row)}. If it has another name there, "
                "rename it, or those counts are lost."
            )


def refuse_yearly_totals(table: Table, stamps: Stamps, counts: Floats, places: list[str]) -> None:
    """One week or month a year is the one up to which that year's cases were added."""
    numbers = stamps.week + stamps.month
    rows = np.flatnonzero((numbers > 0)[stamps.of_row] & ~np.isnan(counts))
    if not rows.size:
        return
    stamp, unit = stamps.of_row[rows], "week" if stamps.week.any() else "month"
    frame = pd.DataFrame({"place": table.group_codes(places, rows), "stamp": stamp})
    frame = frame.drop_duplicates()
    frame["year"], frame["number"] = stamps.year[frame["stamp"]], numbers[frame["stamp"]]
    if frame.duplicated(["place", "year"]).mean() > 0.05:
        return
    frame["time"] = frame["year"] + frame["number"] / (52 if unit == "week" else 12)
    steps = frame.sort_values("time").groupby("place")["time"].diff().dropna()
    # With one year only, the sign is that the places have reported up to different weeks.
    snapshot = steps.empty and len(frame) >= 5 and frame["number"].nunique() > 1
    if (len(steps) and steps.median() > 0.5) or (
        snapshot and unit == "week" and counts[rows].max() > 20
    ):
        raise InputError(
            f"There is only one {unit} for each year{' and place' * bool(places)}, so the counts "
            f"seem to be year-to-date totals up to that {unit}, not the cases of single {unit}s. "
            f"Annual counts are too coarse to fit. Export the counts of every {unit} instead."
        )
