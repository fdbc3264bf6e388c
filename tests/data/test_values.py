"""Counts, the choice of their column, running totals, populations and covariates."""

import numpy as np
import pytest

from dengue_jax import DengueWarning, InputError
from dengue_jax.data.series import population_of


def months(cells, delimiter=",", header="cases"):
    rows = [f"2024-{i + 1:02}{delimiter}{cell}" for i, cell in enumerate(cells)]
    return "\n".join([f"month{delimiter}{header}", *rows])


@pytest.mark.parametrize(
    ("cells", "delimiter", "expected"),
    [
        (["1", "", "na", "N/A", "0"], ",", [1, None, None, None, 0]),
        (['"1,234"', "5"], ",", [1234, 5]),
        (["1.234", "12.345"], ";", [1234, 12345]),
        (["1.234,0", "5,0"], ";", [1234, 5]),
        (["1 234", "1\u00a0235", "1'236", "1,23,456"], "\t", [1234, 1235, 1236, 123456]),
        (["1.0", "3E+1", "2.000"], ",", [1, 30, 2]),
    ],
)
def test_ways_of_writing_counts(read, brief, cells, delimiter, expected):
    assert brief(read(months(cells, delimiter)))[2] == expected


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["1", "-999", "3"], "'-999' in row 3 .* negative"),
        (["1", "<5", "3"], "'<5' in row 3 .* not a number"),
        (["1", "2", "many"], "'many' in row 4"),
        (["1", "inf", "3"], "'inf' in row 3"),
        (["1", "1e99", "3"], "row 3"),
        (["1.234", "2.345"], "--decimal"),
        (["1", "1,234", "3"], "Row 3 has more cells"),
        (["", ""], "empty"),
    ],
)
def test_bad_counts_name_their_row(read, cells, message):
    with pytest.raises(InputError, match=message):
        read(months(cells))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("month,x | 2024-01,1 | 2024-02,2", "'x' was taken as the counts"),
        ("month,x,cases,deaths | 2024-01,a,9,0 | 2024-02,8,1 | 2024-03,a,7,0", "first in row 3"),
        ("month,cases,note | 2024-01,9, | 2024-02,1,234, | 2024-03,7,", "first in row 3"),
        ("month,cases | 2022-01,5 | 2022-02,6 | 2024-01,7", "22 of the 25 monthly periods"),
    ],
)
def test_doubtful_readings_warn(read, text, message):
    with pytest.warns(DengueWarning, match=message):
        read(text, frequency="monthly")


def test_decimal_option_and_fractions(read, brief):
    text = months(["1.234", "2.345"])
    assert brief(read(text, decimal=","))[2] == [1234, 2345]
    with pytest.warns(DengueWarning, match="not whole"):
        assert brief(read(text, decimal="."))[2] == [1.234, 2.345]


def test_dashes_are_missing_unless_declared_zero(read, brief):
    with pytest.warns(DengueWarning, match="--dash-is-zero"):
        assert brief(read(months(["1", "-", "3"])))[2] == [1, None, 3]
    assert brief(read(months(["1", "-", "3"]), dash_is_zero=True))[2] == [1, 0, 3]


def test_faults_outside_the_chosen_dates_do_not_count(read, brief):
    assert brief(read(months(["oops", "2", "3"]), start="2024-02"))[2] == [2, 3]


def test_duplicates(read, brief):
    with pytest.warns(DengueWarning, match="row 4 .* repeats row 3"):
        series = read("no,month,cases | 1,2024-01,5 | 2,2024-02,6 | 3,2024-02,6")
    assert brief(series)[2] == [5, 6]
    with pytest.raises(InputError, match=r"6 in row 3 .* 7 in row 4"):
        read("month,cases | 2024-01,5 | 2024-02,6 | 2024-02,7")


@pytest.mark.parametrize(
    "header",
    [
        "deaths,cases",
        "casos_est,casos",
        "meninggal,Jumlah Kasus",
        "cum_cases,new_cases",
        "id,value",
    ],
)
def test_the_one_plain_count_is_chosen(read, brief, header):
    assert brief(read(months(["8,1", "9,2"], header=header)))[2] == [1, 2]


@pytest.mark.parametrize(
    "header", ["denv1,denv2", "suspected,confirmed_cases", "DD,DBD", "L,P", "severe_cases,total"]
)
def test_rival_counts_are_listed(read, brief, header):
    text, (first, second) = months(["8,1", "9,2"], header=header), header.split(",")
    with pytest.raises(InputError, match=f"'{first}', '{second}'"):
        read(text)
    assert brief(read(text, cases=second.swapcase()))[2] == [1, 2]
    assert brief(read(text, cases=f"{first}+{second}"))[2] == [9, 11]


@pytest.mark.parametrize("header", ["deaths", "incidence_rate", "rainfall", "malaria_cases", "age"])
def test_a_lone_column_of_something_else_is_not_taken(read, header):
    with pytest.raises(InputError, match="--cases"):
        read(months(["1", "2"], header=header))


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        ("2024-03,2 | 2024-04,5 | 2024-05,9", [2, 3, 4]),
        ("2024-03,900 | 2024-04,905 | 2024-05,909", [5, 4]),
        ("2024-01,2 | 2024-02,5 | 2024-04,9 | 2024-05,10", [2, 3, None, None, 1]),
        ("2023-11,90 | 2023-12,95 | 2024-01,4 | 2024-02,10", [5, 4, 6]),
    ],
)
def test_running_totals(read, brief, rows, expected):
    assert brief(read(f"month,cases | {rows}", cumulative=True))[2] == expected


def test_running_totals_are_never_taken_as_counts_in_silence(read, brief):
    with pytest.raises(InputError, match="--cumulative"):
        read(months(["1", "2"], header="kasus kumulatif"))
    with pytest.warns(DengueWarning, match="--cumulative"):
        read(months(range(1, 13)))
    with pytest.raises(InputError, match="falls from 50 to 4 in the period from 2024-03-01"):
        read(months([1, 50, 4, 60]), cumulative=True)
    with pytest.raises(InputError, match="--to 2024-02-01"):
        read(months([1, 50, 0, 0]), cumulative=True)
    assert brief(read(months([1, 5, 11]), cumulative=True, start="2024-02"))[2] == [4, 6]


@pytest.mark.parametrize("given", [2_500_000, "2.5e6", "2,500,000", "2.500.000", "People"])
def test_population_as_a_number_or_column(read, given):
    text = months(["1,2400000", "2,2600000"], header="cases,people")
    assert read(text, population=given).population == 2_500_000


@pytest.mark.parametrize("given", [0, -5, "nan", "many", float("inf"), ""])
def test_bad_population(read, given):
    with pytest.raises(InputError, match="population"):
        read(months([1, 2]), population=given)


@pytest.mark.parametrize("header", ["cases,x", "cases,population_density", "cases,Penduduk (ribu)"])
def test_a_file_never_gets_a_population_by_default(read, header):
    with pytest.raises(InputError, match="--population"):
        population_of(read(months(["1,500", "2,500"], header=header)))


def test_covariates_are_aligned_and_may_run_on(read):
    text = "month;cases;rain | 2024-04;;7,5 | 2024-01;1;-0,125 | 2024-03;2;na"
    series = read(text, covariates=["rain"])
    np.testing.assert_array_equal(series.covariates["rain"], [-0.125, np.nan, np.nan, 7.5])
    assert len(read(text)) == 3
    with pytest.raises(InputError, match="Did you mean 'rain'"):
        read(text, covariates=["rian"])


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        ("2024-01,1 | 2024-02,5 | 2024-03,4", [1, 3, 0]),
        ("2024-01,9 | 2024-02,19 | 2024-03,20 | 2024-04,17 | 2024-05,30", [9, 8, 0, 0, 13]),
        ("2023-11,90 | 2023-12,95 | 2024-01,94", [4, 0]),
        ("2023-10,80 | 2023-11,95 | 2023-12,90 | 2024-01,4 | 2024-02,10", [10, 0, 4, 6]),
    ],
)
def test_a_revised_total_withdraws_the_latest_cases(read, brief, rows, expected):
    with pytest.warns(DengueWarning, match="revised down in 1 period"):
        assert brief(read(f"month,cases | {rows}", cumulative=True))[2] == expected


@pytest.mark.parametrize(
    "header", ["male_cases,female_cases,cases", "DD,DBD,Jumlah", "type1_cases,type2_cases,total"]
)
def test_the_total_is_chosen_over_its_parts(read, brief, header):
    assert brief(read(months(["1,2,3", ",5,5", "4,4,8"], header=header)))[2] == [3, 5, 8]


@pytest.mark.parametrize(
    ("header", "last"), [("dengue_cases,typhoid_cases,total", "4,4,8"), ("DD,DBD,total", "4,4,9")]
)
def test_a_total_of_something_else_is_not(read, header, last):
    with pytest.raises(InputError, match="Several columns"):
        read(months(["1,2,3", "0,5,5", last], header=header))


def test_a_missing_count_is_not_reported_as_a_zero(read, brief):
    series = read("month,cases | 2023-01,4 | 2023-02,na | 2023-04,6", absent_is_zero=True)
    assert brief(series)[2] == [4, None, 0, 6]
    assert any("leaves 1 zero." in note for note in series.notes)


def test_columns_are_offered_for_a_sum_only_if_they_share_no_case(read):
    with pytest.raises(InputError, match="Only if no case is in two of them"):
        read("month,suspected,confirmed | 2023-01,9,4 | 2023-02,8,5")


def test_a_sum_of_columns_that_never_meet_says_why_it_is_empty(read):
    with pytest.raises(InputError, match=r"'old' \+ 'new' is empty.*each lacks a part"):
        read("month,old,new | 2023-01,9, | 2023-02,,5", cases="old+new")
