"""Lists with one row for each patient. Only counts are kept, and no message shows a cell."""

import numpy as np

from dengue_jax.data.arrays import Floats
from dengue_jax.data.calendars import DAY
from dengue_jax.data.reader import vocabulary as v
from dengue_jax.data.reader.labels import parse_in_any_order
from dengue_jax.data.reader.meaning.columns import is_label, names_counts, rises
from dengue_jax.data.reader.meaning.stamps import Stamps
from dengue_jax.data.reader.notes import Notes, quoted
from dengue_jax.data.reader.numerals import is_number
from dengue_jax.data.reader.options import Options
from dengue_jax.data.reader.table import Table
from dengue_jax.data.reader.vocabulary import words
from dengue_jax.errors import InputError

_TRAITS = v.AGE | v.SEX
_PLAINLY_COUNTS = (v.AMOUNT | v.CASES) - v.DENGUE - v.PATIENT
_NOT_A_TRAIT = frozenset({"mean", "median", "average", "avg", "ratio", "rate", "percent", "pct"})


def screen(table: Table, options: Options) -> bool:
    """Whether the rows may be patients. An evident list is refused unless it is to be counted."""
    if options.count_rows or table.measures:
        return options.count_rows
    selected = {table.lookup(n) for n in (*options.sum_over, *dict(options.conditions()))}
    traits = [name for name in table.names if _is_trait(name) and name not in selected]
    personal = any(_is_personal(table, name, bool(traits)) for name in table.names)
    named = _count_columns(table)
    # Beside names and ages, a column of only a few values is likelier a code than a count.
    if named and (not (personal and traits) or any(len(set(table.sample(n))) > 3 for n in named)):
        return personal
    if not personal and not traits:
        return False
    counts = table.lookup(options.cases) if options.cases else None
    if not options.cases or (counts and (counts in traits or is_label(table, counts))):
        raise refusal("Its columns describe people")
    return True


def refusal(evidence: str) -> InputError:
    return InputError(
        f"The table seems to have one row for each patient. {evidence}. Pass --count-rows to "
        "count the rows of each period; or, if a column does hold counts, name it with --cases."
    )


def one_each(table: Table, stamps: Stamps, notes: Notes) -> Floats:
    """A count of 1 for each patient, and NaN for a footer or a repeated header."""
    counts = np.ones(len(table))
    untimed = np.flatnonzero(~stamps.timed)
    own = [name for name in table.names if name != table.origin]
    filled = np.sum([~table.blank(name)[untimed] for name in own], axis=0)
    footer = (filled == 1) & table.test(own[0], lambda text: not text[:1].isdecimal(), untimed)
    footer &= len(own) > 2
    footer |= table.test(own[0], lambda text: text == own[0] or v.is_total(text), untimed)
    counts[untimed[footer]] = np.nan
    notes.add("Each row counts as one case, whatever else it says. --where keeps fewer.")
    _doubt_table_of_counts(table, stamps, notes)
    return counts


def _doubt_table_of_counts(table: Table, stamps: Stamps, notes: Notes) -> None:
    named, rows_each = _count_columns(table), np.bincount(stamps.of_row)[stamps.readable]
    even = len(rows_each) > 2 and np.median(rows_each) == rows_each.max()
    unnamed = _tallied_column(table, stamps)
    if even and (named or (unnamed and _in_step(stamps))):
        raise InputError(
            "Every period has as many rows as the next, so the rows are not single patients. "
            "Leave out --count-rows, and name the column of counts with --cases."
        )
    if named or (unnamed and len(table) >= 20 and not words(unnamed) & v.NOT_CASES):
        column = quoted(named[0] if named else unnamed)
        notes.warn(f"If {column} holds counts, leave out --count-rows and name it with --cases.")


def _tallied_column(table: Table, stamps: Stamps) -> str | None:
    """The only column of numbers, if no two rows have the same time and labels beside it."""
    others = [name for name in table.names if name not in stamps.columns]
    numbers = [name for name in others if table.is_numeric(name) and not is_label(table, name)]
    if len(numbers) != 1:
        return None
    rows = np.flatnonzero(stamps.timed)
    label = table.group_codes([name for name in others if name not in numbers], rows)
    recurring = 2 * label.max(initial=0) < len(rows)
    unique = len(np.unique(stamps.of_row[rows] * len(rows) + label)) == len(rows)
    return numbers[0] if recurring and unique else None


def _in_step(stamps: Stamps) -> bool:
    """Whether the times are weeks or months that follow one another, as patients' seldom do."""
    days = np.diff(np.sort(stamps.first[stamps.readable])) / DAY
    numbers = np.diff(np.unique((stamps.week + stamps.month)[stamps.readable]))
    return bool((numbers == 1).all() if numbers.size else np.isin(days, (7, 28, 29, 30, 31)).all())


def _count_columns(table: Table) -> list[str]:
    """Those named as counts, but for a serial number, a coded result or a 1 for every patient."""
    return [
        name
        for name in table.names
        if names_counts(name)
        and not is_label(table, name)
        and not (words(name) & v.RESULT and not words(name) & _PLAINLY_COUNTS)
        and not (words(name) <= {"n", "num", "number"} and len(table) >= 6 and rises(table, name))
        and (table.is_numeric(name) or not table.sample(name))
        and (set(table.sample(name)) != {"1"} or len(table) < 6)
    ]


def _is_personal(table: Table, column: str, beside_traits: bool) -> bool:
    """Whether the column identifies patients. The name of a place would come in every period."""
    name = words(column)
    if column == table.origin or len(table) < 3:
        return False
    named = name & v.PERSONAL or (name & v.NAME and name <= v.NAME | v.PATIENT | {"first", "last"})
    numbered = name & v.PATIENT and is_label(table, column)
    if not named and not numbered:
        text = not any(is_number(t) or parse_in_any_order(t) for t in table.sample(column))
        if not (beside_traits and text and len(table) >= 20):
            return False
    return not name & _NOT_A_TRAIT and len(table.distinct(column)) > 0.6 * len(table)


def _is_trait(column: str) -> bool:
    """Age or sex, but not a column of counts for one age, such as "age 5-14"."""
    name = words(column)
    return bool(name & _TRAITS) and not name & _NOT_A_TRAIT and not any(map(str.isdecimal, name))
