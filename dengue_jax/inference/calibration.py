"""Bayesian calibration: find the posterior's mode, straighten its ridge, sample, and verify."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from dengue_jax.core.model import Model
from dengue_jax.core.values import check_count
from dengue_jax.data import CaseSeries
from dengue_jax.errors import unknown_name, warn
from dengue_jax.inference.assessment import assess_posterior, nearly_converged
from dengue_jax.inference.modes import Mode, choose_mode
from dengue_jax.inference.observation import NEGATIVE_BINOMIAL, POISSON
from dengue_jax.inference.optimise import POSTERIOR
from dengue_jax.inference.problem import Problem
from dengue_jax.inference.results import Posterior
from dengue_jax.inference.sampling import MOST_DIVERGENT, Draws, Nuts, sample_laplace, sample_nuts
from dengue_jax.inference.search import (
    SOLVER_TOLERANCE,
    STARTS,
    next_refinement,
    refinements,
    search,
    solver_error,
)
from dengue_jax.inference.setup import Request, build_problem
from dengue_jax.progress import Progress, silent

METHODS = ("nuts", "laplace")
_CHECKED_DRAWS = 24
_USUAL_LENGTHS = (500, 1000, 2000)


def calibrate(
    series: CaseSeries,
    model: Model | str = "ignorance",
    *,
    likelihood: str = NEGATIVE_BINOMIAL,
    free: Sequence[str] | None = None,
    fixed: Mapping[str, Any] | None = None,
    y0: Mapping[str, float] | None = None,
    observe: str | Sequence[str] | None = None,
    harmonics: int = 3,
    reporting: float | None = None,
    priors: Mapping[str, Any] | None = None,
    method: str = "nuts",
    chains: int = 4,
    draws: int | None = None,
    warmup: int = 150,
    starts: int = STARTS,
    seed: int = 0,
    progress: Progress = silent,
) -> Posterior:
    """The posterior of `model` given the counts. The first options are those of `fit`.

    Args:
        likelihood: "negative-binomial" or "poisson".
        priors: numpyro distributions, or text such as "Beta(2, 8)", in place of the defaults.
        method: "nuts", or "laplace" for a quick approximation.
        chains, draws, warmup: NUTS keeps `draws` from each chain, after `warmup`. By default it
            keeps 500, and doubles that up to twice if the chains have nearly converged.
    """
    request = Request(
        series, model, likelihood, free, fixed, y0, observe, harmonics, reporting, priors
    )
    problem = _checked_problem(request, method, chains, draws, warmup)
    found = search(problem, series, POSTERIOR, starts, seed, progress, "Finding the mode")
    finer = refinements(found.problem)
    while True:
        problem = next_refinement(finer)
        progress("Tracing the posterior's shape", 0, 1)
        mode = choose_mode(problem, found, seed)
        progress("Tracing the posterior's shape", 1, 1)
        if method == "laplace":
            sampled = sample_laplace(
                problem, mode.ridge, chains * (draws or _USUAL_LENGTHS[0]), seed
            )
        else:
            sampled = _nuts(problem, mode, chains, draws, warmup, seed, progress)
        points = sampled.points.reshape(-1, problem.size)
        error = solver_error(problem, points[:: max(1, len(points) // _CHECKED_DRAWS)])
        if error <= SOLVER_TOLERANCE:
            break
    options = {
        "method": method,
        "chains": chains,
        "draws": len(points) // chains,
        "warmup": warmup,
        "starts": starts,
    }
    posterior = assess_posterior(request, problem, mode, sampled, error, options, seed)
    if not posterior.converged:
        warn(posterior.notes[0])
    return posterior


def numpyro_model(
    series: CaseSeries,
    model: Model | str = "ignorance",
    *,
    likelihood: str = NEGATIVE_BINOMIAL,
    free: Sequence[str] | None = None,
    fixed: Mapping[str, Any] | None = None,
    y0: Mapping[str, float] | None = None,
    observe: str | Sequence[str] | None = None,
    harmonics: int = 3,
    reporting: float | None = None,
    priors: Mapping[str, Any] | None = None,
) -> Callable[..., None]:
    """The numpyro model that `calibrate` samples, for your own MCMC, SVI or Predictive.

    Its sites are the unknowns, "expected" and "cases". Call it with `observe=False` to draw counts.
    It keeps the first fixed step, which `calibrate` would verify: see docs/fitting.md.
    """
    request = Request(
        series, model, likelihood, free, fixed, y0, observe, harmonics, reporting, priors
    )
    problem = _checked_problem(request)
    return lambda observe=True: problem.numpyro_model(observe)


def check_calibration(
    series: CaseSeries, model: Model | str, likelihood: str, **keywords: Any
) -> None:
    """Raise what `calibrate` would about its arguments, before other long work is begun."""
    asked = {name: value for name, value in keywords.items() if name in Request.__annotations__}
    sampling = (keywords[name] for name in ("method", "chains", "draws", "warmup"))
    _checked_problem(Request(series, model, likelihood, **asked), *sampling)


def _checked_problem(
    request: Request, method: str = "nuts", chains: int = 4, draws: Any = None, warmup: int = 1
) -> Problem:
    if request.objective not in (NEGATIVE_BINOMIAL, POISSON):
        raise unknown_name("likelihood", request.objective, (NEGATIVE_BINOMIAL, POISSON))
    if method not in METHODS:
        raise unknown_name("method", method, METHODS)
    check_count("chains", chains, least=2)
    if draws is not None:
        check_count("draws", draws, least=4)
    check_count("warmup", warmup)
    return build_problem(request)


def _nuts(
    problem: Problem,
    mode: Mode,
    chains: int,
    draws: int | None,
    warmup: int,
    seed: int,
    progress: Progress,
) -> Draws:
    def run(target_accept: float) -> Draws:
        # On a rough ridge every tree is as deep as allowed, and gains nothing by it.
        nuts = Nuts(warmup, 6 if mode.smooth else 5, target_accept)
        lengths = _USUAL_LENGTHS if draws is None else [draws]
        for sampled in sample_nuts(problem, mode.ridge, nuts, chains, lengths, seed, progress):
            if not nearly_converged(problem, sampled):
                break
        return sampled

    sampled = run(0.9)
    # Shorter steps cure a few divergences, but not a sampler that is already struggling.
    few = MOST_DIVERGENT < sampled.stats["diverging"].mean() < 0.05
    return run(0.98) if few and mode.smooth and np.mean(sampled.stats["n_steps"]) < 32 else sampled
