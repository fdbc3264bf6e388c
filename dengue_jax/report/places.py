"""What a job on many places writes: tables with a `location`, and one page for all."""

import math
from collections.abc import Mapping
from importlib import resources
from pathlib import Path
from typing import NamedTuple

import jinja2
import numpy as np
import pandas as pd
from jaxtyping import Float

from dengue_jax.forecasting.country import Forecasts, against_usual, located, usual_periods
from dengue_jax.forecasting.result import Forecast
from dengue_jax.inference.many import Posteriors
from dengue_jax.plots import style
from dengue_jax.records import Record
from dengue_jax.report.forecast import chance_in_words
from dengue_jax.storage.files import PathLike, staged, to_json, write_csv, write_text

_SHOWN = {"daily": 60, "weekly": 52, "monthly": 18}
_WIDTH, _HEIGHT = 300, 80
_MOST_SAMPLES = 1_000_000  # Rows. A spreadsheet opens no more, and forecasts.nc has them all.
_HIGH, _RAISED = 0.9, 0.66


class Chart(NamedTuple):
    """The shapes of a small fan chart, as SVG paths. Hundreds of images would be slow."""

    past: str
    outer: str
    inner: str
    median: str
    usual: str
    top: str
    first: str
    last: str


def chart(forecast: Forecast) -> Chart:
    series, ahead = forecast.series, len(forecast.dates)
    past = series.cases[-max(_SHOWN[series.frequency], ahead) :]
    xs = np.linspace(0, _WIDTH, len(past) + ahead)
    fan, earlier = forecast.quantile([0.05, 0.25, 0.5, 0.75, 0.95]), usual_periods(forecast)
    usual = pd.DataFrame(earlier).median().to_numpy()
    # A long upper tail is cut off, where it would flatten all else.
    body = np.nanmax(np.r_[past, fan[3], usual, 1.0])
    top = _round_up(max(body, min(fan[4].max(), 3 * body)))
    fan = np.c_[np.where(np.isnan(past[-1]), fan[:, 0], past[-1]), fan]

    def path(x: Float[np.ndarray, " point"], counts: Float[np.ndarray, " point"]) -> str:
        ys, drawn = _HEIGHT * (1 - np.minimum(counts / top, 1)), np.isfinite(counts)
        starts = drawn & ~np.r_[False, drawn[:-1]]
        points = zip(starts[drawn], x[drawn], ys[drawn], strict=True)
        return "".join(
            f"M{a:.0f} {b:.1f}h0" if new else f"L{a:.0f} {b:.1f}" for new, a, b in points
        )

    coming = xs[len(past) - 1 :]
    outer, inner = (
        path(np.r_[coming, coming[::-1]], np.r_[fan[i], fan[-1 - i, ::-1]]) for i in (0, 1)
    )
    dates = (f"{day.item():%b %Y}" for day in (series.starts[-len(past)], forecast.dates[-1]))
    lines = path(coming, fan[2]), path(coming[1:], usual)
    return Chart(path(xs[: len(past)], past), outer, inner, *lines, f"{top:,.0f}", *dates)


def _round_up(value: float) -> float:
    unit = max(10 ** math.floor(math.log10(value)) / 2, 1)
    return math.ceil(value / unit) * unit


def _card(name: str, forecast: Forecast, notes: list[str]) -> dict[str, object]:
    found = against_usual(forecast)
    chance = found["chance"]
    return {
        "name": name,
        "chance": None if math.isnan(chance) else chance_in_words(chance),
        "level": "high" if chance >= _HIGH else "raised" if chance >= _RAISED else "",
        "figures": {key: f"{found[key]:,.0f}" for key in ("usual", "low", "median", "high")},
        "chart": chart(forecast),
        "notes": notes,
    }


def render_places(forecasts: Forecasts) -> str:
    total, ranking = forecasts.total, forecasts.ranking()
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    source = resources.files(__package__).joinpath("places.html").read_text(encoding="utf-8")
    return environment.from_string(source).render(
        total=_card("All places together", total, []),
        cards=[_card(n, forecasts[n], forecasts.notes[n]) for n in ranking["location"]],
        index=sorted((name, rank) for rank, name in enumerate(ranking["location"], 1)),
        likely=int((ranking["chance"] >= _HIGH).sum()),
        high=f"{_HIGH:.0%}",
        failures=forecasts.failures,
        dates=total.dates.astype(str),
        origin=total.origin,
        period=style.PERIOD[total.series.frequency],
        credit=total.series.credit,
        provenance=forecasts.provenance,
        size=(_WIDTH, _HEIGHT),
    )


def write_forecasts(
    forecasts: Forecasts,
    out: PathLike,
    threshold: float | None,
    submissions: Mapping[str, pd.DataFrame],
) -> None:
    with staged(out) as folder:
        write_csv(folder / "forecasts.csv", forecasts.table())
        write_csv(folder / "total.csv", forecasts.total.table())
        write_csv(folder / "ranking.csv", forecasts.ranking())
        total = forecasts.total
        with_r0 = {total.series.name: total} if total._shares_r0 else forecasts
        write_csv(folder / "r0.csv", located({name: x.r0 for name, x in with_r0.items()}))
        if len(forecasts) * forecasts.total.paths.size <= _MOST_SAMPLES:
            write_csv(folder / "samples.csv", forecasts.table(samples=True))
        write_text(folder / "summary.json", to_json(forecasts.summary(threshold)))
        write_text(folder / "report.html", render_places(forecasts))
        forecasts.save(folder / "forecasts.nc")
        for name, table in submissions.items():
            write_csv(folder / name, table)
        if not (folder / "samples.csv").exists():  # One from an earlier run would be stale.
            (Path(out) / "samples.csv").unlink(missing_ok=True)


def summarise_posteriors(posteriors: Posteriors, out: PathLike | None) -> Record:
    """With `out`, writes the tables too. Only one posterior is in memory at a time."""
    summaries, failures, tables = {}, {}, {}
    for name, result in posteriors.items():
        if isinstance(result, Exception):
            failures[name] = str(result)
        else:
            summaries[name], tables[name] = result.summary(), result.table()
    whole: Record = {"locations": summaries, "failures": failures}
    if out:
        estimates = {name: _estimates(summary) for name, summary in summaries.items()}
        with staged(out) as folder:
            write_csv(folder / "posterior.csv", located(tables))
            write_csv(folder / "estimates.csv", located(estimates))
            write_csv(folder / "places.csv", _health(posteriors, summaries, failures))
            write_text(folder / "summary.json", to_json(whole))
    return whole


def _estimates(summary: Record) -> pd.DataFrame:
    return pd.DataFrame(summary["estimates"]).T.rename_axis("name").reset_index()


def _health(
    posteriors: Posteriors, summaries: Mapping[str, Record], failures: Mapping[str, str]
) -> pd.DataFrame:
    keys = ("converged", "predicts_well", "max_rhat", "min_ess_bulk", "divergences", "coverage_90")
    rows = [
        {"location": name, "file": posteriors.files[name].name, **{key: x.get(key) for key in keys}}
        for name, x in summaries.items()
    ]
    rows += [{"location": name, "error": error} for name, error in failures.items()]
    return pd.DataFrame(rows, columns=["location", "file", *keys, "error"]).fillna(
        {"error": "", "file": ""}
    )
