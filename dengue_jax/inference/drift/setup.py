"""Readying any model for drifting transmission, through its declarations and the mean count."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence

import jax
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Float

from dengue_jax.data.series import CaseSeries, population_of
from dengue_jax.errors import ComputationError, InputError
from dengue_jax.inference.defaults import early_count, scalar_prior, standardised, weekly_cases
from dengue_jax.inference.drift import predictors
from dengue_jax.inference.drift.dynamics import (
    advance_all,
    drifting,
    infected_people,
    prevalence_of,
)
from dengue_jax.inference.drift.kalman import logged_rows
from dengue_jax.inference.drift.problem import DriftProblem, Periods, Usual, replacement
from dengue_jax.inference.drift.process import (
    REPORTING_HARMONICS,
    USUAL_DISPERSION,
    log_normal,
    process_priors,
)
from dengue_jax.inference.packed_priors import PackedPriors
from dengue_jax.inference.priors import Priors, prior_around
from dengue_jax.inference.problem import DISPERSION, REPORTING, Season
from dengue_jax.inference.setup import Choices, Request, middle_of
from dengue_jax.model.cells import strata_of
from dengue_jax.model.definition import Model
from dengue_jax.model.parameters import ParameterInfo
from dengue_jax.model.schedules import Schedule, Sinusoid
from dengue_jax.model.start import start_values
from dengue_jax.model.values import with_values
from dengue_jax.units import DAYS_PER_YEAR, days_per

FEWEST_COUNTS = 8
_LEAST_CAPACITY = 1024
_SWING_SD = 0.1  # Of the first harmonic; the kth has a kth of it.
_FREQUENCY_SPREAD = 0.002
_REPORTING_SPREAD = 0.5
_LEVEL_SPREAD = 0.15
_WARM_UP_WEEKS = 96
_WARM_UP_STEPS = (2, 16, 128)  # A week.
_TRIALS = 64
_HEADROOM = 5.0  # Over the prevalence that the largest count suggests.


def obstacle(chosen: Choices) -> str | None:
    """Why transmission cannot drift; None if it can."""
    model, name = chosen.model, chosen.model.transmission
    if strata_of(model):
        return f"{type(model).__name__} has strata"
    if name is None or not infected_people(model):
        return f"{type(model).__name__} declares no `transmission`, or no `infected` people"
    if not chosen.observation.of_flows:
        return f"the counts are taken as {chosen.observation.text}, and not as new cases"
    value = getattr(model, name)
    if not isinstance(value, Sinusoid) and (isinstance(value, Schedule) or np.ndim(value)):
        return f"{name} is neither one number nor a Sinusoid"
    if name not in chosen.free:
        return f"{name} is held fixed"
    return None


def period_weeks(series: CaseSeries) -> float:
    unit = {"daily": "day", "weekly": "week", "monthly": "month"}[series.frequency]
    return days_per(unit) / days_per("week")


def drift_problem(
    request: Request,
    chosen: Choices,
    lags: Mapping[str, int] | None = None,
    completeness: Sequence[float] = (),
) -> DriftProblem:
    """`lags` are those of the covariates that act on transmission, and `completeness` the shares
    reported so far of the last periods."""
    series, model, name = request.series, chosen.model, str(chosen.model.transmission)
    people = population_of(series) if model.proportions else 1.0
    usual = _usual_course(series, chosen, people)
    periods = calendar(series, model.time_unit, lags or {}, completeness)
    start = _start(series, chosen, usual)
    infos = model.parameter_info()
    infos[name] = dataclasses.replace(infos[name], low=max(infos[name].low, 0.0))

    # Where nothing else can act on growth, a level far from the usual would not suit the counts.
    usually_free = (name, REPORTING, DISPERSION, *model.infected, *model.free_by_default())
    others = {*chosen.free} - {*usually_free}
    level = prior_around(usual.transmission, 0.5 if others else _LEVEL_SPREAD, infos[name])
    noisy = DISPERSION in chosen.free
    priors = process_priors(noisy, periods.weekdays.shape[1], periods.covariates.shape[1])
    for each in chosen.free:
        if each in chosen.waves:
            wave = _wave(model, each, chosen.waves[each])
            mean = level if each == name else prior_around(wave.mean, 0.5, infos[each])
            priors |= {f"{each}.mean": mean, **_wave_priors(each, np.asarray(wave.frequency))}
            model = model.replace({each: wave})
        elif each == name:
            priors[each] = level
        elif each in (request.priors or {}):  # The user's own is held only to its valid range.
            priors[each] = scalar_prior(model, each, start, chosen.reporting)
        elif each in model.infected:
            # One that the usual course leaves empty may start with only a trace.
            trace = 1e-6 * prevalence_of(model, usual.state)
            highest = float(usual.highest[model.compartments.index(each)] + trace)
            priors[each] = prior_around(start[each], 1.0, ParameterInfo(low=0.0, high=highest))
        elif each in model.free_by_default():
            flow = usual.cases / min(period_weeks(series), 1.0) / (people * chosen.reporting)
            priors[each] = _short_of_explosion(model, each, usual, float(flow))
        elif each == DISPERSION:
            priors[each] = log_normal(USUAL_DISPERSION)
        else:
            priors[each] = scalar_prior(model, each, start, chosen.reporting, _REPORTING_SPREAD)
    priors, centre, spread = standardised(model, priors, request.priors or {})
    return DriftProblem(
        model=model,
        y0={each: np.asarray(value) for each, value in start.items()},
        priors=PackedPriors(priors),
        centre=centre,
        spread=spread,
        reporting=np.asarray(chosen.reporting),
        people=np.asarray(people),
        middle=middle_of(series, model.time_unit),
        seasons=tuple(Season(each, infos[each].low, infos[each].high) for each in chosen.waves),
        observation=chosen.observation,
        periods=padded(periods),
        weeks=np.asarray(period_weeks(series)),
        usual=usual,
        level=f"{name}.mean" if name in chosen.waves else name,
        held=tuple(sorted(chosen.y0)),
    )


def calendar(
    series: CaseSeries, time_unit: str, lags: Mapping[str, int], completeness: Sequence[float] = ()
) -> Periods:
    edges, weather = series.edges(time_unit), predictors.anomalies(series, lags)
    return Periods(
        start=edges[:-1],
        length=np.diff(edges),
        cases=np.nan_to_num(series.cases),
        shortfall=np.log(np.r_[np.ones(len(series)), completeness][len(completeness) :]),
        seen=series.observed,
        real=np.ones(len(series), bool),
        harmonics=predictors.annual_harmonics(series, REPORTING_HARMONICS).reshape(
            len(series), -1, 2
        ),
        weekdays=predictors.weekdays(series),
        covariates=np.reshape([each.past() for each in weather], (len(weather), len(series))).T,
    )


def padded(periods: Periods) -> Periods:
    capacity = _LEAST_CAPACITY
    while capacity < len(periods.start):
        capacity *= 2
    extra = [(0, capacity - len(periods.start))]
    return Periods(*(np.pad(x, extra + [(0, 0)] * (x.ndim - 1)) for x in periods))


def _wave(model: Model, name: str, harmonics: int) -> Sinusoid:
    given = getattr(model, name)
    if isinstance(given, Sinusoid):
        return given
    yearly = days_per(model.time_unit) / DAYS_PER_YEAR
    return Sinusoid(given, frequency=yearly * np.arange(1, harmonics + 1))


def _wave_priors(name: str, frequency: Float[np.ndarray, " harmonic"]) -> Priors:
    """The drift takes up every other cycle, so the frequencies stay where they are."""
    swing = np.outer(_SWING_SD / np.arange(1, frequency.size + 1), [1, 1])
    return {
        f"{name}.swing": dist.Normal(0 * swing, swing),
        f"{name}.frequency": dist.LogNormal(np.log(frequency), _FREQUENCY_SPREAD + 0 * frequency),
    }


def _short_of_explosion(model: Model, name: str, usual: Usual, flow: float) -> dist.Distribution:
    """The usual prior, but ending where an outbreak at the `headroom` would feed itself so fast as
    to grow e-fold in a period, which the filter cannot follow. `flow` is the usual in that time."""
    (median, spread), info = model.free_by_default()[name], model.parameter_info()[name]
    high = np.where(logged_rows(model), usual.highest, usual.state)
    values = np.asarray(median) * np.exp(spread * np.linspace(-6, 6, 193))
    trials = with_values(jax.device_get(model.at(0.0)), {name: values})
    boost = np.asarray(replacement(trials, high) / replacement(trials, usual.state))
    growth = (boost / boost.flat[0] - 1) * flow / prevalence_of(model, usual.state)
    explosive = values[np.broadcast_to(growth > 1, values.shape)]
    if info.low != 0 or not explosive.size or explosive[0] >= info.high:
        return prior_around(median, spread, info)
    middle = 1 / (1 / median + 1 / explosive[0])
    return prior_around(middle, spread, dataclasses.replace(info, high=explosive[0]))


def _start(series: CaseSeries, chosen: Choices, usual: Usual) -> dict[str, float]:
    """The usual state, with as many infected as the first counts suggest, and the user's `y0`."""
    model = chosen.model
    steady = dict(zip(model.compartments, usual.state.tolist(), strict=True))
    size = early_count(series) / usual.cases
    start = steady | {name: steady[name] * size for name in model.infected}
    start |= {name: float(value) for name, value in chosen.y0.items()}
    for first, *others in model.totals:
        if first not in chosen.y0:
            start[first] -= sum(start[name] - steady[name] for name in others)
    return start


def _usual_course(series: CaseSeries, chosen: Choices, people: float) -> Usual:
    """Immunity and transmission must both suit the counts. Two years in which strong crowding holds
    them at their mean find both for any model, with no need for an endemic equilibrium."""
    model, name = chosen.model, str(chosen.model.transmission)
    given = getattr(model, name)
    if (beta := float(given.mean if isinstance(given, Sinusoid) else given)) <= 0:
        raise InputError(f"{name} is {beta:g}, so no one is infected. Raise it.")
    flow = weekly_cases(series) / (people * chosen.reporting)
    well = dict(zip(model.compartments, map(float, start_values(model, chosen.y0)), strict=True))
    for first, *others in model.totals:
        well[first] += sum(well[other] for other in others if other in model.infected)
    well |= dict.fromkeys(model.infected, 0.0)
    y = np.array([flow if each in model.infected else x for each, x in well.items()])
    # Parameters whose prior lies far from the default are warmed up at its centre.
    medians = {n: x for n, (x, _) in model.free_by_default().items() if n in chosen.free}
    steady = with_values(model.replace(medians).at(0.0), {name: 1.0})
    held = drifting(jax.device_get(steady), drift_mixing=0.5, drift_prevalence=flow)
    trial = functools.partial(_warmed_up, held, chosen.observation.names, y)

    for steps in _WARM_UP_STEPS:
        betas = beta * np.geomspace(1e-6, 1e6, _TRIALS)
        for _ in range(2):
            states, flows = trial(betas, steps)
            # The first that is enough, or else the nearest: more can use up the susceptible.
            best = int(np.argmax(np.minimum(np.nan_to_num(flows / flow), 1.0)))
            found, betas = betas[best], np.geomspace(betas[max(best - 1, 0)], betas[best], _TRIALS)
        finer = trial(np.full(_TRIALS, found), 2 * steps)[1][0]
        if flows[best] > 0.01 * flow and abs(finer / flows[best] - 1) < 0.01:
            state = np.maximum(states[:, best], 0.0)
            ill = prevalence_of(model, state)
            cases = np.asarray(weekly_cases(series) * period_weeks(series))
            return Usual(
                cases=cases,
                reporting=np.asarray(chosen.reporting),
                transmission=np.asarray(found * (ill / flow) ** -0.5),
                state=state,
                untouched=trial(np.zeros(_TRIALS), steps)[0][:, 0] * ~logged_rows(model),
                headroom=_HEADROOM * (np.nanmax(series.cases) + 1) / cases,
            )
    raise ComputationError(
        f"{type(model).__name__} cannot keep up the counts of {series.name!r} at any {name}. Check "
        "the population, the reporting fraction and the parameters set, or choose another model."
    )


def _warmed_up(
    model: Model,
    counted: tuple[str, ...],
    y: Float[np.ndarray, " compartment"],
    betas: Float[np.ndarray, " trial"],
    steps: int,
) -> tuple[Float[np.ndarray, "compartment trial"], Float[np.ndarray, " trial"]]:
    """The last state, and the last week's flow."""
    week = days_per("week") / days_per(model.time_unit)
    states = np.tile(y[:, None], betas.size)
    for weeks in (_WARM_UP_WEEKS, 1):
        states, flows = advance_all(
            model, counted, states, 0.0, weeks * week, weeks * steps, {"drift_factor": betas}
        )
    return states, flows
