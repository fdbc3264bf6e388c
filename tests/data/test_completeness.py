"""Series that end in periods not yet reported."""

import datetime as dt

import pandas as pd
import pytest

from dengue_jax import CaseSeries, DengueWarning, read_cases
from dengue_jax.data.completeness import unreported_end
from dengue_jax.data.stored import from_dataset, to_dataset

STEADY = [90, 110, 100, 95, 120, 105, 98, 102, 115, 108, 96, 100]


def weeks(counts):
    return CaseSeries.regular(counts, "2024-01-07", "weekly")


@pytest.mark.parametrize(
    ("sound", "doubted"),
    [
        (STEADY, [0]),
        (STEADY, [0] * 20),
        (STEADY, [30]),
        (STEADY, [35, 6]),
        (STEADY, [12, 0, 0]),
        (STEADY, [0, 0, None]),
        ([*STEADY, 0, *STEADY, *STEADY], [0]),
        ([4, 0, 6, 3, 5, 4], [0] * 6),
        ([400, 380], [20]),
    ],
)
def test_the_warning_names_the_last_sound_period(sound, doubted):
    last = dt.date(2024, 1, 7) + dt.timedelta(7 * (len(sound) - 1))
    assert f"--to {last} " in unreported_end(weeks(sound + doubted))
    assert unreported_end(weeks(sound)) is None


@pytest.mark.parametrize(
    "counts",
    [
        [200, 150, 100, 60, 35, 20, 9, 4, 2, 1, 0, 0, 0],
        [3, 0, 0, 0, 0, 5, 4, 0, 0, 0],
        [*STEADY, 70],
        [*STEADY, 20, 90],
        [9, 12, 8, 2],
        [0, 0, 0],
        [50, 60, 55, 52, 58, 0, 0] * 6,
        [50, 60, 55, 52, 58, 12, 10] * 6,
    ],
)
def test_natural_endings_pass(counts):
    assert unreported_end(weeks(counts)) is None


def test_periods_that_have_not_ended_are_doubted_whatever_their_counts():
    today = pd.Timestamp.now("UTC").tz_localize(None).normalize()
    starts = pd.date_range(today - pd.Timedelta(days=24), periods=6, freq="7D")
    frame = pd.DataFrame({"week_start": starts, "cases": [1, 0, 2, 1, 0, 0]})
    with pytest.warns(DengueWarning, match=f"--to {starts[2].date()} ") as caught:
        series = read_cases(frame)
    # The counts alone do not show it, so the series carries it, for as long as it ends there.
    assert unreported_end(from_dataset(to_dataset(series))) == str(caught[0].message)
    assert unreported_end(series.head(3)) is None
