"""Makes the series from the counts, with its covariates and population."""

import numpy as np
import pandas as pd

from dengue_jax.data.arrays import Floats, Mask, Rows
from dengue_jax.data.completeness import unreported_end
from dengue_jax.data.reader.counting.coarsening import final_periods
from dengue_jax.data.reader.entries import Entries, Tally
from dengue_jax.data.reader.meaning.layout import Layout
from dengue_jax.data.reader.meaning.population import population_behind
from dengue_jax.data.reader.notes import Notes, counted
from dengue_jax.data.series import CaseSeries
from dengue_jax.errors import InputError


def to_series(
    layout: Layout, entries: Entries, tally: Tally, name: str, notes: Notes
) -> CaseSeries:
    options, calendar = layout.options, tally.calendar
    _, period = final_periods(options, entries.calendar, entries.period)
    covariates = {
        key: pd.Series(values.of_row[entries.row])
        .groupby(period)
        .mean()
        .reindex(tally.period)
        .to_numpy()
        for key, values in layout.covariates.items()
    }
    if covariates and (entries.units > 1 or calendar is not entries.calendar):
        notes.add("Covariates are plain averages of the rows that were added up.")
    span = _span(tally, options.wants(calendar, tally.period), covariates, notes)
    population = population_behind(
        layout.population, entries.row, entries.period, layout.places, options, notes
    )
    if population is not None and np.nanmax(tally.cases[span]) > population:
        notes.warn(f"A count is larger than the population, {population:,.0f}. Check both.")
    series = CaseSeries(
        starts=calendar.start(tally.period[span]),
        ends=calendar.start(tally.period[span] + 1),
        cases=tally.cases[span],
        frequency=calendar.frequency,
        population=population,
        name=name,
        covariates={key: values[span] for key, values in covariates.items()},
    )
    cut_short = tally.cut_short and span.stop == len(tally.period)
    if doubt := unreported_end(series, cut_short, np.datetime64("today")):
        notes.warn(doubt)
    return series


def used_rows(layout: Layout, entries: Entries, tally: Tally, notes: Notes) -> Rows:
    """The rows whose counts are in the series. A running total is used by those after it too."""
    _, period = final_periods(layout.options, entries.calendar, entries.period)
    empty = np.isnan(entries.count)
    lost = ~empty & np.isnan(tally.cases[period - tally.period[0]])
    lost &= not layout.options.cumulative
    notes.leave_out(entries.row[empty], "no count")
    notes.leave_out(entries.row[lost], "counts for only a part of their period")
    return entries.row[~empty & ~lost]


def _span(tally: Tally, wanted: Mask, covariates: dict[str, Floats], notes: Notes) -> slice:
    """From the first wanted period that has any value to the last."""
    if np.isnan(tally.cases[wanted]).all():
        raise InputError("None of the chosen periods has a count. Choose more of them.")
    filled = np.flatnonzero(wanted & ~np.isnan([tally.cases, *covariates.values()]).all(axis=0))
    span = slice(filled[0], filled[-1] + 1)
    starts = tally.calendar.start(tally.period[span])
    if empty := wanted.sum() - len(starts):
        notes.add(f"Left out {counted(empty, 'period')} with no count at the start or the end.")
    if (gaps := starts[np.isnan(tally.cases[span])]).size:
        shown = ", ".join(map(str, gaps[:5])) + (", ..." if len(gaps) > 5 else "")
        notes.add(f"{counted(len(gaps), 'period')} with no count: missing, not zero ({shown}).")
        if len(gaps) > max(6, len(starts) / 2):
            notes.warn(
                f"{len(gaps):,} of the {len(starts):,} {tally.calendar.frequency} periods from "
                f"{starts[0]} to {starts[-1]} have no count. Check that the dates were read as "
                "meant."
            )
    return span
