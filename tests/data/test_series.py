import dataclasses
import datetime as dt

import numpy as np
import pytest
import xarray as xr

from dengue_jax import CaseSeries, InputError, read_cases
from dengue_jax.data.stored import from_dataset, to_dataset


@pytest.fixture
def series():
    plain = CaseSeries.regular([3, np.nan, 5], "2024-01-01", "monthly", 1000, "São José")
    return dataclasses.replace(plain, covariates={"rain (mm/day)": [1, 2, np.nan]}, notes=("a",))


def test_months_keep_their_true_lengths(series):
    assert series.edges("day").tolist() == [0, 31, 60, 91]
    assert series.edges("week")[-1] == 13
    assert series.observed.tolist() == [True, False, True]


def test_slices_carry_their_covariates(series):
    assert series.between("2024-02").covariates["rain (mm/day)"][0] == 2
    assert len(series.between(end=np.datetime64("2024-02-01"))) == 2
    assert len(series.between(dt.date(2024, 1, 2), 2024)) == 2
    assert series.head(1).cases.tolist() == [3]


def test_extension_follows_the_calendar(series):
    longer = series.extended(2)
    assert longer.ends[-1] == np.datetime64("2024-06-01")
    assert longer.observed.tolist() == [True, False, True, False, False]
    edges = ["2019-12-17", "2019-12-24", "2020-01-01"]
    weeks = CaseSeries(edges[:-1], edges[1:], [1, 2], "weekly").extended(52)
    assert (str(weeks.starts[-1]), str(weeks.ends[-1])) == ("2020-12-23", "2021-01-01")


@pytest.mark.parametrize("changes", [{}, {"population": None, "notes": (), "covariates": {}}])
def test_netcdf_round_trip(series, tmp_path, changes):
    series = dataclasses.replace(series, **changes)
    to_dataset(series).to_netcdf(tmp_path / "a.nc", engine="h5netcdf")
    back = from_dataset(xr.load_dataset(tmp_path / "a.nc", engine="h5netcdf"))
    np.testing.assert_equal(dataclasses.asdict(back), dataclasses.asdict(series))


def test_fingerprint_follows_the_data_and_not_the_labels(series):
    def changed(**changes):
        return dataclasses.replace(series, **changes).sha256() != series.sha256()

    assert not changed(name="other", notes=(), cases=[3, -np.nan, 5])
    assert changed(cases=[3, 0, 5]) and changed(population=999) and changed(covariates={})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: CaseSeries.regular([], "2024", "daily"), "at least one"),
        (lambda s: CaseSeries.regular([1], "2024-01-15", "monthly"), "on the 1st"),
        (lambda s: CaseSeries.regular([1], "15/01/2024", "daily"), "2021-06-30"),
        (lambda s: CaseSeries.regular([1], "2024", "week"), "Did you mean 'weekly'"),
        (lambda s: CaseSeries.regular([1, -1], "2024", "daily"), "2024-01-02 is -1"),
        (lambda s: CaseSeries.regular(["a"], "2024", "daily"), "Cannot read cases"),
        (lambda s: dataclasses.replace(s, frequency="weekly"), "not weekly periods"),
        (lambda s: dataclasses.replace(s, ends=s.starts), "in order"),
        (lambda s: dataclasses.replace(s, covariates={"rain": [1]}), "3 in all"),
        (lambda s: s.between(2030), "2024-01-01 to 2024-03-01"),
        (lambda s: s.head(0), "whole number"),
    ],
)
def test_bad_input(series, call, message):
    with pytest.raises(InputError, match=message):
        call(series)


def test_built_in_jakarta():
    series = read_cases()
    assert (series.observed.sum(), np.nansum(series.cases)) == (468, 132_033)
    assert series.starts[~series.observed].tolist() == [dt.date(2020, 12, 27)]
    assert series.population == 10_000_000
    assert "RADENSA" in series.credit
    assert read_cases(population=5e6).population == 5e6
