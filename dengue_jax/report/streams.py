"""What the screen and the report say of streams, covariates and forecasts by stratum."""

import math

import numpy as np

from dengue_jax.data.series import CaseSeries
from dengue_jax.forecasting.country import Forecasts, against_usual
from dengue_jax.inference.results import Fit, Posterior
from dengue_jax.plots import style
from dengue_jax.plots.fitted_figures import frequency_of, rows_by_stream
from dengue_jax.records import Record
from dengue_jax.report.forecast import chance_in_words
from dengue_jax.storage.results import BAND

# A header, and then the rows.
TextTable = list[tuple[str, ...]]

_FIGURES = (
    ("Counts", "observed", ""),
    ("Noise", "likelihood", ""),
    ("Numbers", "rows", ","),
    ("R²", "r_squared", ".2f"),
    ("In the 90% band", "coverage_90", ".0%"),
)


def agreement_table(summary: Record) -> TextTable:
    """How well each stream is reproduced."""
    streams = summary["streams"]
    shown = [x for x in _FIGURES if any(each.get(x[1]) is not None for each in streams.values())]
    rows = [
        (name, *("" if x.get(key) is None else format(x[key], form) for _, key, form in shown))
        for name, x in streams.items()
    ]
    return [("Stream", *(title for title, _, _ in shown)), *rows]


def covariate_sentences(summary: Record) -> list[str]:
    """Each covariate's effect on transmission, as a percentage."""
    sentences = []
    for name, effect in summary["covariates"].items():
        low, median, high = (f"{math.expm1(effect[key]):+.1%}" for key in BAND)
        later = f"{effect['lag']} period{'s' * (effect['lag'] != 1)} later"
        sentences.append(
            f"With {name} one standard deviation above usual, transmission {later} changes by "
            f"{median} (90% interval {low} to {high})."
            + " That interval includes no effect."
            * (effect["low"] <= 0 <= effect["high"])
        )
    return sentences


def ranking_table(forecasts: Forecasts) -> TextTable:
    """Each place's cases over the whole horizon, the likeliest to be above usual first."""
    ranked = [(name, forecasts[name]) for name in forecasts.ranking()["location"]]
    rows = []
    for name, forecast in (*ranked, ("All together", forecasts.total)):
        found = against_usual(forecast)
        chance = "" if math.isnan(found["chance"]) else chance_in_words(found["chance"])
        cases = (found[key] for key in ("usual", "low", "median", "high"))
        rows.append((name, chance, *("" if math.isnan(x) else f"{x:,.0f}" for x in cases)))
    return [("Place", "Above usual", "Usual", "5%", "Median", "95%"), *rows]


def leading_total(result: Fit | Posterior) -> CaseSeries | None:
    """The one series, or the first of the finest series of new cases, summed over its groups.

    A period is missing if any group lacks it. None if there is no such series.
    """
    streams = rows_by_stream(result)
    if "" in streams:
        return result.series
    options = result.provenance.options["streams"]
    found: list[tuple[int, int, str, str]] = []
    for name, rows in streams.items():
        observed = set(np.ravel(options[name].get("observe") or ()))
        if (frequency := frequency_of(rows)) and not observed & set(result.model.compartments):
            found.append((list(style.PERIOD).index(frequency), len(found), name, frequency))
    if not found:
        return None
    *_, name, frequency = min(found)
    table = streams[name].pivot(index=["date", "end"], columns="group", values="cases")
    starts, ends = (table.index.get_level_values(x).to_numpy() for x in ("date", "end"))
    total = table.sum(axis=1, skipna=False).to_numpy()
    if (starts[1:] != ends[:-1]).any() or np.isnan(total).all():
        return None  # Its groups are on different calendars, or have no period in common.
    return CaseSeries(starts, ends, total, frequency, name=name)  # type: ignore[arg-type]


def data_in_words(result: Fit | Posterior) -> str:
    """A sentence on the one series, or on each stream."""
    streams = rows_by_stream(result)
    if "" in streams:
        series, data = result.series, result.series.summary()
        return (
            f"{data['periods']:,} {series.frequency} counts from {data['first_start']} to "
            f"{data['last_start']} ({data['missing']} missing), {data['total_cases']:,.0f} cases "
            f"in a population of {series.population:,.0f}."
        )
    sentences = []
    for name, rows in streams.items():
        groups, first, total = rows["group"].nunique(), rows["date"].min(), rows["cases"].sum()
        where = f" in {groups:,} groups" * (groups > 1)
        if tested := rows["tested"].sum():
            text = f"{total:,.0f} positive of {tested:,.0f} tested{where}, on {first:%Y-%m-%d}"
        else:
            kind = " ".join(filter(None, [frequency_of(rows), "counts"]))
            last = rows["end"].max() - np.timedelta64(1, "D")
            missing = groups * rows["date"].nunique() - rows["cases"].count()
            text = (
                f"{rows['cases'].count():,} {kind}{where} from {first:%Y-%m-%d} to {last:%Y-%m-%d} "
                f"({missing:,} missing), {total:,.0f} cases"
            )
        sentences.append(f"{name}: {text}.")
    return " ".join(sentences)
