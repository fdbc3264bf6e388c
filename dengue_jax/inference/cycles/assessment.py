"""From draws of fixed cycles to a Posterior: the predictive distribution and the diagnostics."""

from collections.abc import Sequence

import numpy as np

from dengue_jax.inference import diagnostics
from dengue_jax.inference.arviz_groups import arviz_groups, as_dataset, seen_in
from dengue_jax.inference.cycles.modes import Mode
from dengue_jax.inference.cycles.optimum import agreement, describe_optimum, step_of
from dengue_jax.inference.cycles.problem import Problem, predict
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
from dengue_jax.statespace.request import Request
from dengue_jax.statespace.unknowns import estimates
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
    series, shape, seed = request.data, sampled.points.shape[:2], sampling.seed
    at = describe_optimum(request, problem, mode.ridge.mode)
    points = sampled.points.reshape(-1, problem.size)
    values = estimates(points, problem)
    expected = predict(points, problem)
    columns = band_columns("fitted", np.quantile(expected, list(BAND.values()), axis=0))
    columns["residual"] = at.residuals
    loose = diagnostics.unidentified(problem, points.std(axis=0))
    samples, rng = as_dataset(values, shape), np.random.default_rng(seed)
    counts = problem.draw(values, expected, rng)
    columns |= predictive_columns(counts)
    agreed, seen = agreement(request, problem, at, columns), seen_in(series)
    if not request.streams:
        agreed.figures["coverage_90"] = coverage = coverage_90(series.cases, columns)
        agreed.misfit.extend(_coverage_notes(coverage))
    logs = np.asarray(problem.log_likelihoods(values, expected))
    arviz = arviz_groups(problem, seen, sampled, samples, logs, counts, seed)

    notes = [
        *(doubt + diagnostics.simpler_request(problem) for doubt in health.doubts),
        *health.remarks,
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
        "step": step_of(problem),
        "solver_error": solver_error,
        "unidentified": loose,
        "confounded": at.confounded,
        "notes": notes,
    }
    groups = common_groups(series, columns, at.y0, summary) | arviz
    options = sampling.options(len(points))
    provenance = provenance_of("posterior", request, problem, at.model, seed, **options)
    return Posterior(provenance, groups, at.model)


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
