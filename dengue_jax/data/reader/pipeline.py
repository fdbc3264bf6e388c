"""The reader's steps, in order. A new layout is a small addition to one of them.

A step that removes rows says so to its `Notes`, and `ledger` checks that none went unrecorded.
"""

import dataclasses

import numpy as np

from dengue_jax.data.arrays import Rows
from dengue_jax.data.reader import ledger
from dengue_jax.data.reader.counting import selection, units
from dengue_jax.data.reader.counting.coarsening import add_up_days
from dengue_jax.data.reader.counting.cumulative import new_cases
from dengue_jax.data.reader.counting.finishing import to_series, used_rows
from dengue_jax.data.reader.counting.repeats import settle_repeats
from dengue_jax.data.reader.counting.summing import add_up
from dengue_jax.data.reader.grid import Grid
from dengue_jax.data.reader.meaning import nesting
from dengue_jax.data.reader.meaning.layout import Layout, survey
from dengue_jax.data.reader.notes import Notes, Removal
from dengue_jax.data.reader.options import Options
from dengue_jax.data.reader.shaping.joining import joined_table, rows_outside
from dengue_jax.data.reader.shaping.stacks import split_stacked
from dengue_jax.data.reader.timing import timeline
from dengue_jax.data.series import CaseSeries, LedgerLine
from dengue_jax.errors import InputError


def understand(grids: list[Grid], options: Options, notes: Notes) -> tuple[Layout, LedgerLine]:
    """The steps that are taken once for a file. The line is for the rows around its table."""
    while any(grid.outer for grid in grids):
        trial = _surveyed(grids, options, Notes(muted=True))
        if not (outer := nesting.counted_records(grids, trial, notes)):
            break
        grids = outer
    layout = _surveyed(grids, options, notes)
    outside = sum(rows_outside(grid, layout.table, notes) for grid in grids)
    reason = "titles, headers and footers"
    return layout, LedgerLine(fate="left out", reason=reason, rows=outside, cases=None)


def _surveyed(grids: list[Grid], options: Options, notes: Notes) -> Layout:
    try:
        tables = [table for grid in grids for table in split_stacked(grid, options)]
        return survey(joined_table(tables, options, notes), options, notes)
    except InputError as error:
        raise InputError(f"{grids[0].doubt} {error}".lstrip()) from None


def read_series(layout: Layout, rows: Rows, name: str, notes: Notes, longest: bool) -> CaseSeries:
    """The steps that are taken for each series, whose ledger then covers only `rows`.

    `longest` settles a mix of weeks and months.
    """
    timed = selection.timed_rows(layout, rows, notes)
    selection.one_disease(layout, timed, notes)
    entries = timeline.place(layout, timed, notes, longest)
    entries = sources = selection.in_window(layout, entries, notes)
    if not layout.options.count_rows:
        selection.check_values(layout, entries.row, notes)
        distinct = units.without_overlap(layout, entries, notes)
        entries, sources = settle_repeats(layout, distinct, notes)
        units.report_sum(layout, entries, notes)
    tally = add_up(layout, entries, notes)
    tally = new_cases(tally, layout.options, notes)
    tally = add_up_days(tally, layout.options, notes)
    series = to_series(layout, entries, tally, name, notes)

    kept = used_rows(layout, sources, tally, notes)
    used = ledger.line_for(layout, Removal("used", "in the series", kept))
    ledger.check_total(used, float(np.nansum(series.cases)))
    lines = ledger.merged([used, *ledger.reconcile(layout, rows, kept, notes)])
    return dataclasses.replace(series, notes=tuple(notes.lines), ledger=lines)
