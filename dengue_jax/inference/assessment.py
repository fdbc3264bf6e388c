"""From draws of fixed cycles to a Posterior: the predictive distribution and the diagnostics."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from dengue_jax.data import CaseSeries
from dengue_jax.inference import diagnostics
from dengue_jax.inference.arviz_groups import arviz_groups, as_dataset, seen_in
from dengue_jax.inference.convergence import Health
from dengue_jax.inference.modes import Mode
from dengue_jax.inference.optimum import describe_optimum, provenance_of
from dengue_jax.inference.problem import Problem, estimates, predict
from dengue_jax.inference.results import Posterior, common_groups, scalars
from dengue_jax.inference.sampling import Draws, Sampling
from dengue_jax.inference.setup import Request
from dengue_jax.inference.shapes import Columns, Counted, ParameterDraws
from dengue_jax.inference.streams.assessment import seen_by_stream, stream_agreement
from dengue_jax.inference.streams.problem import StreamProblem
from dengue_jax.inference.streams.setup import StreamRequest
from dengue_jax.storage.results import BAND


def assess_posterior(
    request: Request,
    problem: Problem,
    mode: Mode,
    sampled: Draws,
    health: Health,
    solver_error: float,
    sampling: Sampling,
    remarks: Sequence[str],
) -> Posterior:
    series, shape, seed = request.series, sampled.points.shape[:2], sampling.seed
    at = describe_optimum(request, problem, mode.ridge.mode)
    points = sampled.points.reshape(-1, problem.size)
    values = estimates(points, problem)
    expected = predict(points, problem)
    columns = band_columns("fitted", np.quantile(expected, list(BAND.values()), axis=0))
    columns["residual"] = diagnostics.standardised_residuals(series, at.expected, at.variance)
    loose = diagnostics.unidentified(problem, points.std(axis=0))
    samples, rng = as_dataset(values, shape), np.random.default_rng(seed)
    counts = problem.draw(values, expected, rng)
    columns |= predictive_columns(counts)
    if isinstance(request, StreamRequest) and isinstance(problem, StreamProblem):
        agreed, seen = stream_agreement(request, problem, at, columns), seen_by_stream(problem)
    else:
        agreed, seen = _agreement(problem, series, columns), seen_in(series)
    logs = np.asarray(problem.log_likelihoods(values, expected))
    arviz = arviz_groups(problem, seen, sampled, samples, logs, counts, seed)

    notes = [
        *(doubt + diagnostics.simpler_request(problem) for doubt in health.doubts),
        *remarks,
        *_mode_notes(mode),
        *mode.doubts,
        *agreed.misfit,
        *diagnostics.identifiability_notes(
            loose, at.confounded, "the posterior is mostly the prior"
        ),
        *agreed.correlated,
    ]
    summary = {
        "method": sampling.method,
        "drift": False,
        "converged": health.converged,
        **health.figures,
        "draws": len(points),
        "passed_over": mode.passed_over,
        **agreed.figures,
        "objective": request.objective,
        "estimates": estimates_table(values),
        "periods_weeks": diagnostics.periods_in_weeks(at.model),
        "step": diagnostics.step_of(problem),
        "solver_error": solver_error,
        "unidentified": loose,
        "confounded": at.confounded,
        "notes": notes,
    }
    groups = common_groups(series, columns, at.y0, summary) | arviz
    options = sampling.options(len(points))
    provenance = provenance_of("posterior", request, problem, at.model, seed, **options)
    return Posterior(provenance, groups, at.model)


def _agreement(problem: Problem, series: CaseSeries, columns: Columns) -> diagnostics.Agreement:
    coverage = coverage_90(series, columns)
    figures, misfit, correlated = diagnostics.agreement(
        problem, series.cases, columns["fitted"], columns["residual"]
    )
    return diagnostics.Agreement(
        {"coverage_90": coverage, **figures}, misfit + _coverage_notes(coverage), correlated
    )


def band_columns(name: str, band: Float[np.ndarray, "band period"]) -> Columns:
    return {name: band[1], f"{name}_05": band[0], f"{name}_95": band[2]}


def predictive_columns(counts: Counted) -> Columns:
    levels = {"05": 0.05, "25": 0.25, "75": 0.75, "95": 0.95}
    bands = np.quantile(counts, list(levels.values()), axis=0, method="inverted_cdf")
    return {f"predictive_{name}": band for name, band in zip(levels, bands, strict=True)}


def coverage_90(series: CaseSeries, columns: Columns) -> float:
    inside = (series.cases >= columns["predictive_05"]) & (series.cases <= columns["predictive_95"])
    return float(inside[series.observed].mean())


def estimates_table(values: ParameterDraws) -> dict[str, dict[str, float]]:
    return {
        name: {key: np.quantile(draws, share) for key, share in BAND.items()}
        for name, draws in scalars(values, leading=1).items()
    }


def _mode_notes(mode: Mode) -> list[str]:
    if not mode.passed_over:
        return []
    return [
        "These draws are not from the most probable optimum. Another, higher by about "
        f"{mode.passed_over:.0f} in log probability, is too narrow and curved to sample, as when a "
        "curve balances on the edge of exploding. The intervals leave it out."
    ]


def _coverage_notes(coverage: float) -> list[str]:
    if coverage >= 0.85:
        return []
    return [
        f"Only {coverage:.0%} of the counts lie inside the 90% predictive band: they vary more "
        "than the model allows."
    ]
