"""The tables that results show in a notebook, read back as a browser would."""

import dataclasses
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dengue_jax as dj
from dengue_jax.inference.many import Posteriors
from dengue_jax.models.registry import find_model
from dengue_jax.notebook import html_table

STORED = Path(__file__).with_name("stored")
WARD = f"{(Path(__file__).parents[1] / 'interventions' / 'ward.py').as_posix()}:Ward"
MARKUP = "<i>a & b</i>"


class Shown(HTMLParser):
    def __init__(self, result):
        super().__init__()
        self.tags, self.cells, self.text, self._tag = set(), [], "", None
        if not isinstance(result, str | dj.Comparison):  # Its text has always been its table.
            assert len(repr(result)) < 120 and "\n" not in repr(result)
        self.feed(result if isinstance(result, str) else result._repr_html_())
        self.columns, *body = self.cells
        self.rows = {row[0]: dict(zip(self.columns, row, strict=True)) for row in body}

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self._tag = tag
        if tag == "tr":
            self.cells.append([])
        elif tag in ("td", "th"):
            self.cells[-1].append("")

    def handle_data(self, data):
        if self._tag in ("td", "th"):
            self.cells[-1][-1] += data
        else:
            self.text += data + "\n"


def stored(name):
    return dj.load(STORED / f"{name}.nc")


def test_every_text_stays_text():
    shown = Shown(html_table(MARKUP, MARKUP, [{MARKUP: MARKUP}], [MARKUP] * 6))
    assert "i" not in shown.tags
    assert shown.cells == [[MARKUP], [MARKUP]]
    assert shown.text.count(MARKUP) == 8


def test_a_table_is_small_whatever_it_is_given():
    long = "x" * 10_000
    page = html_table(long, long, [{"name": long, "n": i} for i in range(5000)], [long] * 5000)
    assert len(page) < 20_000
    assert "and 4,988 more" in page and "4,995 more in summary()" in page


def test_numbers_are_short_and_empty_columns_are_left_out():
    values = [1234567.8, 7.163e-8, 0.0, (2.0, 1.0, np.nan), (5, 5, 5), np.nan, None, False]
    shown = Shown(html_table("", "", [{"x": x, "nan": np.nan, "blank": ""} for x in values], []))
    expected = ["x", "1,234,568", "7.16e-08", "0", "2 (1 to –)", "5", "–", "–", "NO"]
    assert shown.cells == [[text] for text in expected]


def test_a_fit_marks_what_is_not_identified():
    shown = Shown(stored("fit-1"))
    assert shown.rows["I"] == {"name": "I", "estimate": "1,411", "doubt": "not identified"}
    assert shown.rows["dispersion"]["doubt"] == ""
    assert "R² = 0.928" in shown.text and "Only one of 2 starts" in shown.text
    assert "did not converge" not in shown.text


def test_a_fit_to_streams_has_no_r_squared():
    shown = Shown(stored("fit-3"))
    assert shown.rows["dispersion.reports"]["doubt"] == "not identified"
    assert "reports, survey" in shown.text and "R²" not in shown.text


def test_a_posterior_gives_intervals():
    row = Shown(stored("posterior-1")).rows["reporting"]
    assert list(row.values()) == ["reporting", "0.0598", "0.264", "0.712", "not identified"]


def test_a_posterior_that_drifts_puts_the_drift_last_and_says_that_it_did_not_converge():
    shown = Shown(stored("posterior-2"))
    assert len(shown.rows) == 12 and "reporting" in shown.rows
    assert "This posterior did not converge." in shown.text
    assert "R²" not in shown.text  # Repeating the last count scores as well.


def test_a_forecast_gives_whole_cases_and_its_warnings():
    forecast = stored("forecast-1")
    assert Shown(forecast).cells[2] == ["2023-02-01", "161", "250", "389"]
    options = forecast.provenance.options | {"assumed": ["People were assumed."]}
    provenance = dataclasses.replace(forecast.provenance, options=options)
    assert (
        "People were assumed." in Shown(dataclasses.replace(forecast, provenance=provenance)).text
    )


def test_many_forecasts_are_ranked_and_name_the_places_that_failed():
    failures = {f"{MARKUP}{i}": "It is too short." for i in range(300)}
    notes = {"a": ["Its last count is old."], "b": []}
    shown = Shown(dataclasses.replace(stored("forecasts-3"), failures=failures, notes=notes))
    assert list(shown.rows) == ["b", "a"] and shown.rows["a"]["median"] == "472"
    assert f"{MARKUP}4 and 295 more. {MARKUP}0: It is too short." in shown.text
    assert "In doubt (1): a. Its last count is old." in shown.text


def test_many_posteriors_read_only_the_files_that_are_shown(tmp_path):
    good = stored("posterior-1")
    outcomes = {"torn": dj.InputError("No counts."), "bad": STORED / "posterior-2.nc"}
    outcomes |= {f"good {i}": good for i in range(11)} | {"unread": tmp_path / "absent.nc"}
    shown = Shown(Posteriors(outcomes, good.model))
    assert [shown.rows[name]["converged"] for name in ("bad", "good 0")] == ["NO", "yes"]
    assert "and 1 more" in shown.text and "torn. No counts." in shown.text


def test_a_backtest_gives_each_methods_ratio():
    scores = pd.DataFrame({"model_id": ["dengue_jax", "last_value"], "wis": [1.0, 4.0]}).assign(
        location="a", origin_date="2020-01-01", horizon=1, wis_log=2.0, log_score=1.0
    )
    scores = scores.assign(absolute_error=1.0, coverage_50=0.5, coverage_90=[0.9, 0.7])
    shown = Shown(dj.Backtest(stored("fit-1").series, scores, scores, None, {"b": "No counts."}))
    assert shown.cells[1] == ["Our forecast", "–", "–", "0.5", "0.9"]
    assert shown.cells[2] == ["Last value", "0.25", "1", "0.5", "0.7"]
    assert "b. No counts." in shown.text


def test_a_comparison_has_intervals_and_inherits_doubts(synthetic_posterior):
    posterior = synthetic_posterior(find_model(WARD), {"inflow": [8.0, 10, 12]}, converged=False)
    scenarios = {MARKUP: {"u": 0.5, "cost": 500}}
    with pytest.warns(dj.DengueWarning, match="did not converge"):
        shown = Shown(dj.compare(posterior, scenarios, until=50, step=1, cost_unit="US$"))
    row = shown.rows[MARKUP]
    assert (row["infections averted"], row["cost"]) == ("250 (200 to 300)", "500")
    for words in ("did not converge", "These draws are synthetic.", "US$", "to 2024-03-19"):
        assert words in shown.text


@pytest.mark.slow
def test_a_plan_says_who_keeps_the_cap_and_whether_it_converged():
    prices = {"u": {"quadratic": 90}}
    plan = dj.optimize(WARD, {"u": (0, 1)}, until=50, step=0.5, prices=prices, hospital_cap=50)
    shown = Shown(plan)
    assert [row["under cap"] for row in shown.rows.values()] == ["NO", "yes", "yes"]
    assert shown.rows["optimised"]["objective"] == f"{plan.objective:,.0f}"
    assert "did not converge" not in shown.text
    assert "did not converge" in Shown(dataclasses.replace(plan, converged=False)).text
