"""From draws of the drifting model to a Posterior."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Float
from scipy import special

from dengue_jax.inference import diagnostics
from dengue_jax.inference.agreement import chance_notes, stream_figures
from dengue_jax.inference.arviz_groups import arviz_groups, as_dataset, seen_in
from dengue_jax.inference.cycles.search import SOLVER_TOLERANCE
from dengue_jax.inference.drift import bands
from dengue_jax.inference.drift.checks import AHEAD, Ranks, checked, ranks_of, season_notes
from dengue_jax.inference.drift.ensemble import Ensemble
from dengue_jax.inference.drift.estimation import (
    REDUCTION_TOLERANCE,
    DriftTarget,
    Estimate,
    solver_error,
)
from dengue_jax.inference.drift.evidence import constant
from dengue_jax.inference.drift.problem import DriftProblem
from dengue_jax.inference.drift.setup import Setup
from dengue_jax.inference.drift.smoother import Course, courses
from dengue_jax.inference.drift.stored import stored_draws
from dengue_jax.inference.results import Posterior, common_groups
from dengue_jax.inference.sampling.convergence import Health
from dengue_jax.inference.sampling.draws import Draws, Sampling
from dengue_jax.inference.summaries import (
    band_columns,
    coverage_90,
    estimates_table,
    predictive_columns,
    provenance_of,
)
from dengue_jax.model.cells import cell_names, parted, state_shapes, strata_of
from dengue_jax.model.definition import Model, apply_settings
from dengue_jax.records import Record
from dengue_jax.statespace.effects import Noise
from dengue_jax.statespace.streams.emissions import CountStream
from dengue_jax.statespace.streams.rows import Rows
from dengue_jax.statespace.timeline import Aligned
from dengue_jax.statespace.transition import decoded
from dengue_jax.statespace.types import Columns, Counted, Curve, Paths, Points
from dengue_jax.statespace.unknowns import DRIFT, estimates
from dengue_jax.storage.results import BAND

_FEWEST_FOR_CHECKS = 40  # Dates of a stream that is not the lead. With fewer, χ² judges it.


class AtMode(NamedTuple):
    model: Model
    y0: Record
    confounded: list[str]


def describe_mode(target: DriftTarget, data: Aligned) -> AtMode:
    problem, point = target.problem, target.mode
    at = courses(problem, point[None], target.steps, 0, kept=np.zeros(1, int))
    values, ys = estimates(point[None], problem), decoded(problem.model, at.cells[:, :1])
    ensemble = Ensemble.of(problem, data.observed, target.steps, values, at)
    bands.bands_along(ensemble, np.zeros(1), at.factor[:, :1], ys)  # Compiled while the chains run.
    model = apply_settings(problem.model, problem.without_hidden(estimates(point, problem)))[0]
    spread = np.sqrt(at.variance_ahead[0] + _sampling_variance(problem, at.mean_ahead[0]))

    def curve(problem: DriftProblem, points: Points) -> Paths:
        return courses(problem, points, target.steps, 0).mean_ahead / spread

    start = parted(decoded(model, np.asarray(at.first[0])), state_shapes(model))
    y0 = {name: x.tolist() for name, x in zip(model.compartments, start, strict=True)}
    return AtMode(model, y0, diagnostics.confounded(problem, point, curve))


def _sampling_variance(problem: DriftProblem, predictor: Curve) -> Curve:
    """Of the log or logit of each datum that was seen: Poisson or binomial."""
    pairs = list(zip(problem.streams, problem.periods.data, strict=True))
    tested = np.hstack([x.exposure * (not isinstance(each, CountStream)) for each, x in pairs])
    tested, predictor = tested[np.hstack([x.seen for _, x in pairs])], np.maximum(predictor, -50.0)
    binomial = (2 + 2 * np.cosh(predictor)) / np.maximum(tested, 1)
    return np.where(tested, binomial, np.exp(-predictor))


class _Predictions(NamedTuple):
    """For each draw and row: its expected value given all the data, and then a period ahead."""

    fitted: Paths
    counts: Counted
    log_likelihood: Paths


@np.errstate(all="ignore")
def _predictions(
    data: Aligned, ensemble: Ensemble, course: Course, rng: np.random.Generator
) -> _Predictions:
    values = {name: x[:, None] for name, x in ensemble.values.items()}
    normal = rng.standard_normal(course.mean_ahead.shape)
    ahead = course.mean_ahead + np.sqrt(course.variance_ahead) * normal
    logs = course.log_likelihood.copy()
    found = _Predictions(np.empty_like(ahead), np.empty(ahead.shape, int), logs)
    for stream, rows, cases, seen, exposure in data.by_stream():
        found.log_likelihood[:, rows] += seen * constant(stream, cases, exposure)
        if isinstance(stream, CountStream):
            noise, shape = Noise.of(values, stream.dispersion(values)), ahead[:, rows].shape
            errors = rng.random(shape) < noise.outlier_chance, rng.standard_normal(shape)
            rate = noise.rate(np, ahead[:, rows], course.volatility[:, rows], exposure, *errors)
            found.counts[:, rows] = rng.poisson(np.fmin(rate, ensemble.people))
            found.fitted[:, rows] = np.exp(course.predictor[:, rows])
        else:
            chance = np.nan_to_num(special.expit(ahead[:, rows]))
            found.counts[:, rows] = rng.binomial(np.asarray(exposure, int), chance)
            found.fitted[:, rows] = exposure * special.expit(course.predictor[:, rows])
    return found


def assess(
    setup: Setup, found: Estimate, mode: AtMode, sampled: Draws, health: Health, sampling: Sampling
) -> Posterior:
    request, data, (target, _, reduction_error) = setup.request, setup.data, found
    problem, rows, rng = target.problem, request.data, np.random.default_rng(sampling.seed)
    points, model = sampled.points.reshape(-1, problem.size), mode.model
    kept = np.sort(rng.permutation(len(points))[: bands.affordable(model, 2 * bands.DRAWS)])
    values = estimates(points, problem)
    course = courses(problem, points, target.steps, sampling.seed, data.slots, kept)
    ensemble = Ensemble.of(problem, data.observed, target.steps, values, course)
    predicted = _predictions(data, ensemble, course, rng)
    ranks = ranks_of(rows.cases, rows.observed, predicted.counts, rng)
    columns = band_columns("fitted", bands.band_of(predicted.fitted))
    columns |= {"residual": ranks.residual, **predictive_columns(predicted.counts)}
    columns["predicted"] = np.median(predicted.counts, axis=0)
    smoothed = _smoothed(data, ensemble.taken(kept), course.factor[kept], course.cells)
    for name in () if isinstance(rows, Rows) else bands.QUANTITIES:
        columns |= band_columns(name, smoothed[name].values) if smoothed[name].ndim == 2 else {}
    figures, failures = _agreement(setup, ranks, columns, np.median(predicted.log_likelihood, 0))

    spreads = diagnostics.unidentified(problem, points.std(axis=0))
    # The drift's own unknowns are not findings, and the frequencies are held on purpose.
    loose = [n for n in spreads if not n.startswith(DRIFT) and not n.endswith(".frequency")]
    error = solver_error(problem, points, target.steps)
    doubts = [*health.doubts, *_step_doubts(error), *_reduction_doubts(reduction_error)]
    summary = {
        "method": sampling.method,
        "drift": True,
        "drift_by": setup.axis,
        "converged": not doubts,
        "predicts_well": not failures,
        **health.figures,
        "draws": len(points),
        "passed_over": 0.0,
        "checked": AHEAD,
        **figures,
        "objective": request.objective,
        "estimates": estimates_table(values),
        **_covariates(ensemble),
        "periods_weeks": diagnostics.periods_in_weeks(model),
        "step": float(np.max(problem.periods.length)) / target.steps,
        "solver_error": error,
        "reduction_error": reduction_error,
        "unidentified": loose,
        "confounded": mode.confounded,
        "notes": [
            *doubts,
            *failures,
            *health.remarks,
            *request.remarks,
            *_lost_notes(predicted.fitted),
            *season_notes(data.timeline.longest),
            *diagnostics.r0_notes(model, smoothed["r0"].values),
            *diagnostics.identifiability_notes(
                loose, mode.confounded, "the posterior is mostly the prior"
            ),
        ],
    }
    groups = common_groups(rows, columns, mode.y0, summary) | {"smoothed": smoothed}
    samples, seen = as_dataset(values, sampled.points.shape[:2]), seen_in(rows)
    by_row = predicted.log_likelihood, predicted.counts
    groups |= arviz_groups(problem, seen, sampled, samples, *by_row, sampling.seed)
    for name in ("log_likelihood", "posterior_predictive"):
        groups[name].attrs["conditioning"] = AHEAD
    options = sampling.options(len(points)) | {
        "drift": True,
        "covariates": dict(data.timeline.lags),
    }
    options |= {"drift_by": setup.axis} if strata_of(model) else {}
    provenance = provenance_of("posterior", request, problem, model, sampling.seed, **options)
    return Posterior(provenance, groups | stored_draws(ensemble, course), model)


def _agreement(
    setup: Setup, ranks: Ranks, columns: Columns, log_likelihood: Curve
) -> tuple[Record, list[str]]:
    """The lead stream's figures, with each stream's own, and the checks that fail."""
    data, rows, streams, failures = setup.data, setup.request.data, {}, []
    every = data.by_stream()
    checks = [checked(Ranks(*(x[at] for x in ranks)), data.slots.column[at]) for _, at, *_ in every]
    lead, at = every[0][:2]
    cases, own = rows.cases[at], {name: values[at] for name, values in columns.items()}
    figures = {
        "coverage_90": coverage_90(cases, own),
        "coverage_90_adjusted": checks[0].coverage,
        "r_squared": diagnostics.r_squared(cases, own["fitted"]),
        "r_squared_ahead": diagnostics.r_squared(cases, own["predicted"]),
        "observed": lead.observation.text,
        "residual_autocorrelation": checks[0].correlation,
    }
    if not isinstance(rows, Rows):
        return figures, checks[0].notes
    table = rows.table.assign(**columns, log_likelihood=log_likelihood)
    for (stream, at, *_), check in zip(every, checks, strict=True):
        part = table.iloc[at]
        streams[stream.name] = stream_figures(stream, part)
        is_long = (
            stream is lead or part.dropna(subset="cases")["date"].nunique() >= _FEWEST_FOR_CHECKS
        )
        notes = check.notes if is_long else chance_notes(stream, part, "predicted")
        failures += [f"In {stream.name}: {note}" for note in notes]
    by_name = {name: streams[name] for name in setup.request.streams}
    return figures | {"lead": lead.name, "streams": by_name}, failures


def _covariates(ensemble: Ensemble) -> Record:
    """The change in log transmission for an anomaly of one standard deviation."""
    if not (lags := ensemble.timeline.lags):
        return {}
    effects = estimates_table(dict(zip(lags, ensemble.values[f"{DRIFT}covariates"].T, strict=True)))
    return {"covariates": {name: {"lag": lag, **effects[name]} for name, lag in lags.items()}}


def _step_doubts(error: float) -> list[str]:
    if error <= 10 * SOLVER_TOLERANCE:
        return []
    return [
        f"The solver is not accurate at these draws: halving its step moves a predicted count by "
        f"{error:.0%}. Do not rely on the intervals. Give narrower priors."
    ]


def _reduction_doubts(error: float | None) -> list[str]:
    if error is None or error <= REDUCTION_TOLERANCE:
        return []
    return [
        "The reduced filter is not accurate here, and the model is too large for the dense one. "
        f"Their log likelihoods differ by ±{error:.2f} over the posterior, where "
        f"{REDUCTION_TOLERANCE} is allowed, so the intervals may be off. Use fewer strata."
    ]


def _lost_notes(fitted: Paths) -> list[str]:
    if not (lost := int(np.sum(~np.isfinite(fitted).all(axis=1)))):
        return []
    return [
        f"The solver broke down on {lost} of {len(fitted)} smoothed paths. The bands of `fitted`, "
        "transmission, r0 and the compartments leave those out."
    ]


def _smoothed(
    data: Aligned,
    ensemble: Ensemble,
    factor: Float[np.ndarray, "draw period place"],
    cells: Float[np.ndarray, "draw period cell"],
) -> xr.Dataset:
    model, starts = ensemble.model, np.maximum(data.timeline.calendar.starts, data.timeline.origin)
    ys, ts = decoded(model, cells), data.timeline.edges(model.time_unit)[:-1]
    found = bands.bands_along(ensemble, ts, factor, ys)
    variables = {name: (("band", "period", "stratum")[: x.ndim], x) for name, x in found.items()}
    variables["compartments"] = ("band", "period", "compartment"), bands.band_of(ys)
    labels = {"band": list(BAND), "period": starts.astype("datetime64[s]")}
    labels["compartment"] = cell_names(model)
    if axes := bands.transmission_axes(model, ensemble.layout.axis):
        labels["stratum"] = [name[1:-1] for name in strata_of(model).names("", axes)]
    return xr.Dataset(variables, labels)
