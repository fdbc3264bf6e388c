"""From draws to a Posterior: the predictive distribution and the diagnostics."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from dengue_jax.inference import diagnostics
from dengue_jax.inference.arviz_groups import arviz_groups, as_dataset
from dengue_jax.inference.modes import Mode
from dengue_jax.inference.optimum import describe_optimum, provenance_of
from dengue_jax.inference.problem import DISPERSION, Problem, estimates, predict
from dengue_jax.inference.results import Posterior, common_groups, scalars
from dengue_jax.inference.sampling import MOST_DIVERGENT, Draws
from dengue_jax.inference.setup import Request
from dengue_jax.storage.results import BAND

_MOST_RHAT, _HOPEFUL_RHAT = 1.01, 1.05
_LEAST_ESS = 400
_LEAST_EFFICIENCY = 0.3


def assess_posterior(
    request: Request,
    problem: Problem,
    mode: Mode,
    sampled: Draws,
    solver_error: float,
    options: dict[str, Any],
    seed: int,
) -> Posterior:
    series, shape = request.series, sampled.points.shape[:2]
    at = describe_optimum(request, problem, mode.ridge.mode)
    points = sampled.points.reshape(-1, problem.size)
    values = estimates(points, problem)
    expected = predict(points, problem)
    counts = _predictive(expected, values.get(DISPERSION), np.random.default_rng(seed))
    low, median, high = np.quantile(expected, list(BAND.values()), axis=0)
    bands = np.quantile(counts, [0.05, 0.25, 0.75, 0.95], axis=0, method="inverted_cdf")
    inside = (series.cases >= bands[0]) & (series.cases <= bands[-1])
    coverage = float(inside[series.observed].mean())
    residuals = diagnostics.standardised_residuals(series, at.expected, at.variance)
    correlation, correlated = diagnostics.residual_notes(residuals)
    score = diagnostics.r_squared(series.cases, median)
    loose = diagnostics.unidentified(problem, points.std(axis=0))

    samples = as_dataset(values, shape)
    health, doubts = _sampler_health(samples[sorted(problem.priors)], sampled.stats)
    notes = [
        *(doubt + diagnostics.simpler_request(problem) for doubt in doubts),
        *_mode_notes(mode),
        *mode.doubts,
        *diagnostics.fit_notes(score),
        *_coverage_notes(coverage),
        *diagnostics.identifiability_notes(
            loose, at.confounded, "the posterior is mostly the prior"
        ),
        *correlated,
    ]
    summary = {
        "method": options["method"],
        "converged": not doubts,
        **health,
        "draws": len(points),
        "passed_over": mode.passed_over,
        "coverage_90": coverage,
        "r_squared": score,
        "objective": request.objective,
        "observed": problem.observation.text,
        "estimates": {
            name: {key: np.quantile(draws, share) for key, share in BAND.items()}
            for name, draws in scalars(values, leading=1).items()
        },
        "periods_weeks": diagnostics.periods_in_weeks(at.model),
        "step": diagnostics.step_of(problem),
        "solver_error": solver_error,
        "residual_autocorrelation": correlation,
        "unidentified": loose,
        "confounded": at.confounded,
        "notes": notes,
    }
    columns = {"fitted": median, "fitted_05": low, "fitted_95": high, "residual": residuals}
    columns |= {f"predictive_{p}": b for p, b in zip(("05", "25", "75", "95"), bands, strict=True)}
    groups = common_groups(series, columns, at.y0, summary)
    groups |= arviz_groups(problem, series, sampled, samples, expected, counts, seed)
    provenance = provenance_of("posterior", request, problem, at.model, seed, **options)
    return Posterior(provenance, groups, at.model)


def nearly_converged(problem: Problem, sampled: Draws) -> bool:
    """Whether the chains fall short of the limits, but by so little that longer ones should do."""
    values = estimates(sampled.points.reshape(-1, problem.size), problem)
    samples = as_dataset({name: values[name] for name in problem.priors}, sampled.points.shape[:2])
    chains = diagnostics.chain_diagnostics(samples)
    short = chains["max_rhat"] > _MOST_RHAT or chains["min_ess_bulk"] < _LEAST_ESS
    return short and chains["max_rhat"] < _HOPEFUL_RHAT


def _predictive(expected: np.ndarray, dispersion: Any, rng: np.random.Generator) -> np.ndarray:
    if dispersion is not None:
        expected = rng.gamma(dispersion[:, None], expected / dispersion[:, None])
    return rng.poisson(expected)


def _sampler_health(
    samples: xr.Dataset, stats: Mapping[str, np.ndarray]
) -> tuple[dict[str, Any], list[str]]:
    if "log_weight" in stats:
        # Capped, since one draw far in a tail would otherwise decide the figure.
        weights = np.exp(
            np.minimum(stats["log_weight"] - np.quantile(stats["log_weight"], 0.99), 0)
        )
        efficiency = float(weights.mean() ** 2 / np.mean(weights**2))
        health = dict.fromkeys(("max_rhat", "min_ess_bulk", "divergences"))
        poor = (
            f"The Laplace approximation is poor here: its draws are worth {efficiency:.0%} of "
            "exact ones. Use NUTS before relying on the intervals."
        )
        return health | {"efficiency": efficiency}, [] if efficiency > _LEAST_EFFICIENCY else [poor]

    chains = diagnostics.chain_diagnostics(samples)
    divergences, faults = int(stats["diverging"].sum()), []
    if not chains["max_rhat"] <= _MOST_RHAT:
        faults.append(f"the chains disagree (R-hat {chains['max_rhat']:.3f}, above {_MOST_RHAT})")
    if not chains["min_ess_bulk"] >= _LEAST_ESS:
        faults.append(f"there are {chains['min_ess_bulk']:.0f} effective draws, under {_LEAST_ESS}")
    if divergences > MOST_DIVERGENT * stats["diverging"].size:
        faults.append(f"{divergences} of {stats['diverging'].size} draws diverged")
    doubt = (
        f"The sampler has not converged: {'; '.join(faults)}. Do not rely on the intervals. "
        "Take more draws, fit fewer unknowns, or give narrower priors."
    )
    return chains | {"divergences": divergences}, [doubt] if faults else []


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
