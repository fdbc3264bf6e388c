"""From draws of the drifting model to a Posterior, checked by its predictions a period ahead."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import special

from dengue_jax.data.series import CaseSeries, population_of
from dengue_jax.inference import diagnostics
from dengue_jax.inference.arviz_groups import arviz_groups, as_dataset, seen_in
from dengue_jax.inference.assessment import (
    band_columns,
    coverage_90,
    estimates_table,
    predictive_columns,
)
from dengue_jax.inference.convergence import Health
from dengue_jax.inference.drift import bands
from dengue_jax.inference.drift.counts import draw_counts, saturated
from dengue_jax.inference.drift.estimation import solver_error
from dengue_jax.inference.drift.history import History, history_of
from dengue_jax.inference.drift.problem import DriftProblem
from dengue_jax.inference.drift.process import Process
from dengue_jax.inference.drift.realisations import stored_draws
from dengue_jax.inference.drift.smoother import courses
from dengue_jax.inference.drift.target import Normal
from dengue_jax.inference.optimum import provenance_of
from dengue_jax.inference.problem import DRIFT, estimates
from dengue_jax.inference.results import Posterior, common_groups
from dengue_jax.inference.sampling import Draws, Sampling
from dengue_jax.inference.search import SOLVER_TOLERANCE
from dengue_jax.inference.setup import Request
from dengue_jax.inference.shapes import Counted, Curve, Paths, Points
from dengue_jax.model.definition import Model, apply_settings
from dengue_jax.storage.results import BAND

_AHEAD = "one period ahead"
_MOST_CORRELATION = 0.2
_COVERAGE = (0.85, 0.96)
_SEASONS_NEEDED = 2


class _Checks(NamedTuple):
    residuals: Curve
    correlation: float
    coverage: float
    notes: list[str]


class AtMode(NamedTuple):
    model: Model
    y0: dict[str, float]
    confounded: list[str]


def describe_mode(target: Normal, series: CaseSeries) -> AtMode:
    problem = target.problem
    point = target.points(np.zeros(problem.size))
    history = history_of(target, point[None], series, {}, 0)
    history.bands(np.zeros(1, int))  # Compiled now, while the chains run.
    model = apply_settings(problem.model, problem.without_hidden(estimates(point, problem)))[0]
    at = history.course
    spread = np.sqrt(at.variance_ahead[0] + np.exp(-np.maximum(at.mean_ahead[0], -50.0)))

    def curve(problem: DriftProblem, points: Points) -> Paths:
        return (courses(problem, points, target.steps, 0).mean_ahead / spread)[:, series.observed]

    y0 = dict(zip(model.compartments, at.first[0].tolist(), strict=True))
    return AtMode(model, y0, diagnostics.confounded(problem, point, curve))


def assess(
    request: Request,
    target: Normal,
    mode: AtMode,
    sampled: Draws,
    health: Health,
    sampling: Sampling,
) -> Posterior:
    series, problem, rng = request.series, target.problem, np.random.default_rng(sampling.seed)
    points = sampled.points.reshape(-1, problem.size)
    history = history_of(target, points, series, {}, sampling.seed)
    values, course = history.ensemble.values, history.course
    model = mode.model
    counts = _counts_ahead(problem, history, series, rng)
    checks = _checked(series, counts, rng)
    with np.errstate(over="ignore"):
        columns = band_columns("fitted", bands.band_of(np.exp(course.log_cases)))
    columns |= {"residual": checks.residuals, **predictive_columns(counts)}
    columns["predicted"] = np.median(counts, axis=0)
    smoothed = _smoothed(history, series, rng)
    for name in bands.QUANTITIES:
        columns |= band_columns(name, smoothed[name].values)

    spreads = diagnostics.unidentified(problem, points.std(axis=0))
    # The drift's own unknowns are not findings, and the frequencies are held on purpose.
    loose = [n for n in spreads if not n.startswith(DRIFT) and not n.endswith(".frequency")]
    tied = mode.confounded
    error = solver_error(problem, points, target.steps)
    doubts = [*health.doubts, *_step_doubts(error)]
    summary = {
        "method": sampling.method,
        "drift": True,
        "converged": not doubts,
        "predicts_well": not checks.notes,
        **health.figures,
        "draws": len(points),
        "passed_over": 0.0,
        "checked": _AHEAD,
        "coverage_90": coverage_90(series, columns),
        "coverage_90_adjusted": checks.coverage,
        "r_squared": diagnostics.r_squared(series.cases, columns["fitted"]),
        "r_squared_ahead": diagnostics.r_squared(series.cases, columns["predicted"]),
        "objective": request.objective,
        "observed": problem.observation.text,
        "estimates": estimates_table(values),
        "periods_weeks": diagnostics.periods_in_weeks(model),
        "step": float(np.max(problem.periods.length)) / target.steps,
        "solver_error": error,
        "residual_autocorrelation": checks.correlation,
        "unidentified": loose,
        "confounded": tied,
        "notes": [
            *doubts,
            *checks.notes,
            *season_notes(series),
            *diagnostics.r0_notes(model, columns["r0"]),
            *diagnostics.identifiability_notes(loose, tied, "the posterior is mostly the prior"),
        ],
    }
    groups = common_groups(series, columns, mode.y0, summary) | {"smoothed": smoothed}
    logs = course.log_likelihood + saturated(np.nan_to_num(series.cases))
    samples = as_dataset(values, sampled.points.shape[:2])
    groups |= arviz_groups(problem, seen_in(series), sampled, samples, logs, counts, sampling.seed)
    for name in ("log_likelihood", "posterior_predictive"):
        groups[name].attrs["conditioning"] = _AHEAD
    options = sampling.options(len(points)) | {"drift": True}
    provenance = provenance_of("posterior", request, problem, model, sampling.seed, **options)
    return Posterior(provenance, groups | stored_draws(history), model)


def _counts_ahead(
    problem: DriftProblem, history: History, series: CaseSeries, rng: np.random.Generator
) -> Counted:
    course, values = history.course, {n: x[:, None] for n, x in history.ensemble.values.items()}
    process = Process.of(np, values, problem.weeks, problem.usual.cases)
    state, noise = rng.standard_normal((2, *course.scale.shape))
    with np.errstate(all="ignore"):
        log_cases = course.mean_ahead + np.sqrt(course.variance_ahead) * state
        return draw_counts(process, log_cases, course.scale, noise, population_of(series), rng)


def _checked(series: CaseSeries, counts: Counted, rng: np.random.Generator) -> _Checks:
    """Each count's rank among its predictions, with ties spread evenly, is uniform if they are
    right (Dunn and Smyth 1996). That holds for small counts too."""
    cases, seen = np.round(series.cases), series.observed
    below, up_to = (counts < cases).sum(0), (counts <= cases).sum(0) + 1
    low, high = below / (len(counts) + 1), up_to / (len(counts) + 1)
    residuals = np.where(seen, special.ndtri(rng.uniform(low, high)), np.nan)
    inside = (np.clip(high, 0.05, 0.95) - np.clip(low, 0.05, 0.95)) / (high - low)
    correlation = float(diagnostics.autocorrelation(residuals, 1)[0])
    coverage, notes = float(inside[seen].mean()), []

    def verdict(distance: float, spread: float) -> str:
        if distance < 2 * spread / np.sqrt(seen.sum()):
            return f" With only {seen.sum()} counts, that may be chance."
        return " Check its forecasts with a backtest before relying on them."

    if abs(correlation) > _MOST_CORRELATION:
        notes.append(
            f"The model fails a check: its errors {_AHEAD} are correlated ({correlation:.2f} from "
            "one period to the next), so it misses a pattern in the counts."
            + verdict(abs(correlation), 1.0)
        )
    if not _COVERAGE[0] <= coverage <= _COVERAGE[1]:
        notes.append(
            f"The model fails a check: {coverage:.1%} of the counts lie inside its 90% band "
            f"{_AHEAD}, so the band is too {'narrow' if coverage < 0.9 else 'wide'}."
            + verdict(abs(coverage - 0.9), 0.3)
        )
    return _Checks(residuals, correlation, coverage, notes)


def season_notes(series: CaseSeries) -> list[str]:
    if np.ptp(series.edges("week")[1:][series.observed]) >= 51 * _SEASONS_NEEDED:
        return []
    return [
        "The counts span under two years, which is too little to tell the season from drift. "
        "Forecasts beyond a few periods, and scenarios, rest largely on the priors."
    ]


def _step_doubts(error: float) -> list[str]:
    if error <= 10 * SOLVER_TOLERANCE:
        return []
    return [
        f"The solver is not accurate at these draws: halving its step moves a predicted count by "
        f"{error:.0%}. Do not rely on the intervals. Give narrower priors."
    ]


def _smoothed(history: History, series: CaseSeries, rng: np.random.Generator) -> xr.Dataset:
    chosen = rng.permutation(len(history.course.first))[: 2 * bands.DRAWS]
    variables = {name: (("band", "period"), x) for name, x in history.bands(chosen).items()}
    states = ("band", "period", "compartment"), bands.band_of(history.compartments(chosen))
    labels = {"band": list(BAND), "period": series.starts.astype("datetime64[s]")}
    labels["compartment"] = list(history.ensemble.model.compartments)
    return xr.Dataset(variables | {"compartments": states}, labels)
