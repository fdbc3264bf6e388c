"""Checks a request to fit, and builds its problem with no starting values from the user."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist

from dengue_jax.analysis.thresholds import thresholds
from dengue_jax.core.grid import Grid, jump_times, plan_grid
from dengue_jax.core.model import Model, schedules, start_values
from dengue_jax.core.parameters import ParameterInfo
from dengue_jax.core.schedules import Schedule, Sinusoid
from dengue_jax.core.structure import structure
from dengue_jax.core.values import as_scalar, check_count
from dengue_jax.data import CaseSeries, spectrum
from dengue_jax.errors import InputError, unknown_name
from dengue_jax.inference.observation import (
    LEAST_SQUARES,
    NEGATIVE_BINOMIAL,
    Observation,
    choose_observation,
)
from dengue_jax.inference.priors import as_prior, normal_form, prior_around
from dengue_jax.inference.problem import DISPERSION, REPORTING, Problem, Season
from dengue_jax.models.registry import find_model
from dengue_jax.units import DAYS_PER_YEAR, days_per

_POSITIVE = ParameterInfo(low=0.0, positive=True)
_SHARE = ParameterInfo(low=0.0, high=1.0, positive=True)
_USUAL_REPORTING = 0.2
_COUNTS_FOR_EACH_UNKNOWN = 2


@dataclasses.dataclass(frozen=True)
class Request:
    """What `fit` and `calibrate` have in common. See `fit` for the fields."""

    series: CaseSeries
    model: Model | str
    objective: str
    free: Sequence[str] | None = None
    fixed: Mapping[str, Any] | None = None
    y0: Mapping[str, Any] | None = None
    observe: str | Sequence[str] | None = None
    harmonics: int = 3
    reporting: float | None = None
    priors: Mapping[str, Any] | None = None


def build_problem(request: Request) -> Problem:
    series = request.series
    if not isinstance(series, CaseSeries):
        raise InputError("The first argument must be a series of counts, from dj.read_cases(...).")
    model = sized_model(request.model, series, request.fixed)
    y0 = {name: as_scalar(name, value) for name, value in (request.y0 or {}).items()}
    start_values(model, y0)
    observation = choose_observation(model, request.objective, request.observe)
    free = _free_names(model, observation, request)
    reporting = _reporting(request, free)
    waves = _seasonal(model, free, check_count("harmonics", request.harmonics, least=0))
    _check_counts(series, len(free) + 3 * sum(waves.values()))

    edges = series.edges(model.time_unit)
    span = edges[np.flatnonzero(series.observed)[[0, -1]] + [0, 1]]
    people = series.require_population() if model.proportions else 1.0
    centred = _at_threshold(model) if model.transmission in free else model
    level = _early_count(series) / (people * reporting)
    start = _start_for(centred, y0, free, observation, level, edges[1])
    priors = {}
    for name in free:
        if name in waves:
            model, wave_priors = _with_wave(model, centred, name, waves[name], series)
            priors |= wave_priors
        else:
            priors[name] = _scalar_prior(centred, name, start)
    priors, centre, spread = _standardised(model, priors, request.priors or {})
    infos = model.parameter_info()
    return Problem(
        model=model,
        y0=y0,
        priors=priors,
        centre=centre,
        spread=spread,
        reporting=np.float64(reporting),
        people=np.float64(people),
        edges=edges,
        jumps=jump_times(model, edges[0], edges[-1]),
        middle=span.mean(),
        grid=plan_grid(model, edges, min(1.0, 7 / days_per(model.time_unit))),
        cases=np.nan_to_num(series.cases),
        observed=series.observed,
        seasons=tuple(Season(name, infos[name].low, infos[name].high) for name in waves),
        observation=observation,
    )


def sized_model(model: Model | str, series: CaseSeries, fixed: Mapping[str, Any] | None) -> Model:
    """The model in the series' population, with `fixed` values set after resizing."""
    model, fixed = find_model(model), fixed or {}
    if model.population in fixed:
        raise InputError(f"{model.population} is the series' population. Give it as --population.")
    return model.with_population(series.require_population()).replace(fixed)


def padded(problem: Problem, periods: int, substeps: int) -> Problem:
    """The same problem with periods of no length added, to share another's compiled code."""
    extra, grid = periods - problem.cases.size, problem.grid
    assert grid is not None
    outputs = grid.outputs
    if outputs is not None:
        outputs = np.r_[outputs, outputs[-1] + 1 + np.arange(extra)]
    return dataclasses.replace(
        problem,
        cases=np.pad(problem.cases, (0, extra)),
        observed=np.pad(problem.observed, (0, extra)),
        edges=np.pad(problem.edges, (0, extra), "edge"),
        grid=Grid(np.pad(grid.knots, (0, extra), "edge"), outputs, substeps, uniform=False),
    )


def _free_names(model: Model, observation: Observation, request: Request) -> list[str]:
    infos, numbers = model.parameter_info(), model.parameters()
    if request.free is None:
        held = {*map(_parent, request.fixed or {}), *(request.y0 or {})}
        usual = (model.transmission, *model.fitted(), *model.infected)
        asked = [name for name in usual if name and name not in held]
        if model.transmission is None:
            raise InputError(
                f"{type(model).__name__} names no `transmission` parameter, so say what to fit, "
                f"with --free (in Python, free=): {', '.join([*infos, *model.compartments])}."
            )
    else:
        asked = [request.free] if isinstance(request.free, str) else list(request.free)
    if observation.objective != LEAST_SQUARES and request.reporting is None:
        asked.append(REPORTING)
    if observation.objective == NEGATIVE_BINOMIAL:
        asked.append(DISPERSION)
    elif DISPERSION in asked:
        raise InputError("Only the negative-binomial objective has a dispersion to fit.")
    for name in {REPORTING, DISPERSION} & {*infos, *model.compartments}:
        raise InputError(f"Fits keep the name {name!r} for the counts. Rename it in the model.")

    free: list[str] = []
    for name in asked:
        known = [*infos, *model.compartments, REPORTING]
        if name not in (*known, *numbers, DISPERSION):
            raise unknown_name("name to fit:", name, known)
        whole = getattr(model, _parent(name), None) if name not in model.compartments else None
        if isinstance(whole, Sinusoid) and name not in infos:
            raise InputError(f"A Sinusoid is fitted whole, to stay in range: free {_parent(name)}.")
        parts = [] if isinstance(whole, Sinusoid) else [n for n in numbers if _parent(n) == name]
        free += parts or [name]
    if not free:
        raise InputError("Nothing is free. Name at least one parameter or compartment to fit.")
    return list(dict.fromkeys(free))


def _parent(name: str) -> str:
    return name.partition(".")[0].partition("[")[0]


def _reporting(request: Request, free: list[str]) -> float:
    if request.reporting is None:
        return _USUAL_REPORTING if REPORTING in free else 1.0
    if REPORTING in free:
        raise InputError("The reporting fraction is both given and free. Choose one.")
    return float(_SHARE.checked("The reporting fraction", request.reporting))


def _seasonal(model: Model, free: list[str], harmonics: int) -> dict[str, int]:
    """The free parameters that are fitted as Sinusoids, with their number of harmonics."""
    given = {n: s for n, s in schedules(model).items() if isinstance(s, Sinusoid) and n in free}
    waves = {name: wave.frequency.size for name, wave in given.items()}
    if harmonics and model.transmission in free:
        waves.setdefault(model.transmission, harmonics)
    return waves


def _check_counts(series: CaseSeries, unknowns: int) -> None:
    counts, needed = series.cases[series.observed], _COUNTS_FOR_EACH_UNKNOWN * unknowns
    if counts.size and not counts.any():
        raise InputError(
            f"Every count in {series.name!r} is zero, so there is nothing to fit. "
            "Check the column and the place, or choose other dates."
        )
    if counts.size < needed:
        raise InputError(
            f"{series.name!r} is too short: it has {counts.size} counts, and {unknowns} unknowns "
            f"need at least {needed}. Give more data, or fit less, with --harmonics or --free."
        )
    if np.ptp(counts) == 0:
        raise InputError(
            f"Every count in {series.name!r} is {counts[0]:g}, so there is nothing to fit. "
            "Check that the right column was read, with `dengue-jax inspect`."
        )
    if counts.max() > series.require_population():
        raise InputError(
            f"A count of {counts.max():g} exceeds the population of {series.population:g}. "
            "Give the population in people, with --population."
        )


def _early_count(series: CaseSeries) -> float:
    return max(series.cases[series.observed][:3].mean(), 0.5)


def _at_threshold(model: Model) -> Model:
    """The model with transmission where r0 is 1. Counts that neither explode nor vanish over
    years put it near there."""
    name = model.transmission
    if name is None or isinstance(getattr(model, name), Schedule) or not has_r0(model):
        return model
    frozen, info = jax.device_get(model.at(0.0)), model.parameter_info()[name]
    value = getattr(frozen, name) or min(1.0, info.high)
    for _ in range(8):
        number = float(thresholds(frozen.replace({name: value})).r0_host)
        if not 0 < number < np.inf:
            return model
        value = np.clip(value / number, info.low, info.high)
    return model.replace({name: value})


def has_r0(model: Model) -> bool:
    return bool(model.infected and structure(model).host_infections)


def _start_for(
    model: Model, y0: Any, free: list[str], observation: Observation, level: float, period: float
) -> dict[str, float]:
    """Initial states, with the free infected ones scaled so that the first count is `level`."""
    start = dict(zip(model.compartments, map(float, start_values(model, y0)), strict=True))
    seeds = [n for n in (model.infected or observation.names) if n in free and n in start]
    seeds = [name for name in seeds if name not in y0]
    if not seeds:
        return start
    largest = max(start[name] for name in seeds) or 1.0
    shape = {name: start[name] / largest or 0.3 for name in seeds}
    # Tiny, so that the count is proportional to it.
    tiny = 1e-9 * max(*start.values(), 1.0)
    probe = (
        start | dict.fromkeys(model.infected, 0.0) | {name: tiny * x for name, x in shape.items()}
    )
    if observation.of_flows:
        rates = model.at(0.0)._rates(0.0, [np.float64(x) for x in probe.values()])[1]
        counted = period * sum(float(rates[name]) for name in observation.names)
    else:
        counted = sum(probe[name] for name in observation.names)
    if counted > 0 and (observation.of_flows or set(observation.names) & set(seeds)):
        start |= {name: x * tiny * level / counted for name, x in shape.items()}
    return start


def _scalar_prior(model: Model, name: str, start: Mapping[str, float]) -> dist.Distribution:
    if name == REPORTING:
        return prior_around(_USUAL_REPORTING, 1.0, _SHARE)
    if name == DISPERSION:
        return prior_around(10.0, 1.5, _POSITIVE)
    if name in start:
        share = _SHARE if model.proportions else _POSITIVE
        return prior_around(start[name] or 0.01 * max(start.values()), 1.5, share)
    value, spread = model.fitted().get(name, (model.parameters()[name], 1.0))
    return prior_around(value, spread, model.parameter_info()[_parent(name)])


def _with_wave(
    model: Model, centred: Model, name: str, harmonics: int, series: CaseSeries
) -> tuple[Model, dict[str, dist.Distribution]]:
    """The model with a Sinusoid holding the first start's frequencies, and that one's priors."""
    wave = getattr(centred, name)
    if isinstance(wave, Sinusoid):
        if (wave.frequency <= 0).any():
            raise InputError(f"The frequencies of {name} must be above 0 to be fitted.")
        frequency = prior_around(wave.frequency, np.full(harmonics, 0.5), _POSITIVE)
    else:
        wave = Sinusoid(wave, frequency=candidate_frequencies(series, model, harmonics)[:harmonics])
        yearly = days_per(model.time_unit) / DAYS_PER_YEAR
        low, high = _frequency_range(series, model)
        frequency = prior_around(yearly, np.full(harmonics, 1.5), ParameterInfo(low=low, high=high))
    return model.replace({name: wave}), {
        f"{name}.mean": prior_around(wave.mean, 0.5, model.parameter_info()[name]),
        f"{name}.swing": dist.Normal(np.zeros((harmonics, 2)), np.full((harmonics, 2), 0.25)),
        f"{name}.frequency": frequency,
    }


def _frequency_range(series: CaseSeries, model: Model) -> tuple[float, float]:
    """Cycles from two periods to three years long: the range in which the spectrum looks."""
    longest = 3 * DAYS_PER_YEAR / days_per(model.time_unit)
    return 1 / longest, 1 / (2 * np.diff(series.edges(model.time_unit)).min())


def candidate_frequencies(series: CaseSeries, model: Model, least: int) -> np.ndarray:
    """The spectrum's peaks, strongest first, then harmonics of the year if there are too few."""
    try:
        days = [7 * weeks for weeks in spectrum(series).periods_weeks]
    except InputError:
        days = []
    yearly = (DAYS_PER_YEAR / k for k in range(1, 2 * least + 2))
    for period in yearly:
        if len(days) < least and all(abs(period / other - 1) > 0.05 for other in days):
            days.append(period)
    low, high = _frequency_range(series, model)
    return np.clip(days_per(model.time_unit) / np.array(days), 1.05 * low, 0.95 * high)


def _standardised(
    model: Model, defaults: dict[str, Any], chosen: Mapping[str, Any]
) -> tuple[dict[str, Any], dict[str, Any], dict[str, Any]]:
    """The priors with the user's in place, and each one's centre and spread without its bounds."""
    for name in chosen.keys() - defaults.keys():
        raise unknown_name("name with a prior:", name, defaults)
    priors, centre, spread = {}, {}, {}
    for name, default in defaults.items():
        prior = as_prior(name, chosen[name]) if name in chosen else default
        form = normal_form(prior)
        if name in chosen or form is None:
            form = _sampled_form(name, prior, default)
        shape = default.shape()
        priors[name] = prior if prior.shape() == shape else prior.expand(shape)
        centre[name], spread[name] = (np.broadcast_to(x, shape).astype(float) for x in form)
    return priors, centre, spread


def _sampled_form(name: str, prior: Any, default: Any) -> tuple[Any, Any]:
    if prior.shape() not in ((), default.shape()):
        raise InputError(f"The prior of {name} must be scalar or of shape {default.shape()}.")
    draws = prior.sample(jax.random.key(0), (4000,))
    if not np.all(default.support(draws)):
        raise InputError(
            f"The prior of {name} allows values outside its valid range. Choose one that does not, "
            "such as a LogNormal for a rate or a Beta for a share."
        )
    low, middle, high = np.percentile(dist.biject_to(prior.support).inv(draws), [16, 50, 84], 0)
    return middle, (high - low) / 2
