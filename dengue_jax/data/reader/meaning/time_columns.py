"""Decides which columns say when each row's cases occurred."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from dengue_jax.data.reader import vocabulary as v
from dengue_jax.data.reader.labels import (
    Label,
    parse_bare_number,
    parse_in_any_order,
    year_limit,
    years_in,
)
from dengue_jax.data.reader.notes import flag, listing, quoted
from dengue_jax.data.reader.options import Options
from dengue_jax.data.reader.table import Table
from dengue_jax.data.reader.vocabulary import words
from dengue_jax.errors import InputError

_NUMBERED = ("week", "month", "period")
_NOT_TIME = v.CASES | v.NOT_CASES | v.CUMULATIVE


@dataclass
class TimeColumns:
    """Roles are "date", "end", "year", "month", "week", "day" and "period" (a week or a month)."""

    main: dict[str, str]  # By role, the columns that place each row.
    check: dict[str, str]  # Labels beside the dates, or dates beside the labels, to compare.
    every: list[str]


def find_time_columns(table: Table, options: Options) -> TimeColumns:
    counts = table.lookup(options.cases) if options.cases else None
    candidates = [name for name in table.names if name not in (counts, *table.measures)]
    flagged = [words(name) - {"flag"} for name in table.names if "flag" in words(name)]
    candidates = [name for name in candidates if words(name) not in flagged]  # "Current week"
    roles = {name: role for name in candidates if (role := _role(table, name, False))}
    # Mar and Mayo are places too.
    roles = {n: r for n, r in roles.items() if words(n) & v.TIME or not words(n) & v.PLACE} or roles
    chosen = _chosen(table, options.date) if options.date is not None else {}
    if not roles and not chosen and candidates and (role := _role(table, candidates[0], True)):
        # Unnamed 202301 or 20230101 is evident enough when nothing else gives the time.
        long_enough = all(len(text) >= 6 for text in table.sample(candidates[0])[:5])
        roles = {candidates[0]: role} if long_enough else {}
    every = list(roles | chosen)
    roles = {n: r for n, r in roles.items() if not words(n) & (v.BOOKKEEPING | v.PERSONAL)}
    if options.count_rows:  # A date that few patients have, such as of death, places few of them.
        filled = {name: (~table.blank(name)).mean() for name in roles}
        roles = {n: r for n, r in roles.items() if 2 * filled[n] >= max(filled.values())}
    if len(roles) > 1 and table.origin and roles.get(table.origin) in ("date", *_NUMBERED):
        roles = {
            n: r for n, r in roles.items() if n != table.origin or set(roles.values()) == {r, "day"}
        }
    roles |= chosen

    def having(*wanted: str) -> list[str]:
        among = [name for name, role in roles.items() if role in wanted]
        return [name for name in among if name in chosen] or among

    if having("date") and (not chosen or "date" in chosen.values()):
        dates = [name for name, role in roles.items() if role == "date"]
        if options.count_rows:
            return TimeColumns({"date": _only(table, having("date"))}, {}, every)
        main = _dates(table, having("date"), dates)
        unit = next((role for role in _NUMBERED if having(role)), None)
        check = {role: _best(having(role))[0] for role in (unit, "year") if role and having(role)}
        return TimeColumns(main, check if unit else {}, every)

    if having("day") and having("month") and (not chosen or "day" in chosen.values()):
        needed = ["month", "day"]
    else:
        units = [role for role in _NUMBERED if having(role)]
        if options.count_rows and options.frequency == "monthly" and "month" in units:
            units.insert(0, "month")
        needed = ([role for role in units if role in chosen.values()] or units)[:1]
    if not needed:
        raise _nothing_found(table, roles)
    main = {role: _only(table, _best(having(role))) for role in needed}
    labels = [parse_cell(text, needed[0]) for text in table.sample(main[needed[0]])]
    if having("year") and not all(label.year for label in labels if label):
        main = {"year": _only(table, _best(having("year"))), **main}
    if needed == ["week"] and words(main["week"]) & v.SEASON:
        raise InputError(
            f"{quoted(main['week'])} counts from the start of a season, whose date is not "
            "known. Add a column of dates, or name one with --date."
        )
    if needed == ["week"] and having("month"):
        _refuse_weeks_of_month(table, main["week"], having("month")[0], labels)
    dates = [name for name in having("date") if not options.count_rows]
    return TimeColumns(main, {"date": dates[0]} if dates else {}, every)


def parse_cell(text: str, role: str) -> Label | None:
    return parse_bare_number(text, role) or (None if role == "year" else parse_in_any_order(text))


def _chosen(table: Table, date: str) -> dict[str, str]:
    parts = [date] if table.lookup(date) else str(date).split(",")
    chosen = {}
    for part in parts:
        name = table.find(part.strip(), "--date")
        role = _role(table, name, True)
        if role is None:
            raise InputError(
                f"The cells of {quoted(name)}{table.aside(*table.sample(name)[:3])} are not dates, "
                f"weeks or months.{year_limit(table.sample(name))} Write them as 2024-01-31, "
                "2024-W05 or 2024-01, or name another column with --date."
            )
        chosen[name] = role
    return chosen


def _role(table: Table, column: str, trusted: bool) -> str | None:
    """What the column holds. Bare numbers count only if its name, or the user, vouches for them."""
    sample = [text for text in table.sample(column) if not v.is_total(text)]
    name = words(column)
    named = [
        role
        for role, known in (("year", v.YEAR), ("week", v.WEEK), ("month", v.MONTH), ("day", v.DAY))
        if name & known
    ]
    if name & v.DAY and name & (v.WEEK | v.YEAR) and table.is_numeric(column):
        return None  # The day of the week or of the year.
    attempts = [""]
    if trusted or (name & v.TIME and not name & _NOT_TIME):
        attempts += named + (["year", "period"] if trusted or name & v.DATE else [])
    elif name and name <= v.START | v.END:
        attempts.append("date")
    # Footnotes under a short table may outnumber its rows, and have no count beside them.
    enough = max(1, sum(len(text) <= 30 for text in sample) / 2)
    for attempt in attempts:
        parsed = (
            parse_bare_number(t, attempt) if attempt else parse_in_any_order(t) for t in sample
        )
        kinds = Counter(_kind(label, named) for label in parsed if label)
        if kinds.total() >= enough:
            return kinds.most_common(1)[0][0]
    return None


def _kind(label: Label, named: list[str]) -> str:
    if label.first:
        return "date"
    if label.number:
        units = [role for role in named if role in ("week", "month")]
        return units[0] if len(units) == 1 else "period"
    return "week" if label.week else "month" if label.month else "day" if label.day else "year"


def _dates(table: Table, wanted: list[str], dates: list[str]) -> dict[str, str]:
    ends = [name for name in dates if words(name) & v.END and not words(name) & v.START]
    starts = [name for name in wanted if name not in ends]
    if not starts:
        return {"date": _only(table, wanted)}
    start = _only(table, [name for name in starts if words(name) & (v.TIME | v.START)] or starts)
    ends = [name for name in ends if name in wanted] or ends
    return {"date": start, "end": ends[0]} if len(ends) == 1 else {"date": start}


def _best(columns: list[str]) -> list[str]:
    """Beside a calendar year, the epidemiological one is the one that goes with week numbers."""
    return [name for name in columns if words(name) & (v.EPIDEMIOLOGICAL | v.ISO)] or columns


def _only(table: Table, columns: list[str]) -> str:
    def meaning(column: str) -> np.ndarray:
        labels = [hash(parse_cell(text, "period") or text) for text in table.texts(column)]
        return np.array(labels)[table.codes(column)]

    if any((meaning(other) != meaning(columns[0])).any() for other in columns[1:]):
        onset = [name for name in columns if words(name) & v.ONSET]
        raise InputError(
            f"Several columns could give the time: {listing(columns)}. Choose with --date, as in "
            f"{flag('date', (onset or columns)[0])}. Name a year and a week or month as YEAR,WEEK."
        )
    return columns[0]


def _nothing_found(table: Table, roles: dict[str, str]) -> InputError:
    dated = [name for name in table.names if words(name) & v.TIME or not table.is_numeric(name)]
    if limit := year_limit(text for name in dated for text in table.sample(name)[:3]):
        return InputError(f"The dates are out of range.{limit} Correct them.")
    if "year" in roles.values() or len(years_in(" ".join(table.names))) > 1:
        return InputError(
            "The table gives years but no months, weeks or dates that can be read. Annual counts "
            f"are too coarse to fit. If one of {listing(table.names)} is finer, "
            "name it with --date."
        )
    return InputError(
        f"Found no dates, weeks or months in the columns {listing(table.names, 30)}. Name the "
        "column with --date, and write its cells as 2024-01-31, 2024-W05 or 2024-01."
    )


def _refuse_weeks_of_month(table: Table, week: str, month: str, labels: list[Label | None]) -> None:
    largest = max((label.week or label.number for label in labels if label), default=0)
    later = [parse_cell(text, "month") for text in table.sample(month)]
    if largest <= 6 and any(label and (label.month or label.number) > 2 for label in later):
        raise InputError(
            f"{quoted(week)} counts weeks within each month, which have no fixed dates. Add them "
            f"up into months with {flag('date', month)} {flag('sum-over', week)}."
        )
