"""Finds the year of rows that give only a week or a month, and their numbers within it."""

import re

import numpy as np
import pandas as pd

from dengue_jax.data.arrays import Integers
from dengue_jax.data.reader.grid import text_column
from dengue_jax.data.reader.labels import BUDDHIST_YEARS, common_era, year_limit, years_in
from dengue_jax.data.reader.notes import Notes, listing, quoted
from dengue_jax.data.reader.options import Options
from dengue_jax.data.reader.table import Table
from dengue_jax.data.reader.vocabulary import MONTH, SEASON, WEEK, YEAR, words
from dengue_jax.errors import InputError

_YEAR = re.compile(r"(?<!\d)(?<!:\d\d[.,])\d{4}")  # Not a fraction of a second.


def title_years(table: Table, options: Options, notes: Notes) -> list[int]:
    """The year of each part of the table, from its title or the user."""
    years = years_in(table.title)
    if len(years) > 1 and table.parts:
        return _year_of_each_part(table, notes)
    year = _only_year(table, years, options, notes)
    if years and (unnamed := [part for part in table.parts if not years_in(part.title)]):
        notes.warn(
            f"The table at {table.locate(unnamed[0].first_row)} names no year, and was dated "
            f"{year} like the others. If that is wrong, write its year above it."
        )
    return [year] * max(len(table.parts), 1)


def restart_each_year(table: Table, notes: Notes) -> None:
    """Renumber months or weeks that run on beside their years, as 1 to 36 do over three."""
    years = [name for name in table.names if words(name) & YEAR and table.is_numeric(name)]
    years = [name for name in years if not words(name) & (MONTH | WEEK)]
    for name in table.names if len(years) == 1 else ():
        if not words(name) & (MONTH | WEEK):
            continue
        lengths = (12,) if words(name) & MONTH else (52, 53)
        year, number = (_whole_numbers(table, column) for column in (years[0], name))
        both = (year > 0) & (number > 0)
        spans = pd.Series(number[both]).groupby(year[both]).agg(["min", "max"])
        low, high = spans["min"].to_numpy(), spans["max"].to_numpy()
        if len(spans) < 2 or high.max() <= lengths[-1] or (low[1:] <= high[:-1]).any():
            continue
        # How many periods came before each year: by the calendar, or else by the year before.
        elapsed = (spans.index - spans.index[0]).to_numpy()
        trials = [12 * elapsed] if lengths == (12,) else []
        unbroken = (low[1:] == high[:-1] + 1).all() and np.isin(np.diff(high)[:-1], lengths).all()
        if unbroken and elapsed[-1] == len(spans) - 1 and (trials or high[0] in lengths):
            trials.insert(0, np.r_[high[0] - 12 if trials else 0, high[:-1]])
        for before in trials:
            if (low > before).all() and (high - before <= lengths[-1]).all():
                texts = table.texts(name)[table.codes(name)]
                texts[both] = number[both] - before[np.searchsorted(spans.index, year[both])]
                table.replace(name, text_column(texts))
                notes.add(
                    f"{quoted(name)} runs on past New Year, and was counted afresh each year."
                )
                break


def _whole_numbers(table: Table, column: str) -> Integers:
    """Each row's number, as in 13 or "Month 13", or else 0."""

    def number(text: str) -> int:
        found = re.fullmatch(r"(\D*)(\d{1,4})(\.0*)?", text)
        return int(found[2]) if found and words(found[1]) <= MONTH | WEEK | {"m", "w", "ke"} else 0

    return np.array([*map(number, table.texts(column))])[table.codes(column)]


def note_era(column: str, texts: list[str], notes: Notes) -> None:
    written = {int(y) for text in texts for y in _YEAR.findall(text) if common_era(int(y))}
    if buddhist := written & set(BUDDHIST_YEARS):
        line = f"Years past 2500 in {quoted(column)} were read in the Buddhist era, 543 ahead."
        if buddhist == written:
            notes.add(line)
        else:
            notes.warn(f"{line} Its other years are not, so check for a slip.")


def _only_year(table: Table, years: list[int], options: Options, notes: Notes) -> int:
    named = " and ".join(map(str, years))
    unread = [name for name in table.names if words(name) & YEAR and words(name) <= YEAR | {"epi"}]
    for name in unread:
        # One year given for them all would add these years into one.
        numbers = [text for text in table.distinct(name) if text[:1].isdecimal()]
        if len(numbers) > 1 or (year_limit(numbers) and not options.year):
            raise InputError(
                f"{quoted(name)} does not hold years from 1900 to 2100{table.aside(*numbers[:3])}. "
                "Write each year in full, as in 2024."
            )
    seasons = [name for name in table.names if words(name) & SEASON]
    if seasons and not options.year and any(years_in(text) for text in table.sample(seasons[0])):
        raise InputError(
            f"A season in {quoted(seasons[0])} does not say which year each week or month is in. "
            "Add a column of years or of dates."
        )
    if options.year:
        if years and years != [options.year]:
            notes.warn(f"The rows were dated {options.year} as asked, but the title says {named}.")
        return options.year
    if len(years) == 1:
        notes.add(f"The year, {years[0]}, is from the title.")
        return years[0]
    if years:
        raise InputError(
            f"The weeks or months have no year, and the title names {named}. Add a column of "
            "years, or export a year at a time. Only if they are all of one year, give --year."
        )
    raise InputError(
        "The weeks or months have no year"
        + (f" ({listing(unread)} does not hold years from 1900 to 2100)" if unread else "")
        + ". If they all belong to one year, give it with --year."
    )


def _year_of_each_part(table: Table, notes: Notes) -> list[int]:
    """The year in the nearest line of each title, leaving out lines that all the titles share."""
    titles = [part.title.splitlines() for part in table.parts]
    shared = set(titles[0]).intersection(*titles) if len(set(map(tuple, titles))) > 1 else set()
    chosen = []
    for part, lines in zip(table.parts, titles, strict=True):
        single = [(line, years[0]) for line in lines if len(years := years_in(line)) == 1]
        own = [year for line, year in single if line not in shared] or [y for _, y in single]
        where = table.locate(part.first_row)
        if not own:
            raise InputError(
                f"The table at {where} does not say which year it is for. Write the year above it."
            )
        if len(set(own)) > 1:
            notes.warn(f"The table at {where} names several years, and was dated {own[-1]}.")
        chosen.append(own[-1])
    notes.add(f"Each table's year is from its title: {', '.join(map(str, dict.fromkeys(chosen)))}.")
    return chosen
