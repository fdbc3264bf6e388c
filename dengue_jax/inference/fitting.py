"""Point estimates, by optax through the solver."""

from collections.abc import Mapping, Sequence

import numpy as np

from dengue_jax import defaults
from dengue_jax.data import CaseSeries
from dengue_jax.errors import InputError, warn
from dengue_jax.inference import diagnostics
from dengue_jax.inference.observation import LEAST_SQUARES, choose_observation
from dengue_jax.inference.optimise import BEST_FIT, Weights, loss_and_gradient, whitening
from dengue_jax.inference.optimum import describe_optimum, provenance_of
from dengue_jax.inference.problem import Problem
from dengue_jax.inference.profiles import Profile, interval_text, likelihood_text, profile_unknowns
from dengue_jax.inference.results import Fit, common_groups, scalars
from dengue_jax.inference.search import HALVINGS, Search, search
from dengue_jax.inference.setup import Request, build_problem, of_one_shape
from dengue_jax.inference.streams.assessment import stream_agreement
from dengue_jax.inference.streams.problem import StreamProblem
from dengue_jax.inference.streams.setup import Data, StreamRequest, problem_of, request_of
from dengue_jax.model.definition import Model
from dengue_jax.model.schedules import Schedule
from dengue_jax.model.types import ValueInput
from dengue_jax.model.values import check_count
from dengue_jax.models.registry import find_model
from dengue_jax.parallel.jobs import Job
from dengue_jax.parallel.store import Block
from dengue_jax.progress import Progress, silent


def fit(
    series: Data,
    model: Model | str = defaults.MODEL,
    *,
    objective: str = defaults.OBJECTIVE,
    free: Sequence[str] | None = None,
    fixed: Mapping[str, ValueInput | Schedule] | None = None,
    y0: Mapping[str, ValueInput] | None = None,
    observe: str | Sequence[str] | None = None,
    harmonics: int = defaults.HARMONICS,
    reporting: float | None = None,
    starts: int = defaults.STARTS,
    seed: int = defaults.SEED,
    profile: bool | None = None,
    progress: Progress = silent,
) -> Fit:
    """Fit `model`, resized to the series' population, to its counts. Missing ones are left out.

    Args:
        series: One series, or streams by name: a dict of series, `Counts` and `Serosurvey`s.
        model: A model, the name of a built-in one, or "file.py:Class".
        objective: "least-squares", "poisson" or "negative-binomial". Streams need a likelihood,
            and take the last in place of the first.
        free: The parameters and compartments (their initial values) to fit. By default,
            transmission, the initial infected and the model's `free_by_default()`.
        fixed: Parameters to set, after resizing, and leave out of the default `free`.
        y0: Initial values to hold fixed.
        observe: The compartments or flows whose sum is counted. By default, the infected
            compartment for least squares, and the model's reported flows otherwise.
        harmonics: How many sinusoids make up a free transmission parameter; 0 keeps it constant.
        reporting: The share that is counted, if known. Likelihoods otherwise fit it.
        starts: How many starting points to search from.
        seed: Of the starting points.
        profile: Whether to find each unknown's profile likelihood and 95% interval, for
            `summary()["profiles"]`. By default, only of those that the counts cannot identify.
        progress: Called as `progress(stage, done, total)`.

    Returns:
        The best fit found. One that did not converge comes with a `DengueWarning`.
    """
    request = request_of(series, model, objective, free, fixed, y0, observe, harmonics, reporting)
    _check_profile(profile)
    result = _fit(request, problem_of(request), starts, seed, profile, progress)
    if not result.converged:
        warn(result.notes[0])
    return result


def fit_many(
    series: Mapping[str, CaseSeries | Exception],
    model: Model | str = defaults.MODEL,
    *,
    objective: str = defaults.OBJECTIVE,
    free: Sequence[str] | None = None,
    fixed: Mapping[str, ValueInput | Schedule] | None = None,
    y0: Mapping[str, ValueInput] | None = None,
    observe: str | Sequence[str] | None = None,
    harmonics: int = defaults.HARMONICS,
    reporting: float | None = None,
    starts: int = defaults.STARTS,
    seed: int = defaults.SEED,
    profile: bool | None = None,
    progress: Progress = silent,
) -> dict[str, Fit | Exception]:
    """Fit each of several series on its own, compiling once. The options are those of `fit`.

    Args:
        series: Series by name, as `read_cases_by` returns.
        model: A model, the name of a built-in one, or "file.py:Class".

    Returns:
        A fit for each name. A series that cannot be fitted has its error in place of one, and does
            not stop the rest.
    """
    if not isinstance(series, Mapping) or not series:
        raise InputError("fit_many takes a dict of series by name, as dj.read_cases_by returns.")
    model = find_model(model)
    choose_observation(model, objective, observe)
    check_count("starts", starts)
    _check_profile(profile)
    results: dict[str, Fit | Exception] = {}
    requests, problems = {}, {}
    for name, one in series.items():
        if isinstance(one, Exception):
            results[name] = one
            continue
        request = Request(one, model, objective, free, fixed, y0, observe, harmonics, reporting)
        try:
            requests[name], problems[name] = request, build_problem(request)
        except InputError as error:
            results[name] = error
    problems = of_one_shape(problems, HALVINGS) if problems else {}

    def attempt(name: str) -> Block:
        results[name] = _fit(requests[name], problems[name], starts, seed, profile, silent)
        return {}

    outcomes = Job(progress).map("Fitting series", attempt, list(problems))
    for name, done in zip(problems, outcomes, strict=True):
        if done.error:
            results[name] = done.error
        for doubt in done.warnings:
            warn(doubt)
    return {name: results[name] for name in series}


def _check_profile(profile: object) -> None:
    if not isinstance(profile, bool | None):
        raise InputError(
            f"profile must be True (every unknown), False (none) or None (those that the counts "
            f"cannot identify), not {profile!r}."
        )


def _fit(
    request: Request,
    problem: Problem,
    starts: int,
    seed: int,
    profile: bool | None,
    progress: Progress,
) -> Fit:
    series = request.series
    found = search(problem, request.seasons_from, BEST_FIT, starts, seed, progress, "Fitting")
    problem, point = found.best.problem, found.best.point
    at = describe_optimum(request, problem, point)
    residuals = diagnostics.standardised_residuals(series, at.expected, at.variance)
    columns = {"fitted": at.expected, "residual": residuals}
    if isinstance(request, StreamRequest) and isinstance(problem, StreamProblem):
        agreed = stream_agreement(request, problem, at, columns)
    else:
        agreed = diagnostics.agreement(problem, series.cases, at.expected, residuals)
    sharpness = 1.0
    if request.objective == LEAST_SQUARES:
        # J is scaled by the variance of the counts, and a likelihood by that of the residuals.
        sharpness = 1 / max(1 - diagnostics.r_squared(series.cases, at.expected), 1e-12)
    basis = whitening(sharpness * found.best.curvature, floor=1e-6)
    loose = diagnostics.unidentified(problem, np.linalg.norm(basis, axis=1))
    # Without an optimum there is nothing to measure from, and every step would be slow.
    usual = loose if profile is None and found.best.converged else []
    profiles, passed = profile_unknowns(problem, point, problem.places if profile else usual)
    notes = [
        *_search_notes(found),
        *passed,
        *agreed.misfit,
        *diagnostics.identifiability_notes(loose, at.confounded, _loose_text(loose, profiles)),
        *agreed.correlated,
    ]
    summary = {
        **agreed.figures,
        "converged": found.best.converged,
        "objective": request.objective,
        "loss": float(loss_and_gradient(point, problem, Weights(misfit=1.0))[0]),
        "estimates": scalars(at.values, leading=0),
        "periods_weeks": diagnostics.periods_in_weeks(at.model),
        "starts": starts,
        "starts_at_best": found.best.starts,
        "step": diagnostics.step_of(problem),
        "solver_error": found.solver_error,
        "unidentified": loose,
        "confounded": at.confounded,
        "profile_likelihood": "independent rows"
        if isinstance(request, StreamRequest)
        else likelihood_text(request.objective),
        "profiles": profiles,
        "notes": notes,
    }
    provenance = provenance_of("fit", request, problem, at.model, seed, starts=starts)
    return Fit(provenance, common_groups(series, columns, at.y0, summary), at.model)


def _loose_text(loose: Sequence[str], profiles: Mapping[str, Profile]) -> str:
    text = "very different values fit about as well"
    shown = [f"{n} {interval_text(p)}" for n, p in profiles.items() if n.split("[")[0] in loose]
    if shown:
        return f"{text}. By profile likelihood, at 95%: {'; '.join(shown)}"
    return text if profiles else f"{text}. --profile (in Python, profile=True) adds profiles"


def _search_notes(found: Search) -> list[str]:
    notes = []
    if not found.best.converged:
        notes.append(
            "The optimiser did not converge, so these estimates may not be the best. "
            "Fit fewer unknowns, or search from more starts."
            + diagnostics.simpler_request(found.best.problem)
        )
    if found.best.starts == 1 < found.starts:
        notes.append(
            f"Only one of {found.starts} starts reached this optimum, so a better one may exist. "
            "More starts would tell."
        )
    return notes
