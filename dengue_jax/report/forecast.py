"""What `forecast` and `backtest` write to their folders, and their findings in words."""

import dataclasses
import math
import textwrap
from collections.abc import Iterator, Mapping

import pandas as pd

from dengue_jax.forecasting.comparison import LABELS, Backtest
from dengue_jax.forecasting.hub import OURS
from dengue_jax.forecasting.result import Forecast
from dengue_jax.plots import style
from dengue_jax.plots.forecast_figures import backtest_scores, drifting_r0, fan_chart
from dengue_jax.storage.files import (
    PathLike,
    staged,
    to_json,
    write_csv,
    write_csv_parts,
    write_text,
)

# With more of the paths than this highest at an end of the horizon, that is worth saying.
_NOTABLE_CHANCE = 0.25
_ALERT = "#A84300"


def write_forecast(
    forecast: Forecast,
    out: PathLike,
    threshold: float | None,
    submissions: Mapping[str, pd.DataFrame],
) -> None:
    summary = forecast.summary(threshold)
    with staged(out) as folder:
        write_csv(folder / "forecasts.csv", forecast.table())
        write_csv_parts(folder / "samples.csv", _samples_by_period(forecast))
        write_csv(folder / "r0.csv", forecast.r0)
        write_text(folder / "summary.json", to_json(summary))
        forecast.save(folder / "forecast.nc")
        for name, table in submissions.items():
            write_csv(folder / name, table)
        rows = 2 if forecast.r0["median"].notna().any() else 1
        figure, axes = style.new_figure(rows, size=(7.5, 3.8 * rows))
        figure.suptitle(style.literal(f"{forecast.series.name}, from {forecast.origin}"), wrap=True)
        fan_chart(forecast, threshold=threshold, ax=axes[0])
        if rows == 2:
            drifting_r0(forecast, ax=axes[1])
        for doubt in summary["warnings"]:  # The picture is passed on without the rest.
            figure.supxlabel(style.literal(textwrap.fill(doubt, 105)), fontsize=9, color=_ALERT)
        style.save_figure(figure, folder / "forecast.png")


def _samples_by_period(forecast: Forecast) -> Iterator[pd.DataFrame]:
    """`forecast.table(samples=True)` in parts, since it takes thirty times the paths' memory."""
    for column, date in enumerate(forecast.dates):
        one = dataclasses.replace(forecast, paths=forecast.paths[:, [column]])
        yield one.table(samples=True).assign(horizon=column + 1, target_date=str(date))


def chance_in_words(chance: float) -> str:
    return "under 1%" if chance < 0.01 else "over 99%" if chance > 0.99 else f"{chance:.0%}"


def forecast_sentences(
    forecast: Forecast, threshold: float | None = None, with_r0: bool = True
) -> list[str]:
    """Any doubt about the last counts, the peak, the chance of passing `threshold`, and r0."""
    summary, period = forecast.summary(threshold), style.PERIOD[forecast.series.frequency]
    peak, r0 = summary["peak"], summary["r0"]
    date, cases = peak["date"], peak["cases"]
    sentences = [
        *summary["warnings"],
        f"The highest count up to {forecast.dates[-1]} is expected around the {period} of "
        f"{date['median']} (90% interval {date['low']} to {date['high']}), at "
        f"{cases['median']:,.0f} cases ({cases['low']:,.0f} to {cases['high']:,.0f}).",
    ]
    ends = {"first": "the peak may have passed", "last": "the peak may lie beyond the horizon"}
    for end, meaning in ends.items():
        if summary["horizon"] > 1 and (chance := peak[f"chance_{end}"]) > _NOTABLE_CHANCE:
            sentences.append(f"The {end} {period} is highest in {chance:.0%} of paths: {meaning}.")
    if threshold is not None:
        words = chance_in_words(summary["exceedance"]["chance"])
        sentences.append(f"The chance of over {threshold:,g} cases in some {period} is {words}.")
    if with_r0 and math.isfinite(r0["median"]):
        band = f" ({r0['low']:.2f} to {r0['high']:.2f})" if r0["low"] < r0["high"] else ""
        sentences.append(f"At the last count, r0 is estimated at {r0['median']:.2f}{band}.")
        if r0["median"] > 1:
            sentences[-1] += " That is before immunity, so cases may still fall."
    return sentences


def write_backtest(backtest: Backtest, out: PathLike) -> None:
    with staged(out) as folder:
        write_csv(folder / "forecasts.csv", backtest.forecasts)
        write_csv(folder / "scores.csv", backtest.table())
        write_csv(folder / "scores_by_origin.csv", backtest.scores)
        provenance = {"provenance": dataclasses.asdict(backtest.provenance)}
        write_text(folder / "summary.json", to_json(backtest.summary() | provenance))
        figure, axes = style.new_figure(1, 3, size=(12, 4.4))
        for ax, score in zip(axes, ("wis", "wis_log", "coverage_90"), strict=True):
            backtest_scores(backtest, score=score, ax=ax).legend().remove()
        entries = axes[0].get_legend_handles_labels()
        figure.legend(*entries, loc="outside lower center", ncols=len(entries[0]), frameon=False)
        title = f"{backtest.series.name}: {backtest_sentences(backtest)[0]}"
        figure.suptitle(style.literal(title), wrap=True)
        style.save_figure(figure, folder / "backtest.png")


def backtest_sentences(backtest: Backtest) -> list[str]:
    """Who wins and by how much, as plain text."""
    summary, ours = backtest.summary(), LABELS[OURS]
    verdict = (
        "has the best (lowest) weighted interval score" if summary["wis_ratio"] else "ran alone"
    )
    sentences = [f"{LABELS[summary['winner']]} {verdict} over {summary['origins']} origins."]
    for name, ratio in summary["wis_ratio"].items():
        outcome = "ties with" if round(ratio, 2) == 1 else "beats" if ratio < 1 else "loses to"
        sentences.append(
            f"{ours} {outcome} {name}: {ratio:.2f} of its score on counts, and "
            f"{summary['wis_log_ratio'][name]:.2f} on logs."
        )
    return [*sentences, f"Its 90% intervals held {summary['coverage_90'][OURS]:.0%} of the counts."]
