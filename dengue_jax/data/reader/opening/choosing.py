"""Which sheets of a workbook, or files of an archive, `--sheet` asks for."""

from collections.abc import Callable, Sequence
from fnmatch import fnmatchcase

from dengue_jax.data.reader.labels import years_in
from dengue_jax.data.reader.notes import flag, listing, quoted
from dengue_jax.data.reader.vocabulary import fold
from dengue_jax.errors import InputError


def matching(names: Sequence[str], wanted: str, is_table: Callable[[str], bool]) -> list[str]:
    """The name asked for, or the tables that fit a pattern such as "Year *"."""
    exact = [name for name in names if fold(name) == fold(wanted)]
    return exact[:1] or [n for n in names if fnmatchcase(fold(n), fold(wanted)) and is_table(n)]


def choose(
    names: Sequence[str], wanted: Sequence[str], is_table: Callable[[str], bool], holder: str
) -> list[str]:
    """What `wanted` names or, if it is empty, the only table."""
    if not wanted:
        tables = [name for name in names if is_table(name)] or [names[0]]
        if len(tables) > 1:
            raise InputError(
                f"The {holder} has several tables: {listing(tables, 30)}. {_advice(tables)}"
            )
        return tables
    chosen: list[str] = []
    for each in wanted:
        if not (found := matching(names, each, is_table)):
            raise InputError(
                f"The {holder} has no table {quoted(each)}. Give --sheet one of "
                f"{listing(names, 30)}."
            )
        chosen += found
    return list(dict.fromkeys(chosen))


def _advice(tables: list[str]) -> str:
    years = [years_in(name) for name in tables]
    if all(len(own) == 1 and years.count(own) == 1 for own in years):
        return f"Join them with --sheet '*', or read one, as in {flag('sheet', tables[0])}."
    return "Name one with --sheet. To join several, repeat it, or write * for any characters."
