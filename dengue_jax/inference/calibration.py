"""Bayesian calibration: with drifting transmission where it can be, or else with fixed cycles."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from dengue_jax.core.model import Model
from dengue_jax.data import CaseSeries
from dengue_jax.errors import ComputationError, InputError, unknown_name, warn
from dengue_jax.inference.cycles import calibrate_cycles
from dengue_jax.inference.drift.calibration import calibrate_drifting
from dengue_jax.inference.drift.estimation import estimate
from dengue_jax.inference.drift.setup import FEWEST_COUNTS, drift_problem, obstacle
from dengue_jax.inference.drift.sites import sites
from dengue_jax.inference.observation import NEGATIVE_BINOMIAL, POISSON
from dengue_jax.inference.results import Posterior
from dengue_jax.inference.sampling import Sampling
from dengue_jax.inference.search import STARTS
from dengue_jax.inference.setup import Choices, Request, check_counts, choices
from dengue_jax.inference.streams.setup import Data, StreamRequest, problem_of, request_of
from dengue_jax.progress import Progress, silent


def calibrate(
    series: Data,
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
    drift: bool = True,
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
        drift: Whether transmission drifts at random around its yearly season. Otherwise, and for a
            model that cannot drift or for streams, it follows fixed cycles, which are searched for
            from `starts`.
        method: "nuts", or "laplace" for a quick approximation.
        chains, draws, warmup: NUTS keeps `draws` from each chain, after `warmup`. By default it
            keeps 500, and doubles that up to twice if the chains have nearly converged.
    """
    request = request_of(
        series, model, likelihood, free, fixed, y0, observe, harmonics, reporting, priors
    )
    sampling = Sampling(method, chains, draws, warmup, starts, seed)
    sampling.check()
    chosen, reason = _checked(request, drift, likelihood)
    posterior = None
    if chosen:
        try:
            posterior = calibrate_drifting(request, chosen, sampling, progress)
        except ComputationError as error:
            warn(f"{error} Trying fixed cycles.")
            reason = "the filter could not follow the counts"
    if posterior is None:
        remark = f"Transmission follows fixed cycles and does not drift, because {reason}."
        posterior = calibrate_cycles(request, sampling, progress, [remark] if reason else [])
    if not (posterior.converged and posterior.summary().get("predicts_well", True)):
        warn(posterior.notes[0])
    return posterior


def numpyro_model(
    series: Data,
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
    drift: bool = False,
) -> Callable[..., None]:
    """The numpyro model that `calibrate` samples, for your own MCMC, SVI or Predictive.

    Its sites are the unknowns, "expected", and "cases" or each stream's name. Call it with
    `observe=False` to draw counts.
    With fixed cycles it keeps the first fixed step, which `calibrate` would verify. With `drift`,
    "cases" is the filter's likelihood, and "expected" is one period ahead. See docs/calibration.md.
    """
    request = request_of(
        series, model, likelihood, free, fixed, y0, observe, harmonics, reporting, priors
    )
    chosen, reason = _checked(request, drift, likelihood)
    if reason:
        raise InputError(f"Transmission cannot drift, because {reason}. Leave out drift=True.")
    if chosen:
        target = estimate(drift_problem(request, chosen)).target
        return functools.partial(sites, target.problem, target.steps)
    problem = problem_of(request)
    return lambda observe=True: problem.numpyro_model(observe)


def check_calibration(
    series: CaseSeries, model: Model | str, likelihood: str, drift: bool, **keywords: Any
) -> None:
    """Raise what `calibrate` would about its arguments, before other long work is begun."""
    asked = {name: value for name, value in keywords.items() if name in Request.__annotations__}
    Sampling(*(keywords[name] for name in Sampling._fields)).check()
    request = Request(series, model, likelihood, **asked)
    if not _checked(request, drift, likelihood)[0]:
        problem_of(request)


def _checked(request: Request, drift: bool, likelihood: str) -> tuple[Choices | None, str | None]:
    """The choices, if transmission is to drift. The reason, if that is wanted and cannot be had."""
    if likelihood not in (NEGATIVE_BINOMIAL, POISSON):
        raise unknown_name("likelihood", likelihood, (NEGATIVE_BINOMIAL, POISSON))
    if drift not in (True, False):
        raise InputError(f"drift must be True or False, not {drift!r}.")
    if not drift:
        return None, None
    if isinstance(request, StreamRequest):
        return None, "a drift is fitted to one series, and these are streams"
    chosen = choices(request)
    if reason := obstacle(chosen):
        return None, reason
    check_counts(request.series, FEWEST_COUNTS, f"at least {FEWEST_COUNTS} are needed")
    return chosen, None
