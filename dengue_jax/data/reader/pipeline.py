"""The reader's steps, in order. A new layout is a small addition to one of them."""

from dengue_jax.data.arrays import Rows
from dengue_jax.data.reader.counting import selection, units
from dengue_jax.data.reader.counting.coarsening import add_up_days
from dengue_jax.data.reader.counting.cumulative import new_cases
from dengue_jax.data.reader.counting.finishing import to_series
from dengue_jax.data.reader.counting.repeats import settle_repeats
from dengue_jax.data.reader.counting.summing import add_up
from dengue_jax.data.reader.grid import Grid
from dengue_jax.data.reader.meaning.layout import Layout, survey
from dengue_jax.data.reader.notes import Notes
from dengue_jax.data.reader.options import Options
from dengue_jax.data.reader.shaping.joining import joined_table
from dengue_jax.data.reader.shaping.stacks import split_stacked
from dengue_jax.data.reader.timing import timeline
from dengue_jax.data.series import CaseSeries
from dengue_jax.errors import InputError


def understand(grids: list[Grid], options: Options, notes: Notes) -> Layout:
    """The steps that are taken once for a file."""
    try:
        tables = [table for grid in grids for table in split_stacked(grid, options)]
        return survey(joined_table(tables, options, notes), options, notes)
    except InputError as error:
        raise InputError(f"{grids[0].doubt} {error}".lstrip()) from None


def read_series(
    layout: Layout, rows: Rows, name: str, notes: Notes, longest: bool = False
) -> CaseSeries:
    """The steps that are taken for each series. `longest` settles a mix of weeks and months."""
    rows = selection.timed_rows(layout, rows, notes)
    selection.one_disease(layout, rows, notes)
    entries = timeline.place(layout, rows, notes, longest)
    entries = selection.in_window(layout, entries)
    if not layout.options.count_rows:
        selection.check_values(layout, entries.row, notes)
        entries = units.without_overlap(layout, entries, notes)
        entries = settle_repeats(layout, entries, notes)
        units.report_sum(layout, entries, notes)
    tally = add_up(layout, entries, notes)
    tally = new_cases(tally, layout.options, notes)
    tally = add_up_days(tally, layout.options, notes)
    return to_series(layout, entries, tally, name, notes)
