"""Bayesian calibration: with drifting transmission where it can be, or else with fixed cycles."""

import functools
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypedDict, Unpack

from numpyro.distributions import Distribution

from dengue_jax import defaults
from dengue_jax.data import CaseSeries
from dengue_jax.errors import ComputationError, InputError, unknown_name, warn
from dengue_jax.inference.cycles.calibration import calibrate_cycles
from dengue_jax.inference.cycles.setup import build_problem
from dengue_jax.inference.drift.calibration import calibrate_drifting
from dengue_jax.inference.drift.estimation import estimate
from dengue_jax.inference.drift.setup import Setup, drift_problem, setup_of
from dengue_jax.inference.drift.sites import sites
from dengue_jax.inference.results import Posterior
from dengue_jax.inference.sampling.draws import Sampling
from dengue_jax.limits import check_posterior
from dengue_jax.model.definition import Model
from dengue_jax.model.schedules import Schedule
from dengue_jax.model.types import ValueInput
from dengue_jax.progress import Progress, silent
from dengue_jax.records import Record
from dengue_jax.statespace.dynamics import count_places
from dengue_jax.statespace.observation import LIKELIHOODS
from dengue_jax.statespace.request import Data, Request, check_counts
from dengue_jax.statespace.streams.rows import Rows
from dengue_jax.statespace.timeline import FEWEST_COUNTS, CannotDrift, warn_if_reversed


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
    covariates: Mapping[str, int] | None
    completeness: Sequence[float] | float | None
    drift: bool
    drift_by: str | bool | None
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
    drifting: Setup | None = None  # Set if transmission is to drift.
    obstacle: str | None = None  # Why it cannot, if that was wanted.

    def check_memory(self, draws: int) -> float:
        """The bytes that chains of this length take, unless they are too many."""
        data, kept = self.request.data, 0
        if self.drifting:
            places = count_places(self.drifting.chosen.model, self.drifting.axis)
            kept = len(self.drifting.data.timeline) * (
                places + self.drifting.chosen.streams[0].groups
            )
        rows = data.cases.size if isinstance(data, CaseSeries | Rows) else 0
        return check_posterior(self.sampling.chains, draws, rows, kept)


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
    covariates: Mapping[str, int] | None = None,
    completeness: Sequence[float] | float | None = None,
    drift: bool = defaults.DRIFT,
    drift_by: str | bool | None = None,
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
        covariates: Covariates of the counts that act on transmission, each with its lag in periods.
        completeness: The share reported so far of each of the last periods, in order of time.
        drift: Whether transmission drifts at random around its yearly season. Otherwise, and for a
            model that cannot drift, it follows fixed cycles.
        drift_by: An axis whose strata each have a drift of their own, beside the one that they
            share; False for none. By default, the axis that divides the counts.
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
    request = Request.of(
        series,
        model,
        likelihood,
        free=free,
        fixed=fixed,
        y0=y0,
        observe=observe,
        harmonics=harmonics,
        reporting=reporting,
        priors=priors,
        covariates=covariates,
        completeness=completeness,
        drift_by=drift_by,
    )
    sampling = Sampling(method, chains, draws, warmup, starts, seed)
    plan = _checked(request, likelihood, drift, sampling)
    warn_if_reversed(completeness)
    posterior, reason = None, plan.obstacle
    if plan.drifting:
        try:
            posterior = calibrate_drifting(plan.drifting, plan.sampling, progress)
        except ComputationError as error:
            if covariates or drift_by:
                raise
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
    covariates: Mapping[str, int] | None = None,
    completeness: Sequence[float] | float | None = None,
    drift: bool = False,
    drift_by: str | bool | None = None,
) -> Callable[..., None]:
    """The numpyro model that `calibrate` samples, for your own MCMC, SVI or Predictive.

    The arguments are those of `calibrate`, but `drift` is off by default. With fixed cycles, the
    solver's step is not checked as `calibrate` would check it. With `drift`, "cases" is the Kalman
    filter's likelihood, and "expected" is predicted one period ahead.

    Returns:
        A function whose sites are the unknowns, "expected", and "cases" or each stream's name.
            Call it with `observe=False` to draw counts.
    """
    request = Request.of(
        series,
        model,
        likelihood,
        free=free,
        fixed=fixed,
        y0=y0,
        observe=observe,
        harmonics=harmonics,
        reporting=reporting,
        priors=priors,
        covariates=covariates,
        completeness=completeness,
        drift_by=drift_by,
    )
    plan = _checked(request, likelihood, drift, Sampling(draws=4))  # It draws nothing itself.
    if reason := plan.obstacle:
        raise InputError(f"Transmission cannot drift, because {reason}. Leave out drift=True.")
    if plan.drifting:
        target = estimate(drift_problem(plan.drifting)).target
        return functools.partial(sites, target.problem, plan.drifting.data, target.steps)
    problem = build_problem(request)
    return lambda observe=True: problem.numpyro_model(observe)


def check_calibration(
    series: Data, model: Model | str, **keywords: Unpack[CalibrationKeywords]
) -> Calibration:
    """Raise what `calibrate` would about its arguments, before other long work is begun."""
    rest: Record = dict(keywords)
    likelihood, drift = (
        rest.pop("likelihood", defaults.LIKELIHOOD),
        rest.pop("drift", defaults.DRIFT),
    )
    sampling = Sampling(**{name: rest.pop(name) for name in Sampling._fields if name in rest})
    plan = _checked(Request.of(series, model, likelihood, **rest), likelihood, drift, sampling)
    if not plan.drifting:
        build_problem(plan.request)
    return plan


def _checked(request: Request, likelihood: str, drift: bool, sampling: Sampling) -> Calibration:
    """`likelihood` is as given: a request for streams has put another in place of least squares."""
    sampling.check()
    if likelihood not in LIKELIHOODS:
        raise unknown_name("likelihood", likelihood, LIKELIHOODS)
    if drift not in (True, False):
        raise InputError(f"drift must be True or False, not {drift!r}.")
    plan = _with_drift(Calibration(request, sampling), drift)
    if plan.drifting and isinstance(request.data, CaseSeries):
        check_counts(request.data, FEWEST_COUNTS, f"at least {FEWEST_COUNTS} are needed")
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
    try:
        if drift:
            return plan._replace(drifting=setup_of(request))
    except CannotDrift as reason:
        plan = plan._replace(obstacle=str(reason))
    for name in ("covariates", "drift_by"):
        if getattr(request, name):
            why = f"it cannot, because {plan.obstacle}" if drift else "the drift is turned off"
            raise InputError(f"`{name}` needs transmission to drift, and {why}. Leave out {name}.")
    return plan
