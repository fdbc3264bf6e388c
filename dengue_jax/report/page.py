"""The main job's report: one HTML file that needs nothing else."""

import functools
from collections.abc import Sequence
from importlib import resources
from typing import NamedTuple

import jinja2

from dengue_jax.data import Spectrum
from dengue_jax.data.completeness import unreported_end
from dengue_jax.forecasting.result import Forecast
from dengue_jax.inference.results import Fit, Posterior, draws_by_name
from dengue_jax.inference.transmission import transmission_bands
from dengue_jax.plots import forecast_figures, style
from dengue_jax.plots import inference_figures as draw
from dengue_jax.plots.profile_figures import profile_likelihood
from dengue_jax.records import Record
from dengue_jax.report import opening
from dengue_jax.report.forecast import forecast_sentences
from dengue_jax.report.pictures import Panels, Picture, panels, picture
from dengue_jax.report.profiles import profile_caption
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


def render_report(
    spectrum: Spectrum | str,
    fit: Fit,
    posterior: Posterior,
    forecast: Forecast | str,
    drawn_fit: Sequence[Section] = (),
) -> str:
    """A part given as text could not be made, for the reason that the text gives.

    `drawn_fit` are the `fit_sections`, if they were drawn ahead.
    """
    summary = posterior.summary()
    source = resources.files(__package__).joinpath("report.html").read_text(encoding="utf-8")
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    sound = posterior.converged and summary.get("predicts_well", True)
    doubts = [] if sound else posterior.notes[:1]
    if unreported := unreported_end(posterior.series):
        doubts.insert(0, unreported)
    trust = [*opening.reassurances(posterior), *posterior.notes]
    return environment.from_string(source).render(
        series=posterior.series,
        data=posterior.series.summary(),
        provenance=posterior.provenance,
        doubts=doubts,
        headline=opening.headline(posterior, forecast),
        sections=[
            Section("Where we are", opening.where_we_are(posterior)),
            _forecast_section(forecast, posterior),
            Section("How far to trust this", [], points=trust),
            *_transmission_sections(posterior, forecast),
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


def _forecast_section(forecast: Forecast | str, posterior: Posterior) -> Section:
    if isinstance(forecast, str):
        return Section("What comes next", [f"There is no forecast. {forecast}"])
    text = [" ".join(forecast_sentences(forecast, with_r0=False))]
    if not posterior.drifts:
        text.append(
            "Fixed cycles forecast poorly, so this forecast is not from the calibration below: its "
            "transmission drifts, and follows the latest counts."
        )
    figure = picture("Fan chart of the forecast", forecast_figures.fan_chart, forecast)
    return Section("What comes next", text, [figure])


def _transmission_sections(posterior: Posterior, forecast: Forecast | str) -> list[Section]:
    bands = transmission_bands(posterior)
    if "r0" not in bands:
        curve = functools.partial(picture, "Transmission", draw.transmission_curve, posterior)
        return [Section("Transmission", [], [curve()])] if bands else []
    text = (
        "r0 is the number of infections that one leads to where no one is immune. Read its "
        "changes: counts say little of its height, which rests on the model's form."
    )
    if posterior.drifts and not isinstance(forecast, str):
        figure = picture("r0 through time", forecast_figures.drifting_r0, forecast)
    else:
        figure = picture("r0 through time", draw.transmission_curve, posterior, r0=True)
    return [Section("Transmission", [text], [figure])]


def _cycles(summary: Record) -> str:
    periods = ", ".join(f"{weeks:.1f}" for weeks in summary["periods_weeks"])
    return f" Transmission has cycles of {periods} weeks." if periods else ""


def _calibration_section(posterior: Posterior) -> Section:
    summary, period = posterior.summary(), style.PERIOD[posterior.series.frequency]
    text = f"The counts are taken as a reported share of {summary['observed']}. "
    if posterior.drifts:
        text += (
            "Transmission and reporting each follow a yearly season, and drift around it at "
            f"random. The line and bands predict each count from those up to a {period} before."
        )
    else:
        text += (
            f"The bands show where counts should fall, with {summary['objective']} noise."
            f"{_cycles(summary)} The calibration's own curve has R² = {summary['r_squared']:.2f}."
        )
    text += f" The solver's error is about {summary['solver_error']:.0e} of the expected count."
    return Section(
        "Calibration", [text], [picture("Counts and bands", draw.fitted_curve, posterior)]
    )


def fit_sections(fit: Fit) -> list[Section]:
    best = fit.summary()
    text = (
        f"For comparison, the best {best['objective']} fit of {best['observed']} to the counts, "
        f"with no drift, has R² = {fit.r_squared:.3f}.{_cycles(best)} Nothing above rests on it."
    )
    figure = picture("Counts and the best fit", draw.fitted_curve, fit)
    sections = [Section("Best fit of fixed cycles", [text], [figure], fit.notes)]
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
    if posterior.drifts:  # The rest are in the table.
        names = [n for n in names if n in _MAIN_DRIFT or not (n.startswith(DRIFT) or "[" in n)]
    text = "Where the posterior (blue) looks like the prior (orange), the counts have said little."
    plots = [functools.partial(draw.prior_and_posterior, posterior, name) for name in names]
    sections = [Section("Priors and posteriors", [text], panels=panels("Histogram", plots, 0.12))]
    if posterior.summary()["method"] == "nuts":
        text = "Each colour is a chain. Once converged they overlap, and look like noise."
        plots = [functools.partial(draw.trace, posterior, name) for name in names]
        sections.append(Section("Traces", [text], panels=panels("Draws", plots, 0.42)))
    text = "If the model held, these would scatter around zero with no long runs above or below."
    figures = [
        picture("Residuals through time", draw.residuals, posterior),
        picture("Autocorrelation of the residuals", draw.residual_correlation, posterior),
    ]
    return [
        Section(f"Residuals{', one period ahead' * posterior.drifts}", [text], figures),
        *sections,
    ]


def _meaning(posterior: Posterior, name: str) -> str:
    if name in _MEANINGS:
        return _MEANINGS[name]
    parent, _, part = name.partition("[")[0].partition(".")
    info = posterior.model.parameter_info().get(parent)
    if info is None:
        return (
            "effect of a weekday, on the log count" if name.startswith(DRIFT) else "initial value"
        )
    return ", ".join(filter(None, [info.meaning, _PARTS.get(part, part)]))
