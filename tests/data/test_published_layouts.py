"""A small synthetic file for each layout that ministries publish, read as a user would read it."""

import json
import re
import shlex
from pathlib import Path

import pytest

FILES = Path(__file__).with_name("synthetic")
BY_AGE = "--add-repeats --sum-over grupo_edad_desc --partial-sums"

# File, flags, "periods cases first day", and a part of the warning that must come, if any.
ANSWERS = [
    ("future_zeros.csv", "", "24 10682 2024-01-01", "--to 2025-05 "),
    ("future_zeros.csv", "--to 2025-05", "17 10682 2024-01-01", None),
    ("stacked_years.xlsx", "--where NEGERI=BENTARA", "18 299 2021-01-03", "have no count"),
    ("stacked_years.xlsx", "--where NEGERI=VELORIA", "18 397 2021-01-03", "have no count"),
    ("sheet_per_year.xlsx", "--sheet '*'", "12 307 2022-11-20", None),
    ("sheet_per_year.xlsx", "--sheet 'Year 2023' --sheet 'year 2022'", "12 307 2022-11-20", None),
    ("bad_end_date.xlsx", "", "6 196 2023-01-01", "row 3"),
    ("bad_end_date.xlsx", "--date Start", "6 196 2023-01-01", "row 3"),
    ("repeated_keys.csv", BY_AGE, "6 24 2023-01-01", "Added up"),
    ("identical_rows.csv", BY_AGE, "6 23 2023-01-01", "Added up"),
    ("week_split_in_two.csv", "--add-repeats", "7 336 2024-09-29", None),
    ("zero_rows_omitted.csv", f"{BY_AGE} --absent-is-zero", "12 23 2023-01-01", "Added up"),
    ("dash_in_flag_column.csv", "--absent-is-zero", "12 7 2021-01-03", None),
    ("dash_in_flag_column.csv", "--dash-is-zero", "12 7 2021-01-03", None),
    ("bulletin_a_day_late.csv", "", "10 173 2023-03-06", "row 4 ('2023-03-21')"),
    ("odd_date_outside_range.csv", "--to 2023-12-04", "8 153 2023-10-16", None),
    ("space_separated.csv", "", "8 349 2023-01-01", None),
    ("line_list.csv", "--count-rows", "4 10 2023-01-01", None),
    ("running_total_revised.csv", "--cumulative", "8 124 2021-01-03", "from 61 to 58"),
    ("big5_headers.csv", "--encoding big5", "12 160 2021-01-01", None),
    ("buddhist_year.csv", "", "12 160 2023-01-01", None),
    ("buddhist_dates.csv", "", "12 160 2023-01-01", None),
    ("one_misspelt_place.csv", "--partial-sums", "6 107 2023-01-01", "Added up"),
    ("weekday_shifts_and_back.csv", "", "12 315 2019-03-02", "a few days off"),
    ("weekday_shifts_and_back.csv", "--frequency weekly", "12 315 2019-03-02", "a few days off"),
    ("iso_week_with_calendar_year.csv", "", "8 144 2020-11-30", "rows' order"),
    ("season_weeks_and_a_total.csv", "", "10 124 2018-05-07", None),
    ("old_excel.xls", "", "3 21 2024-01-01", None),
    ("open_document.ods", "", "3 21 2024-01-01", None),
]
# A flag that can be pasted as it stands. One that still needs the user's choice ends the trail.
SUGGESTION = re.compile(
    r"(?<!eave out )--(partial-sums|add-repeats|absent-is-zero|count-rows|cumulative|dash-is-zero)"
    r"|--(frequency|weeks|date-order) (daily|weekly|monthly|sunday|iso|jan1|[dmy]{3})\b"
    r"|--encoding [a-z]+\d+|--(to|from|year) \d[\d-]*\d"
    r"|((?<=as in )|(?<=with )|(?<=pass ))--(where|sum-over|cases|date|sheet) ('[^']*'|\S*[^\s.,;])"
)


def answer(result):
    return "{periods} {total_cases} {first_start}".format(**json.loads(result.stdout))


@pytest.mark.parametrize(("name", "flags", "expected", "warning"), ANSWERS)
def test_answers(cli, name, flags, expected, warning):
    result = cli("inspect", FILES / name, *shlex.split(flags), "--json")
    assert answer(result) == expected
    assert warning in result.stderr if warning else result.stderr == ""


@pytest.mark.parametrize(
    ("name", "flags", "message"),
    [
        ("line_list.csv", "", "--count-rows"),
        ("line_list.csv", "--sum-over sexo --partial-sums", "--count-rows"),
        ("line_list.csv", "--cases ubigeo --add-repeats", "--count-rows"),
        ("year_to_date_snapshot.csv", "", "year-to-date"),
        ("year_to_date_snapshot.csv", "--absent-is-zero --frequency weekly", "year-to-date"),
        ("big5_headers.csv", "", "--encoding big5"),
        ("annual_wide.csv", "", "Annual counts"),
        ("one_misspelt_place.csv", "", "'Alora.' is 'Alora' misspelt"),
        ("stray_far_cell.xlsx", "", "XFD1048576"),
        ("odd_date_outside_range.csv", "", "--to 2023-12-04"),
    ],
)
def test_refusals(cli, name, flags, message):
    result = cli("inspect", FILES / name, *shlex.split(flags))
    assert (result.exit_code, result.stdout) == (2, "")
    assert message in result.stderr


def follow_advice(cli, path):
    """Paste the first suggestion of each error. Gives the series, or None for a lasting error."""
    flags = []
    while (result := cli("inspect", path, *flags, "--json")).exit_code:
        message = result.stderr.splitlines()[-1]
        assert result.exit_code == 2 and message.startswith("Error: ")
        if not (found := SUGGESTION.search(message)):
            return None
        assert found[0] not in shlex.join(flags), f"advised again: {message}"
        flags += shlex.split(found[0])
    return answer(result)


@pytest.mark.parametrize("path", sorted(FILES.iterdir()), ids=lambda path: path.name)
def test_advice_never_leads_to_a_wrong_series(cli, path):
    right = [expected for name, _, expected, _ in ANSWERS if name == path.name]
    if path.name == "dash_in_flag_column.csv":
        right.append("4 7 2021-01-10")  # No error comes: the dashes are missing, with a warning.
    assert follow_advice(cli, path) in (right or [None])


def lines(header, rows):
    return "\n".join([header, *(",".join(map(str, row)) for row in rows)])


MONTHS = [(f"2024-0{month}", 10 * month + month**2) for month in (1, 2, 3)]  # 11, 24 and 39.


@pytest.mark.parametrize(
    ("text", "right"),
    [
        (lines("month,sex,cases", [(m, s, n) for m, n in MONTHS for s in "FM"]), "3 148"),
        (
            lines(
                "month,zone,cases",
                [(m, z, k) for m, n in MONTHS for z, k in (("A", n - 5), ("B", 5), ("Land", n))],
            ),
            "3 74",
        ),
        (
            lines(
                "month,item,value",
                [(m, z, k) for m, n in MONTHS for z, k in (("deaths", 1), ("cases", n))],
            ),
            "3 74",
        ),
        (
            lines(
                "month,disease,cases",
                [(m, z, k) for m, n in MONTHS for z, k in (("Dengue deaths", 1), ("Dengue", n))],
            ),
            "3 74",
        ),
        (lines("month,severe_cases,total", [(m, 1, n) for m, n in MONTHS]), "3 74"),
        (lines("month,DHF,Dengue", [(m, 1, n) for m, n in MONTHS]), "3 74"),
        (lines("month,denv1_cases,denv2_cases", [(m, 1, n) for m, n in MONTHS]), None),
        (lines("month,DBD,typhoid_cases,total", [(m, n, 1, n + 1) for m, n in MONTHS]), None),
        (lines("month,deaths", MONTHS), None),
        (lines("month,sex,anzahl", [(m, s, n) for m, n in MONTHS for s in "FM"]), "3 148"),
        (lines("month,typ,anzahl", [(m, s, n) for m, n in MONTHS for s in "AB"]), "3 74"),
        (
            lines(
                "month,label,remark,cases",
                [(m, *row) for m, n in MONTHS for row in (("Anthrax", "", 0), ("Dengue", "p", n))],
            ),
            "3 74",
        ),
        (lines("month,age", MONTHS), None),
        (lines("date,cases", [(f"0{m}/01/2024", 10 * m) for m in (1, 2, 3)]), "3 60"),
        (lines("date,cases", [(f"2024-{m:02}-01", 50) for m in (1, 4, 7, 10)]), None),
        (lines("date,cases", [(f"{year}-01-01", 50) for year in (2021, 2022, 2023)]), None),
        (lines("year,month,cases", [(y, m, y + m) for y in (111, 112) for m in (1, 2)]), None),
        (lines("season,season_week,cases", [("2018/2019", w, 9) for w in (1, 2, 3)]), None),
        ("season,month,cases | 2018/2019,11,4 | 2018/2019,12,5 | 2018/2019,1,6", None),
        ("2023 | month,cases | Jan,5 | Feb,6 | Mar,7 | Jan,8 | Feb,9 | Mar,4", None),
        ("Período:2023-2024 | Semana;Casos | Semana 01;5 | Semana 02;6", None),
        (lines("report_date,onset_date,age", [("2024-02-05", "2024-01-01", 9)] * 3), "1 3"),
    ],
)
def test_advice_on_tables_that_invite_a_wrong_sum(cli, write, text, right):
    found = follow_advice(cli, write(text))
    assert (found and found.rpartition(" ")[0]) == right
