"""The main job's report: one HTML file that needs nothing else."""

import base64
import functools
import io
from collections.abc import Callable, Sequence
from importlib import resources
from typing import Any, NamedTuple

import jinja2
from matplotlib.axes import Axes

from dengue_jax.data import Spectrum
from dengue_jax.data.completeness import unreported_end
from dengue_jax.forecasting.result import Forecast
from dengue_jax.inference.problem import DISPERSION, REPORTING
from dengue_jax.inference.results import Fit, Posterior, draws_by_name
from dengue_jax.inference.transmission import transmission_bands
from dengue_jax.plots import forecast_figures, style
from dengue_jax.plots import inference_figures as draw
from dengue_jax.report.forecast import forecast_sentences

_MEANINGS = {
    REPORTING: "share of cases that are reported",
    DISPERSION: "negative-binomial size: smaller is noisier",
}
_PARTS = {"mean": "mean", "cos": "cosine term", "sin": "sine term", "frequency": "frequency"}


class _Picture(NamedTuple):
    """Drawn twice, since a wide figure shrunk to a phone cannot be read."""

    description: str
    wide: str
    narrow: str


class _Section(NamedTuple):
    title: str
    text: Sequence[str]
    figures: Sequence[_Picture] = ()


def render_report(
    spectrum: Spectrum | str, fit: Fit, posterior: Posterior, forecast: Forecast | str
) -> str:
    """A part given as text could not be made, for the reason that the text gives."""
    summary = posterior.summary()
    source = resources.files(__package__).joinpath("report.html").read_text(encoding="utf-8")
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    doubts = [result.notes[0] for result in (posterior, fit) if not result.converged]
    if unreported := unreported_end(posterior.series):
        doubts.insert(0, unreported)
    return environment.from_string(source).render(
        series=posterior.series,
        data=posterior.series.summary(),
        provenance=posterior.provenance,
        doubts=doubts,
        headline=_headline(fit, summary),
        notes=[note for note in (*_reassurances(summary), *posterior.notes) if note not in doubts],
        sections=[
            *_fit_sections(fit, posterior),
            _forecast_section(forecast),
            _spectrum_section(spectrum),
            *_posterior_sections(posterior),
        ],
        estimates=[
            {"name": name, "meaning": _meaning(posterior, name), **values}
            for name, values in summary["estimates"].items()
        ],
    )


def _headline(fit: Fit, summary: dict[str, Any]) -> list[tuple[str, str]]:
    figures = [
        ("R² of the best fit", f"{fit.r_squared:.3f}"),
        ("of counts in the 90% band", f"{summary['coverage_90']:.0%}"),
    ]
    if summary["method"] == "laplace":
        return [*figures, ("efficiency of the approximation", f"{summary['efficiency']:.0%}")]
    rhat, ess = (summary[name] or float("nan") for name in ("max_rhat", "min_ess_bulk"))
    return [
        *figures,
        ("worst R-hat", f"{rhat:.3f}"),
        ("effective draws, at least", f"{ess:,.0f}"),
        (f"of {summary['draws']:,} draws diverged", str(summary["divergences"])),
    ]


def _reassurances(summary: dict[str, Any]) -> list[str]:
    notes = []
    if summary["converged"] and summary["method"] == "nuts":
        notes.append(
            "The sampler converged: its chains agree with each other. They explore one of the "
            "optima found; other sets of cycles may describe the counts almost as well."
        )
    if summary["step"]:
        notes.append(
            "The fast solver was checked against the adaptive one on posterior draws, and differs "
            f"by at most {summary['solver_error']:.0e} of the expected count."
        )
    return notes


def _cycles(summary: dict[str, Any]) -> str:
    periods = ", ".join(f"{weeks:.1f}" for weeks in summary["periods_weeks"])
    return f" Transmission has cycles of {periods} weeks." if periods else ""


def _fit_sections(fit: Fit, posterior: Posterior) -> list[_Section]:
    best, drawn = fit.summary(), posterior.summary()
    calibrated = (
        f"The counts are taken as a reported share of {drawn['observed']}, with "
        f"{drawn['objective']} noise. The bands show where counts should fall.{_cycles(drawn)}"
    )
    fitted = f"The best {best['objective']} fit of {best['observed']} to the counts.{_cycles(best)}"
    return [
        _Section(
            "Calibration", [calibrated], [_one("Counts and bands", draw.fitted_curve, posterior)]
        ),
        _Section(
            "Best fit",
            [fitted, *fit.notes],
            [_one("Counts and the best fit", draw.fitted_curve, fit)],
        ),
    ]


def _forecast_section(forecast: Forecast | str) -> _Section:
    if isinstance(forecast, str):
        return _Section("Forecast", [f"There is no forecast. {forecast}"])
    figures = [_one("Fan chart of the forecast", forecast_figures.fan_chart, forecast)]
    if forecast.r0["median"].notna().any():
        figures.append(_one("r0 with drift", forecast_figures.drifting_r0, forecast))
    method = (
        "Fixed cycles forecast poorly, so here transmission drifts around its yearly season and "
        "follows the latest counts. Read the changes in its r0: the height rests on the prior. "
        "The backtest command scores such forecasts on these data."
    )
    return _Section("Forecast", [" ".join(forecast_sentences(forecast)), method], figures)


def _spectrum_section(spectrum: Spectrum | str) -> _Section:
    if isinstance(spectrum, str):
        return _Section("Spectrum", [spectrum])
    text = "The cycles in the counts, with gaps filled and the trend removed. Fits start from them."
    return _Section("Spectrum", [text], [_one("Periodogram", draw.periodogram, spectrum)])


def _posterior_sections(posterior: Posterior) -> list[_Section]:
    bands, sections = transmission_bands(posterior), []
    curves = [
        _one(f"{name} through time", draw.transmission_curve, posterior, r0=name == "r0")
        for name in ("transmission", "r0")
        if name in bands
    ]
    if curves:
        text = "From the calibration's fixed cycles. Infection can grow while r0 is above 1."
        sections.append(_Section("Transmission and r0", [text], curves))
    names = list(draws_by_name(posterior.samples))
    text = "Where the posterior looks like the prior, the counts have said little."
    panels = [functools.partial(draw.prior_and_posterior, posterior, name) for name in names]
    sections.append(_Section("Priors and posteriors", [text], [_grid("Histograms", panels)]))
    if posterior.summary()["method"] == "nuts":
        text = "Chains that have converged overlap, and look like noise with no drift."
        panels = [functools.partial(draw.trace, posterior, name) for name in names]
        sections.append(_Section("Traces", [text], [_grid("Draws of each chain", panels)]))
    text = "If the model held, these would scatter around zero with no long runs above or below."
    figures = [
        _one("Residuals through time", draw.residuals, posterior),
        _one("Autocorrelation of the residuals", draw.residual_correlation, posterior),
    ]
    return [*sections, _Section("Residuals", [text], figures)]


def _meaning(posterior: Posterior, name: str) -> str:
    parent, _, part = name.partition("[")[0].partition(".")
    info = posterior.model.parameter_info().get(parent)
    if info is None:
        return _MEANINGS.get(name, "initial value")
    return ", ".join(filter(None, [info.meaning, _PARTS.get(part, part)]))


def _one(description: str, plot: Callable[..., Axes], result: Any, **options: Any) -> _Picture:
    def png(size: tuple[float, float], columns: int) -> str:
        figure, (ax,) = style.new_figure(size=size)
        style.legend_above(plot(result, ax=ax, **options), columns)
        return _encoded(figure)

    return _Picture(description, png((8.6, 3.5), 4), png((4.2, 3.3), 2))


def _grid(description: str, panels: Sequence[Callable[..., Axes]]) -> _Picture:
    def png(width: float, columns: int) -> str:
        rows = -(-len(panels) // columns)
        figure, axes = style.new_figure(rows, columns, size=(width, 0.4 + 1.7 * rows))
        for ax, panel in zip(axes, panels, strict=False):
            panel(ax=ax).legend().remove()
            ax.tick_params(labelsize=8)
            for label in (ax.xaxis.label, ax.yaxis.label):
                label.set_fontsize(8)
        for ax in axes[len(panels) :]:
            ax.remove()
        entries = axes[0].get_legend_handles_labels()
        figure.legend(*entries, loc="outside upper center", ncols=4, frameon=False, fontsize=8)
        return _encoded(figure)

    return _Picture(description, png(8.6, 4), png(4.2, 2))


def _encoded(figure: Any) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=140, metadata={"Software": None})
    return base64.b64encode(buffer.getvalue()).decode()
