"""Checks a request to fit, and builds its problem with no starting values from the user."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpyro.distributions import Distribution

from dengue_jax import defaults
from dengue_jax.data import CaseSeries
from dengue_jax.data.series import population_of
from dengue_jax.errors import InputError, unknown_name
from dengue_jax.inference.defaults import (
    SHARE,
    at_threshold,
    early_count,
    scalar_prior,
    season_of,
    series_reporting,
    standardised,
    start_for,
    with_wave,
)
from dengue_jax.inference.observation import (
    LEAST_SQUARES,
    NEGATIVE_BINOMIAL,
    Observation,
    choose_observation,
)
from dengue_jax.inference.packed_priors import PackedPriors
from dengue_jax.inference.priors import Priors
from dengue_jax.inference.problem import DISPERSION, REPORTING, Problem
from dengue_jax.model.cells import compartment_axes, is_start, strata_of
from dengue_jax.model.definition import Model
from dengue_jax.model.evaluation import schedules
from dengue_jax.model.named_numbers import names_within, parameter_of
from dengue_jax.model.schedules import Sinusoid
from dengue_jax.model.strata import TOTAL, split_name
from dengue_jax.model.types import Numbers, Scalar
from dengue_jax.model.values import check_count
from dengue_jax.models.registry import configure_for
from dengue_jax.solve.grid import Grid, jump_times, plan_grid, with_room
from dengue_jax.units import days_per

_COUNTS_FOR_EACH_UNKNOWN = 2


@dataclasses.dataclass(frozen=True)
class Request:
    """What `fit` and `calibrate` have in common. See `fit` for the fields."""

    series: CaseSeries
    model: Model | str
    objective: str
    free: Sequence[str] | None = None
    fixed: Mapping[str, object] | None = None
    y0: Mapping[str, object] | None = None
    observe: str | Sequence[str] | None = None
    harmonics: int = defaults.HARMONICS
    reporting: float | None = None
    priors: Mapping[str, Distribution | str] | None = None

    @property
    def seasons_from(self) -> CaseSeries | None:
        """The series whose spectrum suggests the cycles of transmission."""
        return self.series


class Choices(NamedTuple):
    """A request, checked: the model in the series' population, and what is free in it."""

    model: Model
    y0: dict[str, Numbers]
    observation: Observation
    free: list[str]
    reporting: float  # As given, or the centre of its prior.
    waves: dict[str, int]  # The free parameters that are Sinusoids, with their harmonics.


def choices(request: Request) -> Choices:
    series = request.series
    if not isinstance(series, CaseSeries):
        raise InputError("The first argument must be a series of counts, from dj.read_cases(...).")
    model, y0 = configure_for(
        population_of(series), request.model, request.fixed, request.y0, series.starts[0]
    )
    observation = choose_observation(model, request.objective, request.observe)
    own = [REPORTING] * (observation.objective != LEAST_SQUARES and request.reporting is None)
    own += [DISPERSION] * (observation.objective == NEGATIVE_BINOMIAL)
    free = free_names(model, request, own, optional=[REPORTING])
    waves = seasonal(model, free, check_count("harmonics", request.harmonics, least=0))
    reporting = _reporting(request, free, model, observation)
    return Choices(model, y0, observation, free, reporting, waves)


def build_problem(request: Request) -> Problem:
    series = request.series
    model, y0, observation, free, reporting, waves = choices(request)
    unknowns = len(free) + 3 * sum(waves.values())
    check_counts(
        series,
        _COUNTS_FOR_EACH_UNKNOWN * unknowns,
        f"{unknowns} unknowns need at least {_COUNTS_FOR_EACH_UNKNOWN * unknowns}. Give more data, "
        "or fit less, with --harmonics or --free",
    )
    edges = series.edges(model.time_unit)
    people = population_of(series) if model.proportions else 1.0
    centred = centred_for(model, free)
    level = early_count(series) / (people * reporting)
    start = start_for(centred, y0, free, observation, level, edges[1])
    model, priors = priors_of(model, centred, free, waves, start, series, {REPORTING: reporting})
    priors, centre, spread = standardised(model, priors, request.priors or {})
    return Problem(
        model=model,
        y0=y0,
        priors=PackedPriors(priors),
        centre=centre,
        spread=spread,
        reporting=np.float64(reporting),
        people=np.float64(people),
        edges=edges,
        jumps=jump_times(model, edges[0], edges[-1]),
        middle=middle_of(series, model.time_unit),
        grid=first_grid(model, edges),
        cases=np.nan_to_num(series.cases),
        observed=series.observed,
        seasons=tuple(season_of(model, name) for name in waves),
        observation=observation,
    )


def middle_of(series: CaseSeries, time_unit: str) -> Scalar:
    """The time halfway through the counts."""
    edges, seen = series.edges(time_unit), np.flatnonzero(series.observed)
    return (edges[seen[0]] + edges[seen[-1] + 1]) / 2


def priors_of(
    model: Model,
    centred: Model,
    free: Sequence[str],
    waves: Mapping[str, int],
    start: Mapping[str, float],
    series: CaseSeries | None,
    shares: Mapping[str, float],
) -> tuple[Model, Priors]:
    """The model with its waves, and the default priors. `shares` centre the reporting fractions."""
    priors: Priors = {}
    for name in free:
        if (whole := parameter_of(name)) not in waves or series is None:
            priors[name] = scalar_prior(centred, name, start, shares.get(name, 1.0))
        elif f"{whole}.swing" not in priors:
            model, wave_priors = with_wave(model, centred, whole, waves[whole], series)
            priors |= wave_priors
    return model, priors


def first_grid(model: Model, edges: Float[np.ndarray, " edge"], coarse: bool = False) -> Grid:
    """Counts over long spans may do with `coarse` steps. Any step is checked, and halved."""
    return plan_grid(model, edges, min(1.0, 7 / days_per(model.time_unit)) * (4 if coarse else 1))


def centred_for(model: Model, free: Sequence[str]) -> Model:
    return at_threshold(model) if _is_free(model, model.transmission, free) else model


def _is_free(model: Model, name: str | None, free: Sequence[str]) -> bool:
    """Whole, or in every stratum."""
    parts = names_within(model, name) if name else []
    return name in free or (bool(parts) and set(parts) <= set(free))


def of_one_shape(problems: Mapping[str, Problem], halvings: int) -> dict[str, Problem]:
    """The problems padded to share their compiled code, even if a step is halved that often."""
    grids = with_room([problem.grid for problem in problems.values() if problem.grid], halvings)
    periods = max(problem.cases.size for problem in problems.values())

    def padded(problem: Problem, grid: Grid) -> Problem:
        extra = (0, periods - problem.cases.size)
        return dataclasses.replace(
            problem,
            cases=np.pad(problem.cases, extra),
            observed=np.pad(problem.observed, extra),
            edges=np.pad(problem.edges, extra, "edge"),
            grid=grid,
        )

    return dict(zip(problems, map(padded, problems.values(), grids), strict=True))


def free_names(
    model: Model,
    request: Request,
    own: Sequence[str],
    optional: Sequence[str] = (),
    groups: int = 1,
) -> list[str]:
    """The counts' `own` unknowns are always free, and the `optional` ones may be asked for.

    A compartment with strata is free in each of them if the counts have as many `groups`, and
    otherwise in its total.
    """
    infos, numbers = model.parameter_info(), model.parameters()
    if request.free is None:
        held = set(map(parameter_of, [*(request.fixed or {}), *(request.y0 or {})]))
        usual = (model.transmission, *model.free_by_default(), *model.infected)
        asked = [name for name in usual if name and name not in held]
        if model.transmission is None:
            raise InputError(
                f"{type(model).__name__} names no `transmission` parameter, so say what to fit, "
                f"with --free (in Python, free=): {', '.join([*infos, *model.compartments])}."
            )
    else:
        asked = [request.free] if isinstance(request.free, str) else list(request.free)
    asked += own
    if DISPERSION in asked and DISPERSION not in map(parameter_of, own):
        raise InputError("Only the negative-binomial objective has a dispersion to fit.")
    for name in {REPORTING, DISPERSION} & {*infos, *model.compartments}:
        raise InputError(f"Fits keep the name {name!r} for the counts. Rename it in the model.")

    free: list[str] = []
    for name in asked:
        if within := _within(model, name, groups):
            free += within
            continue
        known = [*infos, *model.compartments, *optional]
        if name not in (*known, *numbers, *own):
            raise unknown_name("name to fit:", name, known)
        whole = getattr(model, parameter_of(name), None) if name not in model.compartments else None
        if isinstance(whole, Sinusoid) and name not in infos:
            raise InputError(
                f"A Sinusoid is fitted whole, to stay in range: free {parameter_of(name)}."
            )
        parts = (
            [] if isinstance(whole, Sinusoid) else [n for n in numbers if parameter_of(n) == name]
        )
        free += parts or [name]
    if not free:
        raise InputError("Nothing is free. Name at least one parameter or compartment to fit.")
    return list(dict.fromkeys(free))


def _within(model: Model, label: str, groups: int) -> list[str]:
    """The numbers that a name with strata stands for; none for any other name."""
    if not (strata := strata_of(model)):
        return []
    if not is_start(model, label):
        is_wave = isinstance(getattr(model, parameter_of(label), None), Sinusoid)
        return [] if is_wave else names_within(model, label)
    name, text = split_name(label)
    axes = compartment_axes(model)[name]
    cells = np.reshape(strata.names(name, axes), strata.shape(axes))
    if axes and (text == TOTAL or (text is None and cells.size > groups)):
        return [f"{name}[{TOTAL}]"]
    return np.ravel(cells if text is None else cells[strata.index(name, axes, text)]).tolist()


def _reporting(request: Request, free: list[str], model: Model, observation: Observation) -> float:
    if request.reporting is None:
        counted = REPORTING in free and request.series.observed.any()
        return series_reporting(request.series, model, observation) if counted else 1.0
    if REPORTING in free:
        raise InputError("The reporting fraction is both given and free. Choose one.")
    return float(SHARE.checked("The reporting fraction", request.reporting))


def seasonal(model: Model, free: list[str], harmonics: int) -> dict[str, int]:
    given = {n: s for n, s in schedules(model).items() if isinstance(s, Sinusoid) and n in free}
    for name, wave in given.items():
        if (wave.frequency <= 0).any():
            raise InputError(f"The frequencies of {name} must be above 0 to be fitted.")
    waves = {name: wave.frequency.size for name, wave in given.items()}
    if harmonics and model.transmission and _is_free(model, model.transmission, free):
        waves.setdefault(model.transmission, harmonics)
    return waves


def check_counts(series: CaseSeries, needed: int, reason: str) -> None:
    counts = series.cases[series.observed]
    if counts.size and not counts.any():
        raise InputError(
            f"Every count in {series.name!r} is zero, so there is nothing to fit. "
            "Check the column and the place, or choose other dates."
        )
    if counts.size < needed:
        raise InputError(
            f"{series.name!r} is too short: it has {counts.size} counts, and {reason}."
        )
    if np.ptp(counts) == 0:
        raise InputError(
            f"Every count in {series.name!r} is {counts[0]:g}, so there is nothing to fit. "
            "Check that the right column was read, with `dengue-jax inspect`."
        )
    if counts.max() > population_of(series):
        raise InputError(
            f"A count of {counts.max():g} exceeds the population of {series.population:g}. "
            "Give the population in people, with --population."
        )
