"""Headers, footers, wide tables, and rows that are filtered or added up."""

import pytest

from dengue_jax import DengueWarning, InputError, read_cases_by

QUARTER = ("monthly", "2024-01-01", [5, 7, 9])


@pytest.mark.parametrize(
    "text",
    [
        "Dengue report |  | month,cases |  | 2024-01,5 | , | 2024-02,7 | 2024-03,9 | Total,21",
        "Source:,Ministry | Year:,2024 | month,cases | Jan,5 | Feb,7 | Mar,9 | Notes: a, b, c, 4",
        "month,cases | 2024-01,5 | 2024-02,7 | month,cases | 2024-03,9 | ,21",
        "no,bulan,kasus | 1,Jan 2024,5 | 2,Feb 2024,7 | 3,Mar 2024,9 | Jumlah,,21 | Rata-rata,,7",
        "sep=; | month;cases | 2024-01;5 | 2024-02;7 | 2024-03;9",
        ",,month,cases, | ,,2024-01,5, | ,,2024-02,7, | ,,2024-03,9,",
        ",month,n | 0,2024-01,5 | 1,2024-02,7 | 2,2024-03,9",
        "# a, b | month,cases | #date,#affected | 2024-01,5 | 2024-02,7 | 2024-03,9",
        "month,cases | yyyy-mm,persons | 2024-01,5 | 2024-02,7 | 2024-03,9",
        "Bulan,Target 2024,Kasus | Jan,1,5 | Feb,1,7 | Mar,1,9",
        "month,cases | 2024-01,5 | month,cases | 2024-02,7 | 2024-03,9",
        "Bulan,2024 | Januari,5 | Februari,7 | Maret,9",
        "Bulan,DBD, | ,Kasus,Meninggal | Jan 2024,5,0 | Feb 2024,7,0 | Mar 2024,9,1",
        "Tahun,Jan,Feb,Mar,Apr,Total | 2024,5,7,9,,21",
        "city,2024-01,2024-02,2024-03 | A,5,7,9 | Source: us",
        "city,202401,202402,202403,202501 | A,5,7,9,",
        "Kasus DBD 2024 | No,Kota,Jan,Feb,Mar | (1),(2),(3),(4),(5) | 1,A,5,7,9",
        "year,cases_jan,deaths_jan,cases_feb,deaths_feb,cases_mar,deaths_mar | 2024,5,0,7,1,9,0",
        "Kota,2024,,,,, | ,Jan,,Feb,,Mar, | ,P,M,P,M,P,M | A,5,0,7,1,9,0",
        "Tahun 2024 | Kota,Bulan,,,,, | ,1,2,3,4,5,6 | A,5,7,9,,,",
        "Jan 2024,Feb 2024,Mar 2024 | 5,7,9",
    ],
)
def test_layouts_of_one_series(read, brief, text):
    assert brief(read(text)) == QUARTER


@pytest.mark.parametrize(
    "text",
    [
        "Bulan,2023,2024,Total | Jan,,3,3 | Nov,1,,1 | Des,2,,2 | Jumlah,3,3,6",
        "Bulan,Kasus 2023,Kasus 2024 | Jan,,3 | Nov,1, | Des,2,",
        "Bulan,2023,,2024, | ,P,M,P,M | Jan,,,3,0 | Nov,1,0,, | Des,2,1,,",
        "Kota,2023,,2024 | ,Nov,Des,Jan | A,1,2,3",
        "year,Jan,Nov,Dec | 2023,,1,2 | 2024,3,,",
    ],
)
def test_several_years_in_a_wide_table(read, brief, text):
    assert brief(read(text)) == ("monthly", "2023-11-01", [1, 2, 3])


@pytest.mark.parametrize(
    "header",
    [
        "Puskesmas,Minggu ke,,,,, | ,1,2,3,4,5,6",
        "Município," + ",".join(f"Semana 0{week}" for week in range(1, 7)),
        "Place," + ",".join(f"W{week}" for week in range(1, 7)),
    ],
)
def test_weeks_across(read, brief, header):
    series = read(f"{header} | A,4,5,6,7,8,9", year=2024)
    assert brief(series) == ("weekly", "2023-12-31", [4, 5, 6, 7, 8, 9])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("year,Jan,Fbe,Mar,Apr | 2024,1,2,3,4", "'Fbe'"),
        ("Kota,Jan,Feb,Mar,Jan | A,1,2,3,4", "Two columns are both headed 'Jan'"),
        ("2024 | Kota,Jan,,Feb,,Mar, | ,L,P,L,P,L,P | A,1,2,3,4,5,6", "'L', 'P'"),
        ("2024 | Item,Jan,Feb,Mar | cases,4,5,6 | deaths,0,0,1", "--where Item=cases"),
        ("Período:2023-2024 | Semana;Casos | Semana 01;5 | Semana 02;6", "2023 and 2024"),
        ("Provinsi,2021,2022,2023 | A,1,2,3 | B,4,5,6", "Annual"),
        ("month,disease,cases | 2024-01,Dengue,1 | 2024-02,Zika,2", "--where disease=Dengue"),
        (
            "month,sex,cases | 2024-01,F,1 | 2024-01,M,1 | 2024-02,F,2 | 2024-02,M,2",
            "--sum-over sex",
        ),
        ("month,type,cases | 2024-01,1,1 | 2024-01,2,5 | 2024-02,1,2 | 2024-02,2,6", "'type' has"),
        ("month,province,cases | 2024-01,,9 | 2024-01,A,1 | 2024-02,,9 | 2024-02,A,2", "levels"),
        ("2024 | Kota,Jan,Feb,Mar | DKI,30,50,70 | A,10,20,30 | B,20,30,39", "'DKI' are the sum"),
        (
            "2024 | Area,Jan,Feb,Mar | N,30,50,70 | A,10,20,30 | B,20,30,40 | "
            "S,9,9,9 | C,4,4,4 | D,5,5,5",
            "'N' are the sum",
        ),
        ("month,indicator,value | 2024-01,cases,9 | 2024-02,deaths,1", "--where indicator=cases"),
        ("month,level,area,n | 2024-01,city,A,5 | 2024-01,state,B,9", "'level' has"),
        ("season,cases | 2010-11,4 | 2011-12,3 | 2012-13,4", "season of two years"),
        ("2024 | Kota," + ",".join(map(str, range(1, 32))) + " | A" + ",1" * 31, "weeks or days"),
        ("month,cases", "no table"),
    ],
)
def test_doubtful_layouts_are_refused(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


DISTRICTS = """
    month,district,sex,cases,population
    2024-01,North,F,1,1000
    2024-01,North,M,2,1000
    2024-01,São José,F,10,3000
    2024-01,São José,M,20,3000
    2024-02,north ,F,3,1000
    2024-02,North,M,4,1000
    2024-02,São José,F,30,3000
    2024-02,São José,M,40,3000
"""


@pytest.mark.parametrize(
    ("options", "counts", "population"),
    [
        ({"where": ["DISTRICT = sao jose", "sex=F"]}, [10, 30], 3000),
        ({"where": {"district": "North"}, "sum_over": "sex"}, [3, 7], 1000),
        ({"where": {"district": ["North", "São José"], "sex": "M"}}, [22, 44], 4000),
        ({"sum_over": ["district", "sex"]}, [33, 77], 4000),
    ],
)
def test_filtering_and_summing(read, brief, options, counts, population):
    series = read(DISTRICTS, **options)
    assert (brief(series)[2], series.population) == (counts, population)


def test_places_are_summed_with_a_warning(read, brief):
    with pytest.warns(DengueWarning, match="Added up 2 series that differ in 'district'"):
        assert brief(read(DISTRICTS, where="sex=F"))[2] == [11, 33]


@pytest.mark.parametrize(
    ("where", "message"),
    [("district=Nort", "Did you mean"), ("distrct=North", "no column"), ("North", "COLUMN=VALUE")],
)
def test_bad_filters(read, where, message):
    with pytest.raises(InputError, match=message):
        read(DISTRICTS, where=where)


def test_a_sum_that_lacks_a_place_is_missing(read, brief):
    text = "2024 | Kota,Jan,Feb,Mar | A,1,2,3 | B,10,,30"
    with pytest.warns(DengueWarning, match="1 of 3 periods"):
        assert brief(read(text, sum_over="Kota"))[2] == [11, None, 33]
    assert brief(read(text, sum_over="Kota", partial_sums=True))[2] == [11, 2, 33]


def test_places_that_seldom_report_together_are_not_summed(read):
    with pytest.raises(InputError, match="--partial-sums"):
        read("month,city,cases | 2024-01,A,1 | 2024-02,B,2", sum_over="city")


def test_total_rows_are_checked_and_never_added(read, brief):
    text = "2024 | No,Kota,Jan,Feb,Mar | 1,A,1,2,3 | 2,B,4,5,6 | TOTAL,,5,7,{}"
    assert brief(read(text.format(9), sum_over="Kota")) == QUARTER
    with pytest.warns(DengueWarning, match="come to 22, and the other rows to 21"):
        assert brief(read(text.format(10), sum_over="Kota")) == QUARTER
    assert brief(read(text.format(10), where="Kota=total"))[2] == [5, 7, 10]
    with pytest.warns(DengueWarning, match="says 99, but 'cases' sums to 12"):
        read("month,cases | 2024-01,5 | 2024-02,7 | Total,99")


def test_cases_of_unknown_week_and_damaged_rows_are_reported(read):
    with pytest.warns(DengueWarning, match="Left out 4 cases"):
        read("Semana;Casos | Em Branco/ign;4 | Semana 01;5 | Semana 02;6 | Total;15", year=2024)
    with pytest.warns(DengueWarning, match="row 3"):
        read("month,cases | 2024-01,5 | 2024-02;6 | 2024-03,7 | 2024-04,7")


def test_only_true_totals_are_left_out(read, brief):
    text = "2024 | Kota,Jan,Feb,Mar | Media Luna,1,1,1 | All Saints,4,6,8 | All areas,5,7,9"
    assert brief(read(text, sum_over="Kota")) == QUARTER


def test_a_table_with_no_header(read, brief):
    assert brief(read("2024-01,5 | 2024-02,7 | 2024-03,9", cases="column 2")) == QUARTER


def test_one_of_several_yearly_columns(read, brief):
    text = "month,cases_2023,cases_2024 | 1,1,5 | 2,1,7 | 3,1,9"
    assert brief(read(text, cases="cases_2024")) == brief(read(text, year=2024)) == QUARTER


def test_a_place_merged_down_its_rows(read, brief):
    text = "Kota,Bulan,Kasus | A,Jan,1 | ,Feb,1 | ,Mar,1 | B,Jan,5 | ,Feb,7 | ,Mar,9"
    assert brief(read(text, where="Kota=B", year=2024)) == QUARTER


def test_a_bad_group_does_not_stop_the_others(write, brief):
    path = write(DISTRICTS.replace("F,30", "F,-30") + "    ,Compiled by us,,,\n")
    groups = read_cases_by(path, by="district", sum_over="sex")
    assert list(groups) == ["North", "São José"]
    assert (groups["North"].name, brief(groups["North"])[2]) == ("North", [3, 7])
    assert isinstance(groups["São José"], InputError)
    assert "row 8" in str(groups["São José"])
    with pytest.raises(InputError, match="Did you mean 'cases'"):
        read_cases_by(path, by="district", case="cases")


SPARSE = "month,city,cases | 2024-01,A,2 | 2024-03,B,1 | 2024-03,A, | 2024-04,A,na | 2024-06,A,4"


@pytest.mark.parametrize(
    ("options", "counts"),
    [
        ({"where": "city=B"}, [0, 0, 1, 0, 0, 0]),
        ({"where": "city=B", "start": "2024-02", "end": 2030}, [0, 1, 0, 0, 0]),
        ({"where": "city=A"}, [2, 0, 0, None, 0, 4]),
        ({"sum_over": "city", "partial_sums": True}, [2, 0, 1, 0, 0, 4]),
    ],
)
def test_absent_rows_are_zero_over_the_whole_tables_span(read, brief, options, counts):
    assert brief(read(SPARSE, absent_is_zero=True, **options))[2] == counts


def test_sparse_dates_keep_their_calendar(read, brief):
    text = "date,city,cases | 2024-01-07,A,1 | 2024-01-14,A,1 | 2024-01-21,B,3 | 2024-02-04,B,1"
    series = read(text, absent_is_zero=True, where="city=B")
    assert brief(series) == ("weekly", "2024-01-07", [0, 0, 3, 0, 1])


def test_a_flag_that_is_not_a_dash_stays_missing(read, brief):
    text = "month,cases,cases flag | 2024-01,,- | 2024-02,,U | 2024-03,4,"
    assert brief(read(text, absent_is_zero=True))[2] == [0, None, 4]


def test_zeros_that_seem_left_out_are_pointed_out(read):
    with pytest.warns(DengueWarning, match="--absent-is-zero"):
        read("month,cases | 2024-01,1 | 2024-03,2 | 2024-04,1 | 2024-07,3")


def test_repeats_are_added_but_other_series_are_not(read, brief):
    text = "month,sex,cases | 2024-01,F,1 | 2024-01,F,1 | 2024-01,M,5 | 2024-02,F,3 | 2024-02,M,6"
    with pytest.raises(InputError, match="'sex' has"):
        read(text, add_repeats=True)
    assert brief(read(text, add_repeats=True, sum_over="sex"))[2] == [7, 9]


@pytest.mark.parametrize("slip", ["Bentara.", "Bentarra", "Ben tara"])
def test_a_misspelt_place_is_named(read, slip):
    rows = [f"2024-0{m},{slip if m == 2 else 'Bentara'},9 | 2024-0{m},Alora,8" for m in (1, 2, 3)]
    text = " | ".join(["month,city,cases", *rows])
    with pytest.warns(DengueWarning, match=f"also has '{slip}'"):
        read(text, where="city=Bentara")
    with pytest.raises(InputError, match=f"'{slip}' is 'Bentara' misspelt"):
        read(text, sum_over="city")


@pytest.mark.parametrize(
    "rows",
    [
        "A,2021,52,900 | A,2022,52,700 | A,2023,9,80 | B,2021,48,50 | B,2022,52,70",
        "A,2023,52,900 | B,2023,48,70 | C,2023,52,80 | D,2023,37,50 | E,2023,52,7",
    ],
)
def test_year_to_date_totals_are_refused(read, rows):
    with pytest.raises(InputError, match="year-to-date"):
        read(f"country,year,week,cases | {rows}", where="country=A")


def test_a_few_cases_of_unknown_place_are_added(read, brief):
    text = "month,city,cases | 2024-01,A,9 | 2024-01,,1 | 2024-02,A,7 | 2024-02,,2"
    assert brief(read(text, sum_over="city"))[2] == [10, 9]
