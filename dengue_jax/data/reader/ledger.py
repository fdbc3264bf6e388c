"""Checks that every row was used, filtered by the user, or left out for a stated reason."""

import dataclasses

import numpy as np

from dengue_jax.data.arrays import Rows
from dengue_jax.data.reader.meaning.layout import Layout
from dengue_jax.data.reader.notes import Notes, Removal
from dengue_jax.data.series import CaseSeries, LedgerLine
from dengue_jax.errors import ComputationError


def reconcile(layout: Layout, given: Rows, kept: Rows, notes: Notes) -> list[LedgerLine]:
    """The lines for the rows that `notes` removed, which with those `kept` must be all `given`."""
    accounted = np.concatenate([kept, *(removal.rows for removal in notes.removals)])
    if not np.array_equal(np.sort(accounted), np.sort(given)):
        raise _unbalanced(f"it was given {len(given):,} rows, and accounts for {len(accounted):,}")
    return [line_for(layout, removal) for removal in notes.removals]


def check_total(used: LedgerLine, total: float) -> None:
    """The series must hold the cases of the rows that were used, and no others."""
    if used["cases"] is not None and not np.isclose(used["cases"], total, rtol=1e-9):
        raise _unbalanced(
            f"its rows have {used['cases']:,.12g} cases, and its series {total:,.12g}"
        )


def line_for(layout: Layout, removal: Removal) -> LedgerLine:
    fate, reason, rows = removal
    # A sum of running totals would mean nothing.
    cases = None if layout.options.cumulative else float(np.nansum(layout.counts[rows]))
    return LedgerLine(fate=fate, reason=reason, rows=len(rows), cases=cases)


def without(whole: LedgerLine, part: LedgerLine) -> LedgerLine:
    cases = None if whole["cases"] is None else whole["cases"] - (part["cases"] or 0)
    return {**whole, "rows": whole["rows"] - part["rows"], "cases": cases}


def extended(series: CaseSeries, lines: list[LedgerLine]) -> CaseSeries:
    return dataclasses.replace(series, ledger=merged([*series.ledger, *lines]))


def merged(lines: list[LedgerLine]) -> tuple[LedgerLine, ...]:
    """One line for each fate and reason, with the rows used first and those left out last."""
    sums: dict[tuple[str, str], LedgerLine] = {}
    for line in lines:
        total = sums.setdefault((line["fate"], line["reason"]), {**line, "rows": 0, "cases": 0})
        total["rows"] += line["rows"]
        total["cases"] = None if line["cases"] is None else (total["cases"] or 0) + line["cases"]
    order = ("used", "filtered", "left out")
    filled = [line for line in sums.values() if line["rows"]]
    return tuple(sorted(filled, key=lambda line: order.index(line["fate"])))


def _unbalanced(detail: str) -> ComputationError:
    return ComputationError(
        f"The reader's ledger does not balance: {detail}. This is a fault in dengue-jax, not in "
        "the file. Please report it."
    )
