"""A synthetic series, written in any supported form, reads back the same.

The writer uses only the standard library's calendar, so it shares no logic with the reader.
"""

import csv
import datetime as dt
import io
import itertools
import random
import zipfile

import numpy as np
import openpyxl
import pytest

from dengue_jax import read_cases

DAY = dt.timedelta(1)
MONTH_NAMES = [
    "January February March April May June July August September October November December",
    "Jan Feb Mar Apr Mei Jun Jul Agt Sep Okt Nov Des",
    "janeiro fevereiro março abril maio junho julho agosto setembro outubro novembro dezembro",
    "Ene Feb Mar Abr May Jun Jul Ago Sep Oct Nov Dic",
]
HEADINGS = [
    dict(zip(("date", "year", "month", "week", "cases", "place"), names.split(), strict=True))
    for names in (
        "date year month week cases district",
        "tanggal tahun bulan minggu kasus kecamatan",
        "data ano mês semana casos município",
        "fecha año mes semana casos provincia",
    )
]


def boundaries(rng, calendar, n):
    year = rng.randint(1995, 2019)
    if calendar == "monthly":
        first = rng.randrange(12)
        return [dt.date(year + m // 12, m % 12 + 1, 1) for m in range(first, first + n + 1)]
    if calendar == "jan1":
        return [dt.date(year + w // 52, 1, 1) + 7 * (w % 52) * DAY for w in range(30, 30 + n + 1)]
    monday = dt.date.fromisocalendar(year, rng.randint(1, 52), 1)
    first, step = monday - (calendar == "sunday") * DAY, (1 if calendar == "daily" else 7) * DAY
    return [first + i * step for i in range(n + 1)]


def week_label(start, calendar):
    """A week belongs to the year of its fourth day."""
    day = start if calendar == "jan1" else start + 3 * DAY
    return day.year, (day.timetuple().tm_yday - 1) // 7 + 1


def time_cells(rng, calendar, edges, language):
    """Headings, the cells of each period, and any option that this form needs."""
    names, periods = HEADINGS[language], list(itertools.pairwise(edges))
    form = rng.choice(["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d %b %Y"])
    style = rng.choice(["start", "end", "pair", "range", "label", "label", "columns", "columns"])
    if style == "start" or calendar == "daily":
        return [names["date"]], [[f"{a:{form}}"] for a, _ in periods], {}
    if style == "end":
        return ["period ending"], [[f"{b - DAY:{form}}"] for _, b in periods], {}
    if style == "pair":
        return ["start", "end"], [[f"{a:{form}}", f"{b - DAY:{form}}"] for a, b in periods], {}
    if style == "range":
        return ["period"], [[f"{a}/{b - DAY}"] for a, b in periods], {}
    if calendar == "monthly":
        unit, options = "month", {}
        labels = [(a.year, a.month) for a, _ in periods]
        forms = ["{y}-{n:02}", "{y}{n:02}", "{name} {y}", "{n}/{y}"]
    else:
        unit, options = "week", {"weeks": calendar}
        labels = [week_label(a, calendar) for a, _ in periods]
        forms = ["{y}-W{n:02}", "{y}W{n:02}", "{y}{n:02}", "SE {n}/{y}"]
    form, months = rng.choice(forms), MONTH_NAMES[language].split()
    if style == "label":
        cells = [[form.format(y=y, n=n, name=months[(n - 1) % 12])] for y, n in labels]
        return [names[unit]], cells, options
    named = unit == "month" and rng.random() < 0.5
    cells = [[str(y), months[n - 1] if named else str(n)] for y, n in labels]
    return [names["year"], names[unit]], cells, options


def save(rng, rows, folder):
    if rng.random() < 0.1:
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        book.save(folder / "synthetic.xlsx")
        return folder / "synthetic.xlsx"
    delimiter, text = rng.choice(",;\t"), io.StringIO()
    separator = rng.choice(["", " ", "." if delimiter == ";" else ","])
    writer = csv.writer(
        text, delimiter=delimiter, quoting=rng.choice([csv.QUOTE_ALL, csv.QUOTE_MINIMAL])
    )
    for row in rows:
        writer.writerow(f"{c:,}".replace(",", separator) if isinstance(c, int) else c for c in row)
    content = text.getvalue().encode(rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))
    path = folder / "synthetic"
    if rng.random() < 0.8:
        path.write_bytes(content)
    else:
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr("synthetic.csv", content)
    return path


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(80))
def test_any_form_reads_back_the_same(seed, tmp_path):
    rng = random.Random(seed)
    calendar = rng.choice(["daily", "sunday", "iso", "jan1", "monthly"])
    n, language = rng.randint(40, 130), rng.randrange(4)
    edges = boundaries(rng, calendar, n)
    headings, times, options = time_cells(rng, calendar, edges, language)
    places = ["Norte", "Sul", "Ilha"][: rng.choice([1, 3])]
    counts = [[rng.randrange(rng.choice([5, 3000])) for _ in range(n)] for _ in places]
    for series in counts:
        series[-1] += 3000  # A sudden fall at the end would bring a warning.
    gaps = set(rng.sample(range(1, n - 1), rng.randrange(5)))
    blank = rng.choice(["", "na", "NA", None])
    kept = [i for i in range(n) if blank is not None or i not in gaps]
    cells = [[blank if i in gaps else series[i] for i in kept] for series in counts]
    place, cases = HEADINGS[language]["place"], HEADINGS[language]["cases"]

    if len(headings) == 1 and rng.random() < 0.3:
        header = [place, *(times[i][0] for i in kept)]
        rows = [[name, *series] for name, series in zip(places, cells, strict=True)]
        options |= {"date_marks": "end"} if "ending" in headings[0] else {}
    else:
        header = [
            rng.choice([str.upper, str.title, " {} ".format])(h) for h in (*headings, place, cases)
        ]
        rows = [
            [*times[i], name, count]
            for name, series in zip(places, cells, strict=True)
            for i, count in zip(kept, series, strict=True)
        ]
        rng.choice([rng.shuffle, list.reverse, list.copy])(rows)
    title = [["Synthetic dengue, not real"], []] if rng.random() < 0.5 else []
    footer = [[], ["Source: a random number generator"]] if rng.random() < 0.5 else []

    series = read_cases(
        save(rng, [*title, header, *rows, *footer], tmp_path), sum_over=place, **options
    )

    expected = [np.nan if i in gaps else sum(part[i] for part in counts) for i in range(n)]
    np.testing.assert_array_equal(series.cases, expected)
    assert series.starts.tolist() == edges[:-1]
    assert series.ends.tolist() == edges[1:]
