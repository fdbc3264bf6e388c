"""The main job's report: one HTML file that needs nothing else."""

import functools
from collections.abc import Sequence
from importlib import resources
from typing import NamedTuple

import jinja2
from matplotlib.axes import Axes

from dengue_jax.data import Spectrum
from dengue_jax.data.completeness import unreported_end
from dengue_jax.forecasting.country import Forecasts
from dengue_jax.forecasting.result import Forecast
from dengue_jax.inference.results import Fit, Posterior, draws_by_name
from dengue_jax.plots import forecast_figures, style
from dengue_jax.plots import inference_figures as draw
from dengue_jax.plots.fitted_figures import (
    fitted_curve,
    fitted_panels,
    frequency_of,
    residual_correlation,
    residuals,
    rows_by_stream,
)
from dengue_jax.plots.grids import MOST_PANELS
from dengue_jax.plots.profile_figures import profile_likelihood
from dengue_jax.records import Record
from dengue_jax.report import opening
from dengue_jax.report.forecast import forecast_sentences
from dengue_jax.report.pictures import Gallery, Panels, Picture, gallery, panels, picture
from dengue_jax.report.profiles import profile_caption
from dengue_jax.report.streams import (
    agreement_table,
    covariate_sentences,
    data_in_words,
    leading_total,
    ranking_table,
)
from dengue_jax.statespace.effects import UNKNOWNS
from dengue_jax.statespace.streams.emissions import DISPERSION, REPORTING
from dengue_jax.statespace.unknowns import DRIFT

_MEANINGS = {
    REPORTING: "share of cases that are reported",
    DISPERSION: "negative-binomial size: smaller is noisier",
    **{DRIFT + name: unknown.meaning for name, unknown in UNKNOWNS.items()},
}
_PARTS = {"mean": "mean", "cos": "cosine term", "sin": "sine term", "frequency": "frequency"}
_MAIN_DRIFT = tuple(DRIFT + name for name in ("shock", "fast_weeks", "mixing"))


class Section(NamedTuple):
    title: str
    text: Sequence[str]
    figures: Sequence[Picture] = ()
    points: Sequence[str] = ()
    panels: Panels | None = None
    table: Sequence[Sequence[str]] = ()
    galleries: Sequence[Gallery] = ()


def render_report(
    spectrum: Spectrum | str,
    fit: Fit,
    posterior: Posterior,
    forecast: Forecast | Forecasts | str,
    drawn_fit: Sequence[Section] = (),
    data: Record | None = None,
    warnings: Sequence[str] = (),
) -> str:
    """A part given as text could not be made, for the reason that the text gives.

    `drawn_fit` are the `fit_sections`, if they were drawn ahead. `data` has the `name`, `notes` and
    `credit` of streams, which a posterior does not keep. Those of the `warnings` that the page
    does not give elsewhere go among its doubts.
    """
    summary, data = posterior.summary(), data or posterior.series.summary()
    source = resources.files(__package__).joinpath("report.html").read_text(encoding="utf-8")
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    sound = posterior.converged and summary.get("predicts_well", True)
    doubts = [] if sound else posterior.notes[:1]
    series = None if posterior.provenance.options.get("completeness") else leading_total(posterior)
    if series is not None and (unreported := unreported_end(series)):
        doubts.insert(0, unreported)
    total = forecast.total if isinstance(forecast, Forecasts) else forecast
    ahead = _forecast_section(forecast, posterior)
    said = " ".join([*doubts, *posterior.notes, *fit.notes, *ahead.text, *ahead.points])
    trust = [*opening.reassurances(posterior), *posterior.notes]
    trust += [warning for warning in warnings if warning not in said]
    now = opening.where_we_are(posterior)
    return environment.from_string(source).render(
        data=data,
        described=data_in_words(posterior),
        first_day=f"{posterior.table()['date'].min():%Y-%m-%d}",
        provenance=posterior.provenance,
        doubts=doubts,
        headline=opening.headline(posterior, total),
        sections=[
            *([Section("Where we are", now)] if now else []),
            ahead,
            Section("How far to trust this", [], points=trust),
            *_transmission_sections(posterior, forecast),
            *_covariate_sections(posterior),
            _calibration_section(posterior),
            *_posterior_sections(posterior),
            *(drawn_fit or fit_sections(fit)),
            _spectrum_section(spectrum),
        ],
        estimates=[
            {"name": name, "meaning": _meaning(posterior, name), **values}
            for name, values in summary["estimates"].items()
        ],
    )


def _forecast_section(forecast: Forecast | Forecasts | str, posterior: Posterior) -> Section:
    if isinstance(forecast, str):
        return Section("What comes next", [f"There is no forecast. {forecast}"])
    total = forecast.total if isinstance(forecast, Forecasts) else forecast
    text = [" ".join(forecast_sentences(total, with_r0=False))]
    if not posterior.drifts:
        text.append(
            "Fixed cycles forecast poorly, so this forecast is not from the calibration below: its "
            "transmission drifts, and follows the latest counts."
        )
    figure = picture("Fan chart of the forecast", forecast_figures.fan_chart, total)
    if not isinstance(forecast, Forecasts):
        return Section("What comes next", text, [figure])
    text.append(
        "That is of all the groups together. The table has each group's cases over the whole "
        "forecast, and its chance of more than usual: the median on the same dates of the last "
        "five years."
    )
    notes = [f"{name}: {note}" for name, own in forecast.notes.items() for note in own]
    notes += [f"{name} has no forecast. {reason}" for name, reason in forecast.failures.items()]
    fans = {
        name: functools.partial(_fan, forecast[name]) for name in forecast.ranking()["location"]
    }
    return Section(
        "What comes next",
        text,
        [figure],
        notes,
        table=ranking_table(forecast),
        galleries=[gallery("Fan chart of", fans)],
    )


def _fan(forecast: Forecast, ax: Axes) -> None:
    forecast_figures.fan_chart(forecast, ax=ax)


def _transmission_sections(
    posterior: Posterior, forecast: Forecast | Forecasts | str
) -> list[Section]:
    curves, has_r0 = draw.transmission_panels(posterior), draw.transmission_panels(posterior, True)
    # One curve has the shape of r0's.
    galleries = [gallery("Transmission", curves)] if len(curves) > bool(has_r0) else []
    if not has_r0:
        return [Section("Transmission", [], galleries=galleries)] if galleries else []
    text = (
        "r0 is the number of infections that one leads to where no one is immune. Read its "
        "changes: counts say little of its height, which rests on the model's form."
    )
    text += " It is of all strata together, and each one's transmission follows." * bool(galleries)
    if posterior.drifts and isinstance(forecast, Forecast):
        figure = picture("r0 through time", forecast_figures.drifting_r0, forecast)
    else:
        figure = picture("r0 through time", draw.transmission_curve, posterior, r0=True)
    return [Section("Transmission", [text], [figure], galleries=galleries)]


def _covariate_sections(posterior: Posterior) -> list[Section]:
    if "covariates" not in (summary := posterior.summary()):
        return []
    text = "Usual means usual for the time of year. An association need not be a cause."
    figure = picture("Effects of the covariates", draw.covariate_effects, posterior)
    return [Section("Covariates", [text], [figure], covariate_sentences(summary))]


def _cycles(summary: Record) -> str:
    periods = ", ".join(f"{weeks:.1f}" for weeks in summary["periods_weeks"])
    return f" Transmission has cycles of {periods} weeks." if periods else ""


def _calibration_section(posterior: Posterior) -> Section:
    summary = posterior.summary()
    if "streams" in summary:
        text, period = (
            "Each stream of counts is a reported share of what the table names. ",
            "period",
        )
    else:
        text = f"The counts are taken as a reported share of {summary['observed']}. "
        period = style.PERIOD[posterior.series.frequency]
    if posterior.drifts:
        text += (
            "Transmission and reporting each follow a yearly season, and drift around it at "
            f"random. The line and bands predict each count from those up to a {period} before."
        )
    elif "streams" in summary:
        text += f"The bands show where the data should fall.{_cycles(summary)}"
    else:
        text += (
            f"The bands show where counts should fall, with {summary['objective']} noise."
            f"{_cycles(summary)} The calibration's own curve has R² = {summary['r_squared']:.2f}."
        )
    text += f" The solver's error is about {summary['solver_error']:.0e} of the expected count."
    galleries = [
        gallery("Counts and bands", fitted_panels(posterior, *item))
        for item in rows_by_stream(posterior).items()
    ]
    table = agreement_table(summary) if "streams" in summary else ()
    return Section("Calibration", [text], table=table, galleries=galleries)


def fit_sections(fit: Fit) -> list[Section]:
    best, title = fit.summary(), "Best fit of fixed cycles"
    if "streams" in best:
        text = (
            "For comparison, the table is of the best fit to all the streams with no drift."
            f"{_cycles(best)} Nothing above rests on it."
        )
        sections = [Section(title, [text], points=fit.notes, table=agreement_table(best))]
    else:
        text = (
            f"For comparison, the best {best['objective']} fit of {best['observed']} to the "
            f"counts, with no drift, has R² = {fit.r_squared:.3f}.{_cycles(best)} Nothing above "
            "rests on it."
        )
        figure = picture("Counts and the best fit", fitted_curve, fit)
        sections = [Section(title, [text], [figure], fit.notes)]
    if names := best.get("profiles"):
        figures = [picture(f"Profile of {n}", profile_likelihood, fit, name=n) for n in names]
        sections.append(Section("What the fit cannot identify", [profile_caption(fit)], figures))
    return sections


def _spectrum_section(spectrum: Spectrum | str) -> Section:
    if isinstance(spectrum, str):
        return Section("Spectrum", [spectrum])
    text = "The cycles in the counts, with gaps filled and the trend removed. Fits start from them."
    return Section("Spectrum", [text], [picture("Periodogram", draw.periodogram, spectrum)])


def _posterior_sections(posterior: Posterior) -> list[Section]:
    names = list(draws_by_name(posterior.samples))
    if posterior.drifts:  # The rest, such as each harmonic's amplitudes, are in the table.
        whole = [n for n in names if n in posterior.samples]
        names = [n for n in whole if n in _MAIN_DRIFT or not n.startswith(DRIFT)]
    text = "Where the posterior (blue) looks like the prior (orange), the counts have said little."
    if names[MOST_PANELS:]:
        text += f" These are {MOST_PANELS} of {len(names):,} unknowns, and the table has them all."
        names = sorted(names, key=lambda name: "[" in name)[:MOST_PANELS]
    plots = [functools.partial(draw.prior_and_posterior, posterior, name) for name in names]
    sections = [Section("Priors and posteriors", [text], panels=panels("Histogram", plots, 0.12))]
    if posterior.summary()["method"] == "nuts":
        text = "Each colour is a chain. Once converged they overlap, and look like noise."
        plots = [functools.partial(draw.trace, posterior, name) for name in names]
        sections.append(Section("Traces", [text], panels=panels("Draws", plots, 0.42)))
    text = "If the model held, these would scatter around zero with no long runs above or below."
    galleries = []
    for name, rows in rows_by_stream(posterior).items():
        chosen = {"stream": name or None}
        figures = [(name, picture("Residuals", residuals, posterior, **chosen))]
        if frequency_of(rows):
            title = "Autocorrelation of the residuals"
            figures.append(("", picture(title, residual_correlation, posterior, **chosen)))
        galleries.append(Gallery(figures))
    title = f"Residuals{', one period ahead' * posterior.drifts}"
    return [Section(title, [text], galleries=galleries), *sections]


def _meaning(posterior: Posterior, name: str) -> str:
    if name in _MEANINGS:
        return _MEANINGS[name]
    parent, _, part = name.partition("[")[0].partition(".")
    if parent in (REPORTING, DISPERSION):  # Of a stream.
        return _MEANINGS[parent]
    info = posterior.model.parameter_info().get(parent)
    if name.startswith(f"{DRIFT}covariates"):
        return "effect of a covariate, on log transmission"
    if name.startswith(f"{DRIFT}weekday"):
        return "effect of a weekday, on the log count"
    if info is None:
        return "of the drift" if name.startswith(DRIFT) else "initial value"
    return ", ".join(filter(None, [info.meaning, _PARTS.get(part, part)]))
