"""Rows of one period that share every label: duplicates, parts of one count, or a mixture."""

import numpy as np
import pandas as pd

from dengue_jax.data.arrays import Floats, Integers, Mask
from dengue_jax.data.reader.counting.mixtures import choose_among
from dengue_jax.data.reader.entries import Entries
from dengue_jax.data.reader.meaning import line_lists
from dengue_jax.data.reader.meaning.layout import Layout
from dengue_jax.data.reader.notes import Notes, counted, listing
from dengue_jax.data.reader.vocabulary import CODE, words
from dengue_jax.errors import InputError


def settle_repeats(layout: Layout, entries: Entries, notes: Notes) -> tuple[Entries, Entries]:
    """One entry for each period and unit, and the entries whose counts went into them."""
    key, _ = pd.factorize(entries.period * entries.units + entries.unit)
    original = np.unique(key, return_index=True)[1][key]
    repeat = original != np.arange(len(key))
    if not repeat.any():
        return entries, entries
    counts, earlier = entries.count, entries.count[original]
    conflict = (counts != earlier) & ~(np.isnan(counts) & np.isnan(earlier))
    options = layout.options
    columns = _telling_apart(layout, entries, original, conflict.any() or options.add_repeats)
    if (
        layout.guessed
        and not options.add_repeats
        and (columns or conflict.any())
        and not _is_grid(layout, entries, key, columns)
    ):
        evidence = "Periods come again and again, and no column is named as a count"
        raise line_lists.refusal(evidence, layout.count_parts[0].column)
    if columns:
        raise choose_among(layout, columns, entries.row, entries)

    i = (conflict if conflict.any() else repeat).argmax()
    first, again = (layout.describe(entries.row[j]) for j in (original[i], i))
    # Tables of several years, with nothing to date them, look like this.
    wholesale = bool(layout.stamps.given_years) and repeat.mean() >= 0.3
    doubt = "So many periods come twice that the rows may be of several years or places."
    if options.add_repeats:
        if wholesale:
            notes.warn(f"{doubt} They were added up, as --add-repeats asks.")
        if (totals := _unlabelled_totals(key, counts)).any():
            message = (
                f"Left out {counted(totals.sum(), 'row')} whose count is the sum of the others in "
                f"its period, first in {layout.describe(entries.row[totals][0])}."
            )
            notes.leave_out(entries.row[totals], "totals of other rows", message, doubtful=True)
        notes.add(f"Added {counted(repeat.sum(), 'repeated row')}, such as {again}, to the first.")
        added = entries.keep(~repeat)
        added.count = pd.Series(counts).mask(totals).groupby(key).sum(min_count=1).to_numpy()
        return added, entries.keep(~totals)
    add = "If each is a part of the period's count, pass --add-repeats."
    # The parts of a count are seldom equal, unless they are small.
    copies = repeat & ~conflict & (counts > 5)
    if copies.sum() >= 3 and 2 * copies.sum() > repeat.sum():
        add = "Most of the repeated rows are copies, which must not be added up."
    pair = entries.row[[original[i], i]]
    for column in [] if layout.table.private else layout.units:
        if len(spellings := layout.table.distinct(column, pair)) > 1:
            add = f"{listing(spellings)} were read as one name. If they are two, rename one."
    if conflict.any():
        values = [f"{x:.12g}".replace("nan", "none") for x in (earlier[i], counts[i])]
        values = ["one", "another"] if layout.table.private else values
        raise InputError(
            f"One period has conflicting counts: {values[0]} in {first} and {values[1]} in "
            f"{again}. {doubt if wholesale else add} If one is wrong, correct or delete it; if "
            "they are of different things, add a column that tells them apart."
        )
    # Where only periods with cases have rows, two reports of one case each look alike.
    if options.absent_is_zero or (len(counts) >= 6 and (counts == 1).all()):
        raise InputError(f"The count in {again} repeats {first}. {add} Otherwise delete it.")
    message = (
        f"Counted {counted(repeat.sum(), 'duplicate row')} only once: {again} repeats "
        f"{layout.table.locate(entries.row[original[i]])}. {add}"
    )
    notes.leave_out(entries.row[repeat], "duplicates of other rows", message, doubtful=True)
    return (entries.keep(~repeat),) * 2


def _unlabelled_totals(key: Integers, counts: Floats) -> Mask:
    """The largest row of each period, if it is nearly always the sum of two or more others."""
    counts = np.nan_to_num(counts)
    largest = pd.Series(counts).groupby(key).idxmax().to_numpy()
    halves = (2 * counts[largest] == np.bincount(key, counts)) & (counts[largest] > 0)
    several = np.bincount(key, counts > 0) > 2
    evident = (halves & several).sum() >= max(3, 0.9 * several.sum())
    evident &= counts[largest[halves]].sum() >= 30  # 1, 1 and 2 may come by chance.
    return np.isin(np.arange(len(key)), largest[halves & (np.bincount(key) > 2) & evident])


def _is_grid(layout: Layout, entries: Entries, key: Integers, columns: list[str]) -> bool:
    """Whether a few labels, which come again in other periods, tell every row apart."""
    label = layout.table.group_codes(columns, entries.row)
    return 2 * label.max() < len(key) and len(np.unique(key * len(key) + label)) == len(key)


def _telling_apart(
    layout: Layout, entries: Entries, original: Integers, numbers_too: bool
) -> list[str]:
    """The columns of labels in which repeated rows differ."""
    table = layout.table
    often = 3 * (original != np.arange(len(original))).sum() >= len(original) - 1
    texts, numbers = [], []
    for column in layout.other_labels:
        codes = table.group_codes([column], entries.row)
        if (codes == codes[original]).all():
            continue
        # A serial number differs everywhere, and a measurement nearly so: neither is a category.
        few = 2 * (codes.max() + 1) <= len(codes)
        if column == table.origin:
            # Sheets may share a period at the turn of the year, and a few repeats are just that.
            texts += [column] * bool(often)
        elif not table.is_numeric(column):
            if few or not layout.options.add_repeats or not words(column) & CODE:
                texts.append(column)
        elif few and often and numbers_too:
            numbers.append(column)
    return (texts or numbers)[:4]
