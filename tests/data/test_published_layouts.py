"""A small synthetic file for each layout that ministries publish, read as a user would read it."""

import datetime
import json
import re
import shlex
from pathlib import Path

import pytest

FILES = Path(__file__).with_name("synthetic")
BY_AGE = "--add-repeats --sum-over grupo_edad_desc --partial-sums"
SPARSE = "--absent-is-zero --partial-sums"
STACKED = "--year 2024 --cases 報告 --where table="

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
    ("place_coded_na.csv", "--sum-over province", "48 8115 2019-01-01", None),
    ("place_with_only_week_52.csv", f"--sum-over provincia {SPARSE}", "52 1598 2023-01-01", None),
    ("year_to_date_rows.csv", "--frequency weekly", "12 194 2022-01-02", "left out the irregular"),
    ("counts_taken_for_patients.csv", "", "30 540 2022-01-02", None),
    ("week_split_unusual_heading.csv", "--add-repeats", "30 975 2023-01-01", "taken as the counts"),
    ("unlabelled_total_row.csv", "--year 2023 --sum-over wilayah", "12 194 2023-01-01", None),
    ("sparse_date_beside_weeks.csv", "", "30 540 2022-01-02", "--date Year,Week"),
    ("sparse_date_beside_weeks.csv", "--date Year,Week", "30 540 2022-01-02", None),
    ("words_for_missing.csv", "--missing 'no report'", "27 465 2022-01-02", None),
    ("count_and_rate_under_each_week.csv", f"{STACKED}架空熱", "4 231 2023-12-31", "Added up"),
    ("count_and_rate_under_each_week.csv", f"{STACKED}架空咳", "4 277 2023-12-31", "Added up"),
    ("months_numbered_on.csv", "", "36 1738 2021-01-01", None),
    ("api_rows.json", "", "10 162 2023-01-02", None),
]
# A flag that can be pasted as it stands. One that still needs the user's choice ends the trail.
SUGGESTION = re.compile(
    r"(?<!eave out )--(partial-sums|add-repeats|absent-is-zero|count-rows|cumulative|dash-is-zero)"
    r"|--(frequency|weeks|date-order) (daily|weekly|monthly|sunday|iso|jan1|[dmy]{3})\b"
    r"|--encoding [a-z]+\d+|--(to|from|year) \d[\d-]*\d"
    r"|((?<=as in )|(?<=with )|(?<=pass ))--(where|sum-over|cases|date|sheet|missing)"
    r" ('[^']*'|\S*[^\s.,;])"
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
        ("counts_taken_for_patients.csv", "--count-rows --date PeriodStartDate", "not single"),
        ("year_to_date_rows.csv", "", "irregular in 18 rows"),
        ("count_and_rate_under_each_week.csv", "--year 2024 --cases 報告", "'架空熱', '架空咳'"),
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


def follow_advice(cli, path, *given):
    """Paste the first suggestion of each error. Gives the series, or None for a lasting error."""
    flags = list(given)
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
    year = ("--year", "2023") if path.name == "unlabelled_total_row.csv" else ()  # It names none.
    assert follow_advice(cli, path, *year) in (right or [None])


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


def test_headings_run_together_in_capitals(cli, write):
    path = write((FILES / "counts_taken_for_patients.csv").read_text().upper())
    assert answer(cli("inspect", path, "--json")) == "30 540 2022-01-02"


def every_outcome(cli, path, flags=()):
    """The totals reached by any chain of suggestions, whatever conditions come with them."""
    result = cli("inspect", path, *flags, "--json")
    if not result.exit_code:
        return {json.loads(result.stdout)["total_cases"]}
    assert result.exit_code == 2
    together = f"({SUGGESTION.pattern})( ({SUGGESTION.pattern}))*"
    offered = {found[0] for found in re.finditer(together, result.stderr.splitlines()[-1])}
    fresh = [shlex.split(text) for text in offered if not set(shlex.split(text)) <= set(flags)]
    return set().union(*(every_outcome(cli, path, (*flags, *more)) for more in fresh))


WEEKS = [datetime.date(2022, 1, 2) + datetime.timedelta(7 * i) for i in range(9)]
ONE, OTHER = [12, 30, 25, 41, 18, 9, 22, 33], [7, 8, 19, 6, 11, 14, 10, 15]  # 190 and 90
BOTH = [a + b for a, b in zip(ONE, OTHER, strict=True)]


def weekly(header, *series):
    """Each series is its labels, then its counts."""
    rows = [(WEEKS[i], *labels, counts[i]) for i in range(8) for *labels, counts in series]
    return lines(header, rows)


def spans(*rows):
    """Each row is its first week, its last week and its count."""
    day = datetime.timedelta(1)
    return lines("start,end,cases", [(WEEKS[i], WEEKS[j + 1] - day, n) for i, j, n in rows])


@pytest.mark.parametrize(
    ("text", "right"),
    [
        # Totals among their parts. One part alone is right if it is asked for by name.
        (weekly("date,cases", (ONE,), (OTHER,), (BOTH,)), {280}),
        (weekly("date,zone,cases", ("a", ONE), ("b", OTHER), ("", BOTH)), {280}),
        (weekly("date,sex,cases", ("F", ONE), ("M", OTHER), ("T", BOTH)), {280}),
        (weekly("date,city,cases", ("a", ONE), ("b", OTHER), ("Veloria", BOTH)), {280}),
        (weekly("date,zone,cases", ("a", ONE), ("b", OTHER)), {190, 280}),
        (weekly("date,cases", (ONE,), (OTHER,)), {280}),
        # Series that hold one another.
        (weekly("date,status,cases", ("suspected", BOTH), ("confirmed", ONE)), {280}),
        (weekly("date,disease,cases", ("dengue", BOTH), ("severe dengue", OTHER)), {280}),
        (weekly("date,dx,value", ("Dengue deaths", OTHER), ("Dengue cases", ONE)), {190}),
        (weekly("date,age_group,cases", ("<15", BOTH), ("<5", ONE), ("15+", ONE)), {280}),
        (weekly("date,dx,value", ("dengue", ONE)).replace("dengue", "dengue.", 1), {178}),
        # A table pasted twice, with one count corrected.
        (weekly("date,cases", (ONE,), ([*ONE[:-1], 34],)), set()),
        # Running totals.
        (spans(*((0, i, sum(ONE[: i + 1])) for i in range(8))), {190}),
        (spans(*((i, i, ONE[i]) for i in range(7)), (0, 7, 190)), {157}),
        # Counts that are not named as such, or cannot be read.
        (weekly("date,age_range,admitted", ("0-130", ONE)), {190}),
        (weekly("date,sex,ile", ("F", ONE), ("M", OTHER)), {190, 280}),
        (weekly("date,no", (ONE,)), set()),
        (weekly("date,reports", ([f"{n} people" for n in ONE],)), set()),
        (weekly("date,sex,deaths", ("F", ONE), ("M", OTHER)), set()),
        (weekly("date,cases", ([*ONE[:-1], "not sent"],)), {157}),
        (weekly("date,cases", ([*ONE[:-1], "33*"],)), set()),
        (weekly("date,cases", ([*ONE[:-1], "nil"],)), set()),
    ],
)
def test_no_chain_of_suggestions_gives_a_wrong_series(cli, write, text, right):
    assert every_outcome(cli, write(text)) == right


def test_a_sum_of_overlapping_ages_is_a_warning(cli, write):
    path = write(weekly("date,age,cases", ("0-4", OTHER), ("0-14", ONE), ("15+", ONE)))
    assert "overlap ('0-4', '0-14')" in cli("inspect", path, "--sum-over", "age").stderr
