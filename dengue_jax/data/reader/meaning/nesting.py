"""Decides whether a row is a record of JSON, or an item of a list within one."""

import dataclasses

from dengue_jax.data.reader import vocabulary as v
from dengue_jax.data.reader.grid import Grid
from dengue_jax.data.reader.meaning.layout import Layout
from dengue_jax.data.reader.notes import Notes, flag, listing, quoted

_PEOPLE = v.PATIENT | v.CASES | {"patients", "pacientes"}


def counted_records(grids: list[Grid], layout: Layout, notes: Notes) -> list[Grid] | None:
    """The records without their lists, if it is they that are counted.

    A record's fields are copied to each item of its list, so its count would be multiplied.
    """
    outer = {name for grid in grids if grid.outer for name in _names(grid.outer)}
    inner = {name for grid in grids if grid.outer for name in _names(grid)}
    copied = {f"outer.{name}" if f"outer.{name}" in inner else name for name in outer}
    if not (lists := sorted(outer - inner)):
        return None
    if layout.options.count_rows:
        chosen = any(name in layout.options.sheet or v.words(name) & _PEOPLE for name in lists)
        if chosen or not copied.issuperset(layout.stamps.columns):
            notes.add(f"Each item of {listing(lists)} in the JSON is a row.")
            return None
        said = f"Each record counts once, whatever it has in {listing(lists)}."
        notes.warn(f"{said} If those are the patients, pass {flag('sheet', lists[0])}.")
    elif whole := [part.column for part in layout.count_parts if part.column in copied]:
        said = f"{quoted(whole[0])} is of a whole record, so {listing(lists)} in it was not read."
        notes.add(said)
    else:
        return None
    return [dataclasses.replace(g.outer or g, sheet=g.sheet, doubt=said) for g in grids]


def _names(grid: Grid) -> list[str]:
    return grid.cells.iloc[0].tolist()
