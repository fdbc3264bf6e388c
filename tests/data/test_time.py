"""Dates, week numbers and calendars. Expected dates are from the standard library or a calendar."""

import datetime as dt

import numpy as np
import pytest

from dengue_jax import DengueWarning, InputError

SUNDAYS = ("weekly", "2024-01-07", [1, 2, 3])
MONDAYS = ("weekly", "2024-01-08", [1, 2, 3])
MONTHS = ("monthly", "2023-11-01", [1, 2, 3])


def table(header, labels):
    return f"{header},cases\n" + "".join(f"{x},{i + 1}\n" for i, x in enumerate(labels))


@pytest.mark.parametrize(
    ("header", "labels", "expected"),
    [
        ("date", "2024-01-07;2024-01-14;2024-01-21", SUNDAYS),
        ("date", "2024/1/7 00:00;2024/1/14 00:00;2024/1/21 00:00", SUNDAYS),
        ("date", "2024-01-07T00:00:00+07:00;2024-01-14T00:00:00Z;2024-01-21", SUNDAYS),
        ("tanggal", "07/01/2024;14/01/2024;21/01/2024", SUNDAYS),
        ("date", "1/7/24 12:00:00 AM;1/14/24 12:00:00 AM;1/21/24 12:00:00 AM", SUNDAYS),
        ("data", "7 de janeiro de 2024;14 de janeiro de 2024;21 de janeiro de 2024", SUNDAYS),
        ("date", '"Sunday, January 7th, 2024";"Jan 14, 2024";21-Jan-24', SUNDAYS),
        ("date", "20240107;20240114;20240121", SUNDAYS),
        ("date", "45298;45305;45312", SUNDAYS),
        ("Start,End", "45298,45304;45305,45311;45312,45318", SUNDAYS),
        ("week_ending", "2024-01-13;2024-01-20;2024-01-27", SUNDAYS),
        ("date,epiweek", "2024-01-13,202402;2024-01-20,202403;2024-01-27,202404", SUNDAYS),
        ("date,year,week", "2024-01-14,2024,2;2024-01-21,2024,3;2024-01-28,2024,4", MONDAYS),
        ("date,year,week", "2024-01-07,2024,2;2024-01-14,2024,3;2024-01-21,2024,4", SUNDAYS),
        ("from,to", "2024-01-07,2024-01-13;2024-01-14,2024-01-20;2024-01-21,2024-01-27", SUNDAYS),
        ("start,end", "2024-01-07,2024-01-14;2024-01-14,2024-01-21;2024-01-21,2024-01-28", SUNDAYS),
        ("x", "2024-01-08/2024-01-14;2024-01-15/2024-01-21;2024-01-22/2024-01-28", MONDAYS),
        ("periode", "7-13 Jan 2024;14 s/d 20 Jan 2024;21/01/2024 - 27/01/2024", SUNDAYS),
        ("week", "W2 (7-13 Jan 2024);W3 (14-20 Jan 2024);W4 (21-27 Jan 2024)", SUNDAYS),
        ("time_period", "2024W2;2024W03;2024-W04", MONDAYS),
        ("time_period", "2024SunW02;2024SunW03;2024SunW04", SUNDAYS),
        ("epi_week", "2024-W02;2024-W03;2024-W04", SUNDAYS),
        ("SE", "202402;202403;202404", SUNDAYS),
        ("semana", "02/2024;03/2024;04/2024", SUNDAYS),
        ("Año,Semana", "2024,2;2024,3;2024,4", SUNDAYS),
        ("year,week", '"2,024",2;2.024,3;2.024e3,4', SUNDAYS),
        ("tahun,minggu", "2024,M2;2024,M3;2024,M4", SUNDAYS),
        ("Tahun,Minggu", "2024,Minggu ke-2;,Minggu ke-3;,Minggu ke-4", SUNDAYS),
        ("iso_year,iso_week", "2024,2;2024,3;2024,4", MONDAYS),
        ("year,month,week", "2024,1,2;2024,1,3;2024,1,4", SUNDAYS),
        ("year,month,day", "2024,1,7;2024,1,14;2024,1,21", SUNDAYS),
        ("year,month,day", "2024,2,28;2024,2,29;2024,3,1", ("daily", "2024-02-28", [1, 2, 3])),
        ("period", "2023-11;2023-12;2024-01", MONTHS),
        ("periode_data", "202311;202312;202401", MONTHS),
        ("x", "202311;202312;202401", MONTHS),
        ("x", "2023M11;2023M12;2024M01", MONTHS),
        ("x", "2566-11;2566-12;2567-01", MONTHS),
        ("x", "2023年11月;2023年12月;2024年1月", MONTHS),
        ("x", "พ.ย. 2566;ธ.ค. 2566;ม.ค. 2567", MONTHS),
        ("date", "28/02/2567;29/02/2567;01/03/2567", ("daily", "2024-02-28", [1, 2, 3])),
        ("date,week", "2024-01-07,30;2024-01-14,31;2024-01-21,32", SUNDAYS),
        ("x", "Nov-23;Dec-23;Jan-24", MONTHS),
        ("x", "nov/2023;dez/2023;jan/2024", MONTHS),
        ("TAHUN, Bulan ", "2023, NOPEMBER;2023,desember ;2024,Januari", MONTHS),
        ("ano,mês", "2023.0,11.0;2023.0,12.0;2024.0,1.0", MONTHS),
        ("date", "2023-11-30;2023-12-31;2024-01-31", MONTHS),
        ("date", "2023-11-15;2023-12-15;2024-01-15", MONTHS),
        ("date", "01/11/2023;01/12/2023;01/01/2024", MONTHS),
        ("date", "11/01/2023;12/01/2023;01/01/2024", MONTHS),
        (
            "date,updated",
            "2023-11-01,2025-01-01;2023-12-01,2025-01-02;2024-01-01,2025-01-03",
            MONTHS,
        ),
    ],
)
def test_ways_of_writing_time(read, brief, header, labels, expected):
    assert brief(read(table(header, labels.split(";")))) == expected


@pytest.mark.parametrize(
    ("header", "labels", "message"),
    [
        ("date", "01/01/2024;01/02/2024;01/03/2024", "--date-order dmy or --date-order mdy"),
        ("date", "13/01/2024;14/01/2024;01/15/2024", r"row 4 \('01/15/2024'\)"),
        ("date", "2024-02-28;2024-02-29;2024-02-30", r"row 4 \('2024-02-30'\)"),
        ("date", "2024-01-07;2024-01-14;2024-01-15;2024-01-21;2024-01-28", r"row 4 \('2024-01-15'"),
        ("date", "2024-01-01;2024-01-11;2024-01-21;2024-02-01;2024-02-11", "does not fit"),
        ("date", "1850-01-07;1850-01-14", "from 1900 to 2100"),
        ("date", "2024-01-07;2024-01-14;2204-01-21", "row 4.*from 1900 to 2100"),
        ("week", "2150-W01;2150-W02", "from 1900 to 2100"),
        ("period", "185011;185012", "from 1900 to 2100"),
        ("season_week", "1;2;3", "start of a season"),
        ("date", "2024-01-07;;2024-01-21;2024-01-28", "row 3"),
        ("period", "202401;202402;202403", "--frequency weekly or --frequency monthly"),
        ("year,month", "2024,11;2024,12;2024,13", "row 4"),
        ("year,week", "2023,51;2023,52;2023,53", "2023 has only 52"),
        ("year,month,week", "2024,3,1;2024,3,2;2024,4,1", "within each month"),
        ("week", "1;2;3", "--year"),
        ("year,month", "1850,1;1850,2", "does not hold years from 1900 to 2100"),
        ("year", "2021;2022;2023", "Annual"),
        ("date", "2021-01-01;2022-01-01;2023-01-01", "12 months apart"),
        ("date", "2024-01-01;2024-04-01;2024-07-01", "3 months apart"),
        ("date", "2024-01-07;2024-01-21;2024-02-04", "2 weeks apart"),
        ("date", "2024-01-07", "--frequency"),
        ("onset_date,report_date", "2024-01-01,2024-01-03;2024-01-02,2024-01-04", "--date"),
        (
            "period",
            "2023-11;2023-12;2024-W01;2024-W02",
            "--frequency monthly or --frequency weekly",
        ),
        ("name", "a;b;c", "no dates"),
    ],
)
def test_doubtful_time_is_refused(read, header, labels, message):
    with pytest.raises(InputError, match=message):
        read(table(header, labels.split(";")))


@pytest.mark.parametrize(
    ("header", "labels", "options", "expected"),
    [
        ("date", "01/01/2024;01/02/2024", {"date_order": "dmy"}, ("monthly", "2024-01-01")),
        ("date", "01/01/2024;01/02/2024", {"date_order": "mdy"}, ("daily", "2024-01-01")),
        ("date", "2024-01-07;2024-01-14", {"date_marks": "end"}, ("weekly", "2024-01-01")),
        ("period", "202401;202402", {"frequency": "weekly"}, ("weekly", "2023-12-31")),
        ("period", "202401;202402", {"frequency": "monthly"}, ("monthly", "2024-01-01")),
        ("week", "1;2", {"year": 2021, "weeks": "iso"}, ("weekly", "2021-01-04")),
        ("week", "1;2", {"year": 2021, "weeks": "sunday"}, ("weekly", "2021-01-03")),
        ("week", "1;2", {"year": 2021, "weeks": "jan1"}, ("weekly", "2021-01-01")),
        ("a,b", "2021,40;2021,41", {"date": "a,b"}, ("weekly", "2021-10-03")),
        ("year,week", "2021,1;2021,2", {"date": "week"}, ("weekly", "2021-01-03")),
    ],
)
def test_options_settle_doubts(read, brief, header, labels, options, expected):
    assert brief(read(table(header, labels.split(";")), **options)) == (*expected, [1, 2])


@pytest.mark.parametrize(("year", "start"), [(2014, "2014-12-21"), (2015, "2015-12-21")])
def test_week_53_tells_sunday_weeks_from_iso(read, brief, year, start):
    series = read(table("week", [f"{year}-W52", f"{year}-W53", f"{year + 1}-W01"]))
    assert brief(series) == ("weekly", start, [1, 2, 3])


def test_absent_week_53_is_missing_and_a_spare_one_is_dropped(read, brief):
    assert brief(read("year,week,cases | 2020,52,4 | 2021,1,5"))[2] == [4, None, 5]
    assert brief(read("year,week,cases | 2021,52,4 | 2021,53,0 | 2022,1,5"))[2] == [4, 5]


def test_last_of_52_weeks_keeps_its_true_length(read):
    starts = [dt.date(y, 1, 1) + dt.timedelta(7 * w) for y in (2019, 2020, 2021) for w in range(52)]
    text = "date,cases\n" + "".join(f"{day},{day.day}\n" for day in starts[:-10])
    days = np.diff(read(text).edges("day"))
    assert (days[51], days[103], set(np.delete(days, [51, 103]))) == (8, 9, {7})


def test_weekly_stretch_among_daily_rows_is_refused(read):
    days = [*range(20), 26, 33, 40, 47]
    text = "date,cases\n" + "".join(
        f"{dt.date(2024, 1, 1) + dt.timedelta(d)},{d % 3}\n" for d in days
    )
    with pytest.raises(InputError, match="mostly daily, but weekly"):
        read(text)
    assert len(read(text, end="2024-01-20")) == 20


def test_saturdays_are_flagged_as_possible_week_ends(read):
    with pytest.warns(DengueWarning, match="--date-marks end"):
        assert str(read(table("date", ["2024-01-06", "2024-01-13"])).starts[0]) == "2024-01-06"


@pytest.mark.parametrize(
    ("second", "winner"),
    [("2024-01-11,2024,3", "label"), ("2024-01-21,2024,3", "label"), ("2024-01-14,2023,3", "date")],
)
def test_labels_that_contradict_dates_are_reported(read, brief, second, winner):
    rows = [f"{dt.date(2024, 1, 7) + dt.timedelta(7 * i)},2024,{i + 2}" for i in range(8)]
    rows[1] = second
    with pytest.warns(DengueWarning, match=f"row 3 .* The {winner} was used"):
        series = read(table("date,year,week", rows))
    assert brief(series) == ("weekly", "2024-01-07", list(range(1, 9)))


@pytest.mark.parametrize("direction", [1, -1])
def test_labels_that_contradict_the_row_order_are_reported(read, direction):
    rows = [*(f"2018,{week}" for week in range(46, 53)), "2019,1", "2018,2", "2019,3"]
    with pytest.warns(DengueWarning) as caught:
        read(table("year,week", rows[::direction]))
    assert "order of the rows" in str(caught[0].message)
    assert "'2018 2'" in str(caught[0].message)


def test_year_and_dates_select_periods(read, brief):
    text = table("date", ["2023-12-24", "2023-12-31", "2024-01-07", "2024-01-14"])
    assert brief(read(text, year=2024)) == ("weekly", "2023-12-31", [2, 3, 4])
    assert brief(read(text, start=2024))[2] == [3, 4]
    assert brief(read(text, start="2023-12-31", end="2024-01-07"))[2] == [2, 3]
    assert brief(read(text, end="2023-12"))[2] == [1, 2]
    with pytest.raises(InputError, match="2023-12-24 to 2024-01-14"):
        read(text, start=2030)


@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize("first", ["2018-12-03", "2020-12-04", "2021-12-04", "2016-01-01"])
def test_iso_weeks_beside_calendar_years_keep_the_rows_order(read, brief, first, direction):
    days = [dt.date.fromisoformat(first) + dt.timedelta(7 * i) for i in range(9)]
    rows = [
        f"{place},{day.year},{day.isocalendar().week},{10 + i}"
        for place in "AB"
        for i, day in enumerate(days)
    ]
    with pytest.warns(DengueWarning, match="kept in the rows' order"):
        series = read(" | ".join(["city,year,week,cases", *rows[::direction]]), sum_over="city")
    monday = days[0] - dt.timedelta(days[0].weekday())
    assert brief(series) == ("weekly", str(monday), [20 + 2 * i for i in range(9)])


@pytest.mark.parametrize("position", [0, 3, 7])
@pytest.mark.parametrize(
    ("early", "late"),
    [(0, None), (0, -400), (0, 365), (-365, 0), (365, 0), (0, 1), (1, 1), (-2, 0)],
)
def test_one_bad_date_of_a_range_is_outvoted(read, brief, position, early, late):
    starts = [dt.date(2024, 1, 7) + dt.timedelta(7 * i) for i in range(8)]
    rows = [f"{day},{day + dt.timedelta(6)}" for day in starts]
    end = "" if late is None else starts[position] + dt.timedelta(6 + late)
    rows[position] = f"{starts[position] + dt.timedelta(early)},{end}"
    with pytest.warns(DengueWarning, match=f"row {position + 2}"):
        series = read(table("start,end", rows))
    assert brief(series) == ("weekly", "2024-01-07", list(range(1, 9)))


def test_a_fortnight_is_not_taken_for_a_week(read, brief):
    rows = ["01-07,2024-01-13", "01-14,2024-01-27", "01-28,2024-02-03", "02-04,2024-02-10"]
    text = table("start,end", [f"2024-{row}" for row in rows])
    with pytest.raises(InputError, match="irregular in 1 row"):
        read(text)
    with pytest.warns(DengueWarning, match="left out the irregular"):
        assert brief(read(text, frequency="weekly"))[2] == [1, None, None, 3, 4]


@pytest.mark.parametrize("shifts", [(0, 0, 1, 0, 0, 0), (-1, 0, 0, 0, 0, 3), (0, 0, 0, 0, 2, 2)])
@pytest.mark.parametrize("header", ["date", "week_ending"])
def test_bulletins_a_few_days_off_keep_their_week(read, brief, header, shifts):
    first = dt.date(2024, 1, 7 if header == "date" else 13)
    days = [first + dt.timedelta(7 * i + shift) for i, shift in enumerate(shifts)]
    with pytest.warns(DengueWarning, match="a few days off"):
        assert brief(read(table(header, days))) == ("weekly", "2024-01-07", [1, 2, 3, 4, 5, 6])


@pytest.mark.parametrize(
    ("year", "weeks", "days"),
    [(2023, [52], [8]), (2024, [52], [9]), (2023, [52, 53], [7, 1]), (2024, [52, 53], [7, 2])],
)
def test_jan1_has_a_week_53_only_if_the_file_does(read, year, weeks, days):
    rows = [*(f"{year},{week}" for week in weeks), f"{year + 1},1"]
    assert np.diff(read(table("year,week", rows), weeks="jan1").edges("day")).tolist() == [*days, 7]


def test_a_label_does_not_lend_credit_to_a_date_years_away(read):
    rows = [f"{dt.date(2024, 1, 7) + dt.timedelta(7 * i)},{i + 2}" for i in range(8)]
    with pytest.raises(InputError, match="does not fit them in row 2"):
        read(table("date,week", ["1900-01-01,1", *rows]))
