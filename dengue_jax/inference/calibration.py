"""Bayesian calibration: with drifting transmission where it can be, or else with fixed cycles."""

import functools
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypedDict, Unpack

from numpyro.distributions import Distribution

from dengue_jax import defaults
from dengue_jax.data import CaseSeries
from dengue_jax.errors import ComputationError, InputError, unknown_name, warn
from dengue_jax.inference.cycles import calibrate_cycles
from dengue_jax.inference.drift.calibration import calibrate_drifting
from dengue_jax.inference.drift.estimation import estimate
from dengue_jax.inference.drift.setup import FEWEST_COUNTS, drift_problem, obstacle
from dengue_jax.inference.drift.sites import sites
from dengue_jax.inference.observation import LIKELIHOODS
from dengue_jax.inference.results import Posterior
from dengue_jax.inference.sampling import Sampling
from dengue_jax.inference.setup import Choices, Request, check_counts, choices
from dengue_jax.inference.streams.setup import Data, StreamRequest, problem_of, request_of
from dengue_jax.limits import check_posterior
from dengue_jax.model.definition import Model
from dengue_jax.model.schedules import Schedule
from dengue_jax.model.types import ValueInput
from dengue_jax.progress import Progress, silent
from dengue_jax.records import Record


class FitKeywords(TypedDict, total=False):
    """Those that `fit` and `calibrate` share."""

    free: Sequence[str] | None
    fixed: Mapping[str, ValueInput | Schedule] | None
    y0: Mapping[str, ValueInput] | None
    observe: str | Sequence[str] | None
    harmonics: int
    reporting: float | None
    starts: int
    seed: int


class PosteriorKeywords(TypedDict, total=False):
    """Those that only `calibrate` takes."""

    likelihood: str
    priors: Mapping[str, Distribution | str] | None
    drift: bool
    method: str
    chains: int
    draws: int | None
    warmup: int


class CalibrationKeywords(FitKeywords, PosteriorKeywords):
    """The options of `calibrate`."""


class Calibration(NamedTuple):
    """The arguments of `calibrate`, checked."""

    request: Request
    sampling: Sampling
    drifting: Choices | None = None  # Set if transmission is to drift.
    obstacle: str | None = None  # Why it cannot, if that was wanted.

    def check_memory(self, draws: int) -> float:
        """The bytes that chains of this length take, unless they are too many."""
        retraced = len(self.drifting.model.compartments) if self.drifting else 0
        return check_posterior(self.sampling.chains, draws, len(self.request.series), retraced)


def calibrate(
    series: Data,
    model: Model | str = defaults.MODEL,
    *,
    likelihood: str = defaults.LIKELIHOOD,
    free: Sequence[str] | None = None,
    fixed: Mapping[str, ValueInput | Schedule] | None = None,
    y0: Mapping[str, ValueInput] | None = None,
    observe: str | Sequence[str] | None = None,
    harmonics: int = defaults.HARMONICS,
    reporting: float | None = None,
    priors: Mapping[str, Distribution | str] | None = None,
    drift: bool = defaults.DRIFT,
    method: str = defaults.SAMPLER,
    chains: int = defaults.CHAINS,
    draws: int | None = None,
    warmup: int = defaults.WARMUP,
    starts: int = defaults.STARTS,
    seed: int = defaults.SEED,
    progress: Progress = silent,
) -> Posterior:
    """Draw from the posterior of a model's unknowns, given the counts.

    `free`, `fixed`, `y0`, `observe`, `harmonics` and `reporting` are as in `fit`.

    Args:
        series: One series, or streams by name: a dict of series, `Counts` and `Serosurvey`s.
        model: A model, the name of a built-in one, or "file.py:Class".
        likelihood: "negative-binomial" or "poisson".
        priors: By name, in place of the defaults: numpyro distributions, or text as "Beta(2, 8)".
        drift: Whether transmission drifts at random around its yearly season. Otherwise, and for a
            model that cannot drift or for streams, it follows fixed cycles.
        method: "nuts", or "laplace" for a quick approximation.
        chains: How many chains to run.
        draws: How many to keep from each chain. By default 500, doubled up to twice if the chains
            have nearly converged.
        warmup: How many draws each chain tunes itself on, and then discards.
        starts: From how many points to search for fixed cycles.
        seed: Of the search and the draws.
        progress: Called as `progress(stage, done, total)`.

    Returns:
        The posterior. One that fails its checks comes with a `DengueWarning`.
    """
    request = request_of(
        series, model, likelihood, free, fixed, y0, observe, harmonics, reporting, priors
    )
    sampling = Sampling(method, chains, draws, warmup, starts, seed)
    plan = _checked(request, likelihood, drift, sampling)
    posterior, reason = None, plan.obstacle
    if plan.drifting:
        try:
            posterior = calibrate_drifting(plan.request, plan.drifting, plan.sampling, progress)
        except ComputationError as error:
            warn(f"{error} Trying fixed cycles.")
            reason = "the filter could not follow the counts"
    if posterior is None:
        remark = f"Transmission follows fixed cycles and does not drift, because {reason}."
        remarks = [remark] if reason else []
        posterior = calibrate_cycles(plan.request, plan.sampling, progress, remarks)
    if not (posterior.converged and posterior.summary().get("predicts_well", True)):
        warn(posterior.notes[0])
    return posterior


def numpyro_model(
    series: Data,
    model: Model | str = defaults.MODEL,
    *,
    likelihood: str = defaults.LIKELIHOOD,
    free: Sequence[str] | None = None,
    fixed: Mapping[str, ValueInput | Schedule] | None = None,
    y0: Mapping[str, ValueInput] | None = None,
    observe: str | Sequence[str] | None = None,
    harmonics: int = defaults.HARMONICS,
    reporting: float | None = None,
    priors: Mapping[str, Distribution | str] | None = None,
    drift: bool = False,
) -> Callable[..., None]:
    """The numpyro model that `calibrate` samples, for your own MCMC, SVI or Predictive.

    The arguments are those of `calibrate`, but `drift` is off by default. With fixed cycles, the
    solver's step is not checked as `calibrate` would check it. With `drift`, "cases" is the Kalman
    filter's likelihood, and "expected" is predicted one period ahead.

    Returns:
        A function whose sites are the unknowns, "expected", and "cases" or each stream's name.
            Call it with `observe=False` to draw counts.
    """
    request = request_of(
        series, model, likelihood, free, fixed, y0, observe, harmonics, reporting, priors
    )
    plan = _checked(request, likelihood, drift, Sampling(draws=4))  # It draws nothing itself.
    if reason := plan.obstacle:
        raise InputError(f"Transmission cannot drift, because {reason}. Leave out drift=True.")
    if plan.drifting:
        target = estimate(drift_problem(request, plan.drifting)).target
        return functools.partial(sites, target.problem, target.steps)
    problem = problem_of(request)
    return lambda observe=True: problem.numpyro_model(observe)


def check_calibration(
    series: CaseSeries, model: Model | str, **keywords: Unpack[CalibrationKeywords]
) -> Calibration:
    """Raise what `calibrate` would about its arguments, before other long work is begun."""
    rest: Record = dict(keywords)
    likelihood, drift = (
        rest.pop("likelihood", defaults.LIKELIHOOD),
        rest.pop("drift", defaults.DRIFT),
    )
    sampling = Sampling(**{name: rest.pop(name) for name in Sampling._fields if name in rest})
    plan = _checked(Request(series, model, likelihood, **rest), likelihood, drift, sampling)
    if not plan.drifting:
        problem_of(plan.request)
    return plan


def _checked(request: Request, likelihood: str, drift: bool, sampling: Sampling) -> Calibration:
    """`likelihood` is as given: a request for streams has put another in place of least squares."""
    sampling.check()
    if likelihood not in LIKELIHOODS:
        raise unknown_name("likelihood", likelihood, LIKELIHOODS)
    if drift not in (True, False):
        raise InputError(f"drift must be True or False, not {drift!r}.")
    plan = _with_drift(Calibration(request, sampling), drift)
    plan.check_memory(sampling.lengths[0])
    for shorter, longer in itertools.pairwise(
        sampling.lengths if sampling.method == "nuts" else ()
    ):
        try:
            plan.check_memory(longer)
        except InputError:  # Chains that are lengthened until they converge stop at what fits.
            return plan._replace(sampling=sampling._replace(draws=shorter))
    return plan


def _with_drift(plan: Calibration, drift: bool) -> Calibration:
    request = plan.request
    if not drift:
        return plan
    if isinstance(request, StreamRequest):
        return plan._replace(obstacle="a drift is fitted to one series, and these are streams")
    chosen = choices(request)
    if reason := obstacle(chosen):
        return plan._replace(obstacle=reason)
    check_counts(request.series, FEWEST_COUNTS, f"at least {FEWEST_COUNTS} are needed")
    return plan._replace(drifting=chosen)
