"""What an analyst asks first: where we are, what comes next, and how far to trust it."""

import numpy as np

from dengue_jax.data.series import CaseSeries
from dengue_jax.errors import ComputationError
from dengue_jax.forecasting.baselines import seasonal_average
from dengue_jax.forecasting.hub import LEVELS
from dengue_jax.forecasting.result import Forecast
from dengue_jax.inference.results import Posterior
from dengue_jax.plots import style
from dengue_jax.report.streams import leading_total
from dengue_jax.statespace.timeline import up_to_last_count
from dengue_jax.storage.results import BAND

_MEDIAN = len(LEVELS) // 2


def headline(posterior: Posterior, forecast: Forecast | str) -> list[tuple[str, str]]:
    """Labels and their figures."""
    if (total := leading_total(posterior)) is None:
        return []
    series = up_to_last_count(total)
    period = style.PERIOD[series.frequency]
    figures = [(f"cases in the {period} of {series.starts[-1]}", f"{series.cases[-1]:,.0f}")]
    if (usual := _usual_count(series)) is not None:
        figures.append(("is usual for the time of year", f"{usual:,.0f}"))
    if not isinstance(forecast, str):
        low, median, high = np.quantile(forecast.paths.sum(axis=1), list(BAND.values()))
        span = f"{forecast.paths.shape[1]} {period}s"
        figures.append(
            (f"expected in the next {span} ({low:,.0f} to {high:,.0f})", f"{median:,.0f}")
        )
    ahead = f" a {period} ahead" * posterior.drifts
    summary = posterior.summary()
    coverage = (summary["streams"][series.name] if "streams" in summary else summary)["coverage_90"]
    return [*figures, (f"of past counts lay in the 90% band{ahead}", f"{coverage:.0%}")]


def _usual_count(series: CaseSeries) -> float | None:
    """The median of earlier years, at the last count's time of year."""
    try:
        return float(seasonal_average(series.head(len(series) - 1), np.array([1]))[0, _MEDIAN])
    except ComputationError:
        return None


def where_we_are(posterior: Posterior) -> list[str]:
    if (total := leading_total(posterior)) is None:
        return []
    series = up_to_last_count(total)
    period, usual = style.PERIOD[series.frequency], _usual_count(series)
    rows = posterior.table()
    has_groups = "group" in rows and rows["group"][rows["stream"] == series.name].nunique() > 1
    last = f"{series.cases[-1]:,.0f} cases, in the {period} of {series.starts[-1]}"
    text = f"The last count{' of every group together' * has_groups} is {last}."
    if usual is not None:
        text += f" The median of earlier years at that time is {usual:,.0f}."
    if posterior.provenance.options.get("completeness"):
        text += " The last counts are those reported so far, and the model allows for late ones."
    if not posterior.drifts:
        return [text]
    low, median, high = posterior.smoothed["effective_r"].sel(period=series.starts[-1]).values
    if not np.isfinite(median):
        return [text]
    trend = "growing" if low > 1 else "falling" if high < 1 else "not clearly growing or falling"
    return [
        f"{text} Infection is {trend}: the effective reproduction number is {median:.2f} (90% "
        f"interval {low:.2f} to {high:.2f}), and infection grows while it is above 1."
    ]


def reassurances(posterior: Posterior) -> list[str]:
    """The checks that were passed. Those that were not are among the posterior's notes."""
    summary, notes = posterior.summary(), []
    if summary.get("predicts_well") and "streams" in summary:
        notes.append(
            "One period ahead, the calibrated model's errors are of the size that it expects, with "
            "little pattern. Its parameters were learnt from all the counts, so that is no strict "
            "test of its forecasts."
        )
    elif summary.get("predicts_well"):
        period = style.PERIOD[posterior.series.frequency]
        notes.append(
            f"A {period} ahead, the calibrated model's errors are of the size that it expects, "
            f"with little pattern (correlation {summary['residual_autocorrelation']:.2f}). That "
            "does not show that it beats repeating the last count, and its parameters were learnt "
            "from all the counts. For a strict test against such baselines, and for longer "
            "horizons, use the backtest command."
        )
    if summary["converged"] and summary["method"] == "nuts":
        notes.append(
            f"The sampler converged: its chains agree (R-hat at most {summary['max_rhat']:.3f}), "
            f"with at least {summary['min_ess_bulk']:,.0f} effective draws of {summary['draws']:,} "
            f"and {summary['divergences']} divergences."
        )
        if not posterior.drifts:
            notes[-1] += " Other sets of cycles may describe the counts almost as well."
    if summary["converged"] and summary["method"] == "laplace":
        notes.append(
            f"The Laplace approximation holds: its draws are worth {summary['efficiency']:.0%} of "
            "exact ones."
        )
    return notes
