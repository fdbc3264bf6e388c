"""Reads one cell that names a day, a week, a month or a range of days."""

import datetime
import re
from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

from dengue_jax.data.calendars import WEEKDAYS
from dengue_jax.data.reader import vocabulary
from dengue_jax.data.reader.numerals import is_number, parse_number
from dengue_jax.data.reader.options import YEARS
from dengue_jax.data.reader.vocabulary import MONTH_NUMBERS, fold, in_english

ORDERS = ("dmy", "mdy", "ymd")
BUDDHIST_YEARS = range(2510, 2601)
_BUDDHIST_ERA = 543

_CLOCK = re.compile(r"[t, ]+\d{1,2}:\d\d(:\d\d([.,]\d+)?)? ?([ap]\.? ?m\.?)? ?(z|utc|[+-][\d:]+)?")
_WEEKDAY = re.compile(
    r"^((mon|tues?|wed(nes)?|thu(rs)?|fri|sat(ur)?|sun)(day)?\b,?|senin,?|selasa,?|rabu,?|kamis,?"
    r"|jum'?at,?|sabtu,?|(minggu|domingo|segunda-feira|lunes|sabado),) "
)
_NUMERIC_DATE = re.compile(r"(\d{1,4}) ?([-/. ]) ?(\d{1,2}) ?\2 ?(\d{1,4})\.?")
_CHINESE_DATE = re.compile(r"(\d{4})年(\d+)月(\d+)日")
_RANGE_MARK = re.compile(r" (?:to|a|al|ate|s/d|s\.d\.?|sd|sampai|hingga) |--|[-/–—_]")
_FOUR_DIGITS = re.compile(r"(?<!\d)\d{4}(?!\d)")
_TOKENS = re.compile(r"[a-z]+|\d+")
_DHIS2_WEEK = re.compile(r"(\d{4})(|tue|wed|thu|fri|sat|sun)w(\d\d?)")
_DHIS2_MONTHS = re.compile(r"(\d{4})(?:(\d\d)|q([1-4]))?")
_FILLERS = vocabulary.YEAR | vocabulary.EPIDEMIOLOGICAL - vocabulary.WEEK
_FILLERS |= {"de", "del", "of", "st", "nd", "rd", "th", "ke", "iso"}
_WEEK_MARKS = vocabulary.WEEK | {"w", "s", "sunw"}


class Label(NamedTuple):
    """What a cell says about time. Zero or None is "not said"."""

    year: int = 0
    month: int = 0
    week: int = 0
    day: int = 0
    number: int = 0  # A week or a month: the cell alone does not tell.
    first: datetime.date | None = None
    last: datetime.date | None = None


def parse_label(text: str, order: str = "dmy") -> Label | None:
    """The meaning of a cell that is evidently about time. A bare number never is."""
    if not 2 <= len(text) <= 80 or text.replace(".", "", 1).isdecimal():
        return None
    text = _CLOCK.sub("", fold(in_english(_CHINESE_DATE.sub(r"\1-\2-\3", text))))
    if date := _date(text, order):
        return Label(first=date)
    if (week := _DHIS2_WEEK.fullmatch(text)) and week[2] not in ("", "sun"):
        return dhis2_period(text)
    explained = re.fullmatch(r"[^()]+\((.+)\)", text)  # "Week 2 (7-13 Jan 2024)"
    return _range(explained[1] if explained else text, order) or _period(text)


@lru_cache(maxsize=4096)
def parse_in_any_order(text: str) -> Label | None:
    orders = ORDERS if _NUMERIC_DATE.search(text[:80]) else ORDERS[:1]
    return next(filter(None, (parse_label(text, order) for order in orders)), None)


def is_value(text: str) -> bool:
    """Whether a cell is a number or a time, and so not a name."""
    return is_number(text) or bool(parse_in_any_order(text))


def parse_bare_number(text: str, role: str) -> Label | None:
    """The meaning of a number in a column that is known to hold a `role` such as "week"."""
    if role == "year":  # A spreadsheet may format one as 2,024 or 2.024.
        years = [common_era(int(n)) for mark in ".," if (n := parse_number(text, mark)) % 1 == 0]
        return Label(year=max(years)) if any(years) else None
    if moment := unix_time(text):
        return Label(first=moment.date())
    digits = re.fullmatch(r"(\d{1,13})([.,]0*)?", text)
    if not digits:
        return None
    n, size = int(digits[1]), len(digits[1])
    if size == 6 and common_era(n // 100) and 1 <= n % 100 <= 53:
        return Label(year=common_era(n // 100), number=n % 100)
    if size == 8 and (date := _valid(n // 10_000, n // 100 % 100, n % 100)):
        return Label(first=date)
    if size == 5 and 20_000 <= n <= 60_000:  # A spreadsheet's day number, from 1954 to 2064.
        return Label(first=datetime.date(1899, 12, 30) + datetime.timedelta(n))
    if role == "day":
        return Label(day=n) if 1 <= n <= 31 else None
    return Label(number=n) if role != "date" and 1 <= n <= 53 else None


def unix_time(text: str) -> datetime.datetime | None:
    """The time in UTC, if this counts seconds or milliseconds since 1970."""
    if not (text.isascii() and text.isdecimal() and len(text) in (9, 10, 12, 13)):
        return None
    seconds = int(text) / (1000 if len(text) > 10 else 1)
    # Other long numbers, such as 202401071200, are neither recent nor on a quarter of an hour.
    if 1e9 <= seconds < 1.9e9 or (seconds < 4e9 and seconds % 900 == 0):
        return datetime.datetime.fromtimestamp(seconds, datetime.UTC)
    return None


def dhis2_period(code: str) -> Label | None:
    """The days of one of DHIS2's periods, such as 2023W1, 2023SunW1, 202301, 2023Q1 or 20230102."""
    if week := _DHIS2_WEEK.fullmatch(code.lower()):
        year, weekday = int(week[1]), [day[:3].lower() for day in WEEKDAYS].index(week[2] or "mon")
        if not (fourth := _valid(year, 1, 4)):  # Week 1 holds 4 January.
            return None
        first = fourth + datetime.timedelta(7 * int(week[3]) - 7 - (fourth.weekday() - weekday) % 7)
        last = first + datetime.timedelta(6)
        return Label(first=first, last=last) if (first + (last - first) / 2).year == year else None
    if months := _DHIS2_MONTHS.fullmatch(code.lower()):
        year, length = int(months[1]), 1 if months[2] else 3 if months[3] else 12
        final = int(months[2] or months[3] or 1) * length
        start, end = (
            _valid(year, final - length + 1, 1),
            _valid(year + final // 12, final % 12 + 1, 1),
        )
        return Label(first=start, last=end - datetime.timedelta(1)) if start and end else None
    day = parse_bare_number(code, "date") if len(code) == 8 else None
    return day and day._replace(last=day.first)


def common_era(year: int) -> int:
    """The year as the rest of the package counts it, or 0 if it is out of range."""
    return year - _BUDDHIST_ERA if year in BUDDHIST_YEARS else year if year in YEARS else 0


def years_in(title: str) -> list[int]:
    """The years in a title, leaving out full dates: those say when the table was printed."""
    undated = re.sub(r"\d\d?[-/.]\d\d?[-/.]\d{4}|\d{4}-\d\d-\d\d", "", title)
    numbers = set(map(int, _FOUR_DIGITS.findall(undated)))
    return sorted(n for n in numbers if n in YEARS[:-1]) or sorted(
        common_era(n) for n in numbers if n in BUDDHIST_YEARS
    )


def year_limit(texts: Iterable[str]) -> str:
    """A sentence that names the limit, if one of these would be a time but for its year."""
    for text in texts:
        year = _FOUR_DIGITS.search(text) or re.match(r"\d{4}(?=(\d\d){1,2}$)", text)
        if year and not common_era(int(year[0])):
            moved = text.replace(year[0], "2000", 1)
            if moved == "2000" or parse_in_any_order(moved) or parse_bare_number(moved, "date"):
                return f" Years must be from {YEARS[0]} to {YEARS[-1]}."
    return ""


def _date(text: str, order: str) -> datetime.date | None:
    text = _WEEKDAY.sub("", text.strip())
    if numeric := _NUMERIC_DATE.fullmatch(text):
        parts = numeric.group(1, 3, 4)
        field = dict(zip("ymd" if len(parts[0]) == 4 else order, parts, strict=True))
        if len(field["d"]) > 2:
            return None
        return _valid(_year(field["y"]), int(field["m"]), int(field["d"]))
    tokens = [token for token in _TOKENS.findall(text) if token not in _FILLERS]
    numbers = [token for token in tokens if token.isdecimal()]
    months = [MONTH_NUMBERS[token] for token in tokens if token in MONTH_NUMBERS]
    if (len(tokens), len(numbers), len(months)) != (3, 2, 1):
        return None
    day, year = numbers[::-1] if len(numbers[0]) == 4 else numbers
    return _valid(_year(year), months[0], int(day)) if len(day) <= 2 else None


def _range(text: str, order: str) -> Label | None:
    for mark in _RANGE_MARK.finditer(text):
        left, last = text[: mark.start()].strip(), _date(text[mark.end() :], order)
        if not last:
            continue
        first = _date(left, order)
        # "1-7 Jan 2024" and "31 Dec - 6 Jan 2024" leave out what the two ends share.
        if short := re.fullmatch(r"(\d\d?)(?: ([a-z]+))?", left):
            month = MONTH_NUMBERS.get(short[2], 0) if short[2] else last.month
            first = _valid(last.year - (month > last.month), month, int(short[1]))
        if first and first <= last:
            return Label(first=first, last=last)
    return None


def _period(text: str) -> Label | None:
    tokens = [token for token in _TOKENS.findall(text) if token not in _FILLERS]
    names = [token for token in tokens if not token.isdecimal()]
    years = [y for t in tokens if t.isdecimal() and len(t) == 4 and (y := common_era(int(t)))]
    small = [token for token in tokens if token.isdecimal() and len(token) <= 2]
    if len(names) + len(years) + len(small) != len(tokens) or len(years) > 1 or len(small) > 1:
        return None
    year, n = (years[0] if years else 0), (int(small[0]) if small else 0)

    if len(names) == 1 and names[0] in MONTH_NUMBERS:
        month = MONTH_NUMBERS[names[0]]
        if not small or (n == month and tokens[0] == small[0]):  # "Mar 2024" or "03. Mar"
            return Label(year=year, month=month)
        # A spreadsheet's "Mar-24". A year still to come shows that it is a day instead.
        if not year and tokens[0] == names[0] and _year(small[0]):
            past = _year(small[0]) <= datetime.date.today().year + 1
            return Label(year=_year(small[0]), month=month) if past else None
        return None
    if not 1 <= n <= 53:
        return None
    if names and all(name in _WEEK_MARKS for name in names):
        return Label(year=year, week=n)
    if names and all(name in vocabulary.MONTH for name in names):
        return Label(year=year, month=n) if n <= 12 else None
    # M is "month" to a statistician and "minggu" (week) in Indonesia.
    if names == ["m"] or (not names and year and re.fullmatch(r"\d+ ?[-/_ ] ?\d+", text)):
        return Label(year=year, number=n)
    return None


def _year(digits: str) -> int:
    if len(digits) == 2:
        return int(digits) + (2000 if int(digits) < 69 else 1900)
    return int(digits) if len(digits) == 4 else 0


def _valid(year: int, month: int, day: int) -> datetime.date | None:
    try:
        return datetime.date(common_era(year), month, day)
    except ValueError:
        return None
