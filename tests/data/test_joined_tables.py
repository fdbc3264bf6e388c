"""Tables stacked in one sheet, or spread over sheets and files."""

import datetime as dt

import pytest
from data.files import archive, workbook

from dengue_jax import DengueWarning, InputError, read_cases

TURN = ("monthly", "2023-10-01", [1, 2, 3, 4, 5, 6])


@pytest.mark.parametrize(
    "text",
    [
        "2023 | city,Oct,Nov,Dec | A,1,2,3 |  | 2024 | city,Jan,Feb,Mar | A,4,5,6",
        "2024 | city,Jan,Feb,Mar | A,4,5,6 | Source | 2023 | CITY,Oct,Nov,Dec,Total | A,1,2,3,6",
        "Cases 2023-2024 | Tahun,2023 | city,Oct,Nov,Dec | A,1,2,3 | Tahun,2024 | "
        "city,Jan,Feb,Mar | A,4,5,6 | Tahun,2025 | city,Jan,Feb,Mar | A,,,",
        "Year 2023 | month,cases | Oct,1 | Nov,2 | Dec,3 | Total,6 | Year 2024 | month,cases | "
        "Jan,4 | Feb,5 | Mar,6 | Total,15",
        ",,Cases in 2023 by city | city,Oct,Nov,Dec | A,1,2,3 | ,,Cases in 2024 by city | "
        "city,Jan,Feb,Mar | A,4,5,6",
        "Bulan,Kasus 2023 | Okt,1 | Nov,2 | Des,3 | Bulan,Kasus 2024 | Jan,4 | Feb,5 | Mar,6",
        "month,cases | 2023 | Oct,1 | Nov,2 | Dec,3 | 2024 | Jan,4 | Feb,5 | Mar,6",
        "2023 | city,Jan,Feb,Mar,Oct,Nov,Dec | A,,,,1,2,3 | Tahun 2024 | A,4,5,6,,,",
        "2023,Jan,Feb,Mar,Oct,Nov,Dec | A,,,,1,2,3 | 2024,Jan,Feb,Mar,Oct,Nov,Dec | A,4,5,6,,,",
        "2023 | Kota,Okt,,Nov,,Des, | ,P,M,P,M,P,M | A,1,0,2,0,3,0 | 2024 | Kota,Jan,,Feb,,Mar, | "
        ",P,M,P,M,P,M | A,4,1,5,0,6,0",
        "Kota,2023,, | ,Okt,Nov,Des | A,1,2,3 | Kota,2024,, | ,Jan,Feb,Mar | A,4,5,6",
        "city,2023-10,2023-11,2023-12 | A,1,2,3 | city,2024-01,2024-02,2024-03 | A,4,5,6",
        "ปี 2566 | จังหวัด,ต.ค.,พ.ย.,ธ.ค. | ก,1,2,3 | ปี 2567 | จังหวัด,ม.ค.,ก.พ.,มี.ค. | ก,4,5,6",
    ],
)
def test_a_table_for_each_year(read, brief, text):
    assert brief(read(text)) == TURN
    assert brief(read(text, year=2024))[2] == [4, 5, 6]


def test_years_of_52_and_53_weeks_with_unnamed_totals(tmp_path):
    rows = [["Synthetic cases, 2019-2021"]]
    for year, weeks in ((2019, 52), (2020, 53), (2021, 52)):
        rows += [[], [year], ["NEGERI", *(f"Minggu {week + 1}" for week in range(weeks))]]
        for name, level in (("A", 5), ("B", year - 2000)):
            rows.append([name, *[level] * weeks, level * weeks])
    series = read_cases(workbook(tmp_path / "a.xlsx", All=rows), where="NEGERI=B")
    assert series.cases.tolist() == [19] * 52 + [20] * 53 + [21] * 52


def test_tables_of_one_year_are_told_apart_by_their_titles(read, brief):
    text = "Deaths 2024 | city,Jan,Feb,Mar | A,0,1,0 | Cases 2024 | city,Jan,Feb,Mar | A,4,5,6"
    for options in ({}, {"add_repeats": True}):
        with pytest.raises(InputError, match="--where 'table=Cases 2024'"):
            read(text, **options)
    assert brief(read(text, where="table=Cases 2024"))[2] == [4, 5, 6]


def test_a_table_with_no_year_is_not_dated_in_silence(read):
    table = "{} | city,{} | A,1,2,3 | ".format
    known = table(2022, "Jan,Feb,Mar")
    with pytest.raises(InputError, match="row 9 does not say which year"):
        read(known + table(2023, "Jan,Feb,Mar") + table("More", "Apr,May,Jun"), year=2023)
    with pytest.warns(DengueWarning, match="names no year"):
        read(known + table("More", "Apr,May,Jun"))
    with pytest.raises(InputError, match="another year's table"):
        read(known + "As revised in 2023 | B,1,2,3")


LATE = [["Month", "Cases"], ["Oct", 1], ["Nov", 2], ["Dec", 3]]
EARLY = [["cases ", "MONTH", "Deaths"], [4, "Jan", 0], [5, "Feb", 0], [6, "Mar", 1]]


@pytest.mark.parametrize("sheet", ["*", "20*", ["2024", "2023"], [2023, 2024, "2023"]])
def test_a_sheet_for_each_year(tmp_path, brief, sheet):
    sheets = {"Cover": [["Synthetic"]], "2024": EARLY, "2023": LATE, "Empty": []}
    assert brief(read_cases(workbook(tmp_path / "a.xlsx", **sheets), sheet=sheet)) == TURN


def test_a_file_for_each_year(tmp_path, brief):
    files = {
        f"cases_{year}.csv": "\n".join(",".join(map(str, row)) for row in rows)
        for year, rows in ((2023, LATE), (2024, EARLY))
    }
    path = archive(tmp_path / "a.zip", {**files, "README.txt": "synthetic"})
    assert brief(read_cases(path, sheet="*")) == TURN
    with pytest.raises(InputError, match="no table 'cases_2025"):
        read_cases(path, sheet=["cases_2023.csv", "cases_2025.csv"])


def test_a_sheet_for_each_place_or_month(tmp_path, brief):
    path = workbook(tmp_path / "a.xlsx", North=LATE, South=LATE)
    with pytest.raises(InputError, match="'sheet' has 'North', 'South'"):
        read_cases(path, sheet="*", year=2023)
    assert brief(read_cases(path, sheet="*", year=2023, sum_over="sheet"))[2] == [2, 4, 6]
    rows = [["district", "cases"], ["A", 1], ["B", 2], ["C", 4]]
    workbook(path, **{"Jan 2024": rows, "Feb 2024": rows})
    assert brief(read_cases(path, sheet="*", sum_over="district"))[2] == [7, 7]


def test_a_week_printed_on_two_sheets_counts_once(tmp_path, brief):
    rows = [[dt.date(2023, 12, 10) + dt.timedelta(7 * i), i + 1] for i in range(7)]
    sheets = {"2023": [["date", "cases"], *rows[:4]], "2024": [["date", "cases"], *rows[3:]]}
    with pytest.warns(DengueWarning, match="row 2 of '2024'.* repeats row 5 of '2023'"):
        series = read_cases(workbook(tmp_path / "a.xlsx", **sheets), sheet="*")
    assert brief(series)[2] == [1, 2, 3, 4, 5, 6, 7]


def test_sheets_that_do_not_match_are_named(tmp_path):
    path = tmp_path / "a.xlsx"
    workbook(path, **{"2023": LATE, "Beds": [["ward", "beds"], ["A", 1], ["B", 2], ["C", 3]]})
    with pytest.raises(InputError, match="'Beds' are not those of"):
        read_cases(path, sheet="*")
    late = [[*row, "Deaths" if row is LATE[0] else 0] for row in LATE]
    workbook(path, **{"2023": late, "2024": [["Dengue", *EARLY[0][1:]], *EARLY[1:]]})
    with pytest.warns(DengueWarning, match="no column 'Cases' .* '2024'"):
        read_cases(path, sheet="*", cases="Cases")


def test_a_renamed_column_of_places_does_not_lose_its_year_in_silence(read):
    text = "2023 | city,Oct,Nov,Dec | A,1,2,3 | 2024 | town,Oct,Nov,Dec | A,4,5,6"
    with pytest.warns(DengueWarning, match="no column 'city' in 1 table"):
        read(text, where="city=A")
