"""Lists with one row for each patient. Only counts are kept, and no message shows a cell."""

import numpy as np

from dengue_jax.data.arrays import Floats, Integers
from dengue_jax.data.calendars import DAY
from dengue_jax.data.reader import vocabulary as v
from dengue_jax.data.reader.labels import is_value
from dengue_jax.data.reader.meaning.columns import as_whole, is_label, is_other, names_counts, rises
from dengue_jax.data.reader.meaning.stamps import Stamps
from dengue_jax.data.reader.notes import Notes, flag, quoted
from dengue_jax.data.reader.options import Options
from dengue_jax.data.reader.table import Table
from dengue_jax.data.reader.vocabulary import words
from dengue_jax.errors import InputError

_TRAITS = v.AGE | v.SEX
_PLAINLY_COUNTS = (v.AMOUNT | v.CASES) - v.DENGUE - v.PATIENT
_NOT_A_TRAIT = frozenset({"mean", "median", "average", "avg", "ratio", "rate", "percent", "pct"})


def may_be_patients(table: Table, options: Options) -> bool:
    """Whether the columns describe people. An evident list is refused, unless it is counted."""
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
    mistaken = counts and (counts in traits or is_label(table, counts))
    if mistaken or (not options.cases and (personal or not _plausible_counts(table, []))):
        raise refusal("Its columns describe people")
    return True


def screen(table: Table, stamps: Stamps, time: list[str], options: Options) -> bool:
    """Whether its shape shows a table to hold counts. If not, one of people is refused."""
    if table.measures or (_count_columns(table) and not options.count_rows):
        return False
    tallied = _tallied_column(table, stamps, time)
    if options.count_rows and tallied:
        raise InputError(
            f"The rows form a grid of periods and labels, with a number in {quoted(tallied)}"
            ", so the rows are not single patients. Leave out --count-rows, and name the column "
            "of counts with --cases. If they are patients after all, delete that column."
        )
    if table.private and not options.count_rows:
        if tallied:
            table.private = any(_is_personal(table, name, True) for name in table.names)
        elif not options.cases:
            raise refusal(
                "Its columns describe people", *_doubtful_columns(table, stamps, time)[:1]
            )
    return bool(tallied)


def refusal(evidence: str, plausible: str = "") -> InputError:
    """A column that might hold counts is offered first, and only on that condition."""
    if plausible:
        return InputError(
            f"The rows could be counts or single patients. {evidence}. If {quoted(plausible)} "
            f"holds numbers of cases, say so with {flag('cases', plausible)}. Only if each row is "
            "one patient, pass --count-rows."
        )
    return InputError(
        f"The table seems to have one row for each patient. {evidence}. Pass --count-rows to "
        "count the rows of each period; or, if a column does hold counts, name it with --cases."
    )


def one_each(table: Table, stamps: Stamps, time: list[str], notes: Notes) -> Floats:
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
    if doubtful := _count_columns(table) or _doubtful_columns(table, stamps, time):
        column = quoted(doubtful[0])
        notes.warn(f"If {column} holds counts, leave out --count-rows and name it with --cases.")
    elif is_balanced(stamps):
        notes.warn("Every period has as many rows as the next. Check that each is one patient.")
    return counts


def is_balanced(stamps: Stamps) -> bool:
    """Whether week after week, or month after month, has the same number of rows."""
    sizes = np.unique(stamps.of_row[stamps.timed], return_counts=True)[1]
    return len(sizes) >= 6 and sizes.min() == sizes.max() and _in_step(stamps, days=False)


def _numbers(table: Table, time: list[str]) -> list[str]:
    """The columns that measure something. A 1 in every row does not."""
    return [
        name
        for name in table.names
        if name not in time
        and table.is_numeric(name)
        and not is_label(table, name)
        and set(table.sample(name)) != {"1"}
        and not (len(table) >= 6 and rises(table, name) and len(table.sample(name)) <= 100)
    ]


def _plausible_counts(table: Table, time: list[str]) -> list[str]:
    """The columns of whole numbers that are not named as anything but counts."""
    return [
        name
        for name in _numbers(table, time)
        if not is_other(name)
        and not words(name) & (_TRAITS | v.RESULT)
        and np.mean([as_whole(text) >= 0 for text in table.sample(name)]) > 0.9
    ]


def _doubtful_columns(table: Table, stamps: Stamps, time: list[str]) -> list[str]:
    """Those that might be counts, unless names or exact ages show that the rows are people.

    They do not where every period has as many rows as the next, which patients hardly ever do.
    """
    people = any(
        (_is_trait(name) and words(name) & v.AGE and table.is_numeric(name))
        or _is_personal(table, name, True)
        for name in table.names
    )
    return [] if people and not is_balanced(stamps) else _plausible_counts(table, time)


def _tallied_column(table: Table, stamps: Stamps, time: list[str]) -> str | None:
    """A column of numbers, if the rows are the cells of a grid of periods and labels.

    Patients fall on such a grid at random: many to a cell, or leaving most cells empty.
    """
    numbers, rows = _numbers(table, time), np.flatnonzero(stamps.timed)
    named = [name for name in _count_columns(table) if name in numbers]
    plausible = _plausible_counts(table, time)
    if not numbers or len(rows) < 3:
        return None
    column = (named or plausible or numbers)[0]
    labels = [
        name
        for name in table.names
        if name not in (column, *time)
        and (name not in numbers or _is_trait(name))
        and not (table.is_numeric(name) and rises(table, name))
    ]
    label, stamp = table.group_codes(labels, rows), stamps.of_row[rows]
    kinds, periods = label.max() + 1, np.bincount(stamp)[np.unique(stamp)]
    cell = stamp * kinds + label
    cells = len(np.unique(cell))
    even = len(periods) > 2 and np.median(periods) == periods.max()
    if named and even:
        return column
    # The pairs of patients that would share a cell by chance. A sparse table of counts has none.
    expected = _pairs(stamp) * _pairs(label) / _pairs(np.zeros_like(stamp))
    if (named or plausible) and expected >= 8 and _pairs(cell) <= expected / 8:
        return column
    if 2 * kinds > len(rows) + 1 or not _in_step(stamps, days=len(rows) >= 14):
        return None
    full = cells >= 0.6 * kinds * len(periods)
    if not named and not plausible:
        return column if full and even and cells == len(rows) else None
    once = cells >= (0.8 if kinds > 1 else 0.5) * len(rows)  # Some periods are split in two rows.
    return column if full and (once or (even and len(periods) >= 6)) else None


def _pairs(group: Integers) -> float:
    """How many pairs of rows are in the same group."""
    sizes = np.unique(group, return_counts=True)[1].astype(float)
    return float((sizes * (sizes - 1)).sum() / 2)


def _in_step(stamps: Stamps, days: bool) -> bool:
    """Whether most of the times are weeks or months, or else `days`, that follow one another."""
    dates = np.unique(stamps.first[stamps.readable])
    if not np.isnat(dates).any():
        steps = np.diff(dates) / DAY
        regular = np.isin(steps, (7, 28, 29, 30, 31)) | ((steps == 1) & days)
    else:
        regular = np.diff(np.unique((stamps.week + stamps.month)[stamps.readable])) == 1
    return bool(regular.size and regular.mean() >= 0.75)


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
        text = not any(map(is_value, table.sample(column)))
        if not (beside_traits and text and len(table) >= 20):
            return False
    return not name & _NOT_A_TRAIT and len(table.distinct(column)) > 0.6 * len(table)


def _is_trait(column: str) -> bool:
    """Age or sex, but not a column of counts for one age, such as "age 5-14"."""
    name = words(column)
    return bool(name & _TRAITS) and not name & _NOT_A_TRAIT and not any(map(str.isdecimal, name))
