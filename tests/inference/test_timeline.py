"""Streams on their own calendars, laid out by the periods of the lead."""

import dataclasses

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import dengue_jax as dj
from benchmarks.districts import Districts
from dengue_jax.inference.calibration import check_calibration
from dengue_jax.inference.drift.setup import drift_problem, setup_of
from dengue_jax.statespace.request import Request

FIRST = np.datetime64("2020-01-06")
WEEKLY = dj.CaseSeries.regular(10 + np.arange(30) % 7, FIRST, "weekly", name="synthetic")
BY_DISTRICT = dj.Counts(dict.fromkeys(["north", "south", "port"], WEEKLY))
BY_AGE = dj.Counts(dict.fromkeys(["child", "youth", "adult"], WEEKLY))


def setup(streams, **options):
    return setup_of(Request.of(streams, Districts(), "poisson", **options))


@settings(max_examples=25)
@given(st.integers(-40, 40), st.lists(st.integers(7, 90), min_size=1, max_size=5))
def test_each_row_gathers_the_days_that_it_spans(first, lengths):
    days = first + np.cumsum([0, *lengths])
    other = dj.Counts(np.ones(len(lengths)), FIRST + days)
    data = setup({"other": other, "weekly": dj.Counts(WEEKLY)}).data
    assert [stream.name for stream in data.streams] == ["weekly", "other"]
    edges = 7 * data.timeline.edges("week") + min(first, 0)
    # The flow is one a day, and so is each period's length.
    found, total, shares = np.diff(edges), 0.0, data.periods.data[1].shares
    for i, flow in enumerate(np.diff(edges) if shares else ()):
        found[i] = total + shares.closing[i, 0] * flow
        total = shares.kept[i, 0] * total + shares.opening[i, 0] * flow
    assert_allclose(found[data.slots.period[: len(lengths)]], lengths)


@pytest.mark.parametrize(("day", "period"), [(0, 0), (3, 0), (4, 1), (209, 30)])
def test_a_survey_is_read_as_the_nearest_period_begins(day, period):
    survey = dj.Serosurvey(FIRST + day, positive=3, tested=9)
    data = setup({"weekly": dj.Counts(WEEKLY), "survey": survey}).data
    assert data.slots.period[-1] == period
    assert len(data.observed) == max(30, period + 1)


def test_completeness_is_of_the_leads_last_counts_in_every_group():
    monthly = dj.CaseSeries.regular(np.arange(9), "2020-01", "monthly")
    data = setup({"monthly": monthly, "weekly": BY_DISTRICT}, completeness=[0.8, 0.5]).data
    lead, other = data.by_stream()
    assert lead.exposure.reshape(3, 30)[:, -3:].tolist() == [[1, 0.8, 0.5]] * 3
    assert (other.exposure == 1).all()


@pytest.mark.parametrize(
    ("stream", "wanted", "axis"),
    [
        (BY_DISTRICT, None, "district"),
        (BY_DISTRICT, False, None),
        (BY_AGE, None, None),  # People pass from one age to the next.
        (BY_AGE, "age", "age"),
        (dj.Counts(WEEKLY), None, None),
    ],
)
def test_the_axis_of_the_drift(stream, wanted, axis):
    assert setup({"weekly": stream}, drift_by=wanted).axis == axis


@pytest.mark.parametrize(
    ("streams", "options", "message"),
    [
        ({"a": BY_DISTRICT}, {"drift_by": "distrct"}, "Did you mean 'district'"),
        ({"a": BY_DISTRICT}, {"drift_by": ["district"]}, "must be one axis"),
        ({"a": BY_DISTRICT}, {"drift_by": "age", "drift": False}, "the drift is turned off"),
        ({"a": BY_DISTRICT}, {"covariates": {"rain": 1}}, "has no covariates"),
        ({"a": BY_DISTRICT}, {"completeness": [0.5, 1.2]}, "at most 1"),
        (
            {"a": dj.Counts([5, 9], [2020, 2021, 2022])},
            {"covariates": {"rain": 1}},
            "no stream has",
        ),
    ],
)
def test_what_cannot_be_done_is_refused(streams, options, message):
    with pytest.raises(dj.InputError, match=message):
        check_calibration(streams, Districts(), **options)


def test_rows_finer_than_the_lead_keep_fixed_cycles():
    fine = dj.Counts([1, 2], FIRST + np.array([0, 2, 5]))
    plan = check_calibration({"weekly": WEEKLY, "fine": fine}, Districts())
    assert "two rows of one group of fine fall in one week" in plan.obstacle


@pytest.mark.slow
def test_a_place_with_no_counts_follows_the_others():
    empty = dataclasses.replace(WEEKLY, cases=np.full(len(WEEKLY), np.nan))
    problem = drift_problem(
        setup({"a": dj.Counts({"north": WEEKLY, "south": WEEKLY, "port": empty})})
    )
    assert problem.layout.weights.tolist() == [[1, 0, 0], [0, 1, 0], [0.5, 0.5, 0]]
    assert all(np.isfinite(x).all() for x in (*problem.centre.values(), *problem.y0.values()))
