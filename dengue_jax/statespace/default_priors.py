"""Default priors, centred on what the model and the first counts suggest."""

import itertools
from collections.abc import Mapping, Sequence

import jax
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Float

from dengue_jax.analysis.thresholds.reproduction import thresholds
from dengue_jax.data import CaseSeries, spectrum
from dengue_jax.data.series import population_of
from dengue_jax.errors import InputError, unknown_name
from dengue_jax.model.cells import strata_of
from dengue_jax.model.definition import Model
from dengue_jax.model.evaluation import at_means
from dengue_jax.model.named_numbers import parameter_axes, parameter_of
from dengue_jax.model.parameters import ParameterInfo
from dengue_jax.model.schedules import Schedule, Sinusoid
from dengue_jax.model.start import start_numbers, start_values
from dengue_jax.model.structure import structure
from dengue_jax.model.types import ByName, Numbers, Scalar, Values
from dengue_jax.statespace.observation import Observation
from dengue_jax.statespace.priors import Priors, as_prior, normal_form, prior_around
from dengue_jax.statespace.streams.emissions import DISPERSION, REPORTING
from dengue_jax.statespace.unknowns import Season
from dengue_jax.units import DAYS_PER_YEAR, days_per

_POSITIVE = ParameterInfo(low=0.0, positive=True)
SHARE = ParameterInfo(low=0.0, high=1.0, positive=True)
_ATTACK_RATE = 0.04  # Reportable infections for each person and year.
# Or, where cases have been rare, a first outbreak would seem to use up the susceptible at once.
_LEAST_REPORTING_ODDS = 0.01
_STEADY = 1e-6  # The most that any compartment changes, for each new infection.


def weekly_cases(series: CaseSeries) -> float:
    """The mean count a week, kept above zero."""
    weeks = np.diff(series.edges("week"))[series.observed].sum()
    return float((series.cases[series.observed].sum() + 1) / weeks)


def usual_reporting(yearly: float, attack_rate: float | None = None) -> float:
    """The share reported, given the reports for each person and year, if dengue infects as many
    people as it usually does where it is found."""
    odds = yearly / (attack_rate or _ATTACK_RATE) + _LEAST_REPORTING_ODDS
    return odds / (1 + odds)


def series_reporting(series: CaseSeries, model: Model, observation: Observation) -> float:
    yearly = weekly_cases(series) * DAYS_PER_YEAR / days_per("week") / population_of(series)
    rates = endemic_rates(model) if observation.of_flows else None
    if rates is None:
        return usual_reporting(yearly)
    flow = sum(float(np.sum(rates[name])) for name in observation.names)
    people = 1.0 if model.proportions else population_of(series)
    return usual_reporting(yearly, flow * DAYS_PER_YEAR / days_per(model.time_unit) / people)


def endemic_rates(model: Model) -> ByName | None:
    """The flows at the model's start, if infection is steady there. Such a model says for itself
    how much transmission and infection are usual."""
    usual = at_means(model, np.zeros(1))
    changes, rates = rates_at(usual, state_of(usual, {}))
    new = sum(float(np.sum(rates[name])) for name in structure(model).host_infections)
    return rates if max(np.abs(change).max() for change in changes) < _STEADY * new else None


def state_of(model: Model, y0: Mapping[str, Numbers]) -> dict[str, Values]:
    return dict(zip(model.compartments, start_values(model, y0), strict=True))


def rates_at(model: Model, state: Mapping[str, Values]) -> tuple[Sequence[Numbers], ByName]:
    """Each compartment's change, and each flow."""
    # Operations on arrays would each be compiled alone.
    rates = _compiled_rates if strata_of(model) else _rates
    return rates(model, [np.asarray(x, float)[()] for x in state.values()])


def _rates(model: Model, y: Sequence[Values]) -> tuple[Sequence[Numbers], ByName]:
    return model.at(0.0)._rates(0.0, y)


_compiled_rates = jax.jit(_rates)


def early_count(series: CaseSeries) -> float:
    return max(series.cases[series.observed][:3].mean(), 0.5)


def middle_of(series: CaseSeries, time_unit: str) -> Scalar:
    """The time halfway through the counts."""
    edges, seen = series.edges(time_unit), np.flatnonzero(series.observed)
    return (edges[seen[0]] + edges[seen[-1] + 1]) / 2


def at_threshold(model: Model) -> Model:
    """The model with transmission where r0 is 1. Counts that neither explode nor vanish over
    years put it near there, unless the model starts with the immunity of an endemic state."""
    name = model.transmission
    if name is None or isinstance(getattr(model, name), Schedule) or not has_r0(model):
        return model
    if endemic_rates(model) is not None:
        return model
    frozen, info = jax.device_get(model.at(0.0)), model.parameter_info()[name]
    value = getattr(frozen, name)
    value = value if np.any(value) else value + min(1.0, info.high)
    for _ in range(8):
        number = float(thresholds(frozen.replace({name: value})).r0_host)
        if not 0 < number < np.inf:
            return model
        value = np.clip(value / number, info.low, info.high)
    return model.replace({name: value})


def has_r0(model: Model) -> bool:
    return bool(model.infected and structure(model).host_infections)


def start_for(
    model: Model,
    y0: dict[str, Numbers],
    free: list[str],
    observation: Observation,
    level: float,
    period: float,
) -> dict[str, float]:
    """Initial states, with the free infected ones scaled so that the first count is `level`."""
    start = start_numbers(model, y0)
    seeded = model.infected or observation.names
    seeds = [n for n in start if n in free and parameter_of(n) in seeded and n not in y0]
    if not seeds:
        return start
    largest = max(start[name] for name in seeds) or 1.0
    shape = {name: start[name] / largest or 0.3 for name in seeds}
    # Tiny, so that the count is proportional to it.
    tiny = 1e-9 * max(*start.values(), 1.0)
    bare = state_of(model, y0 | dict.fromkeys(seeds, 0.0))
    sown = state_of(model, y0 | {name: tiny * x for name, x in shape.items()})
    base, names = state_of(model, y0), set(map(parameter_of, seeds))
    probe = {
        n: sown[n] - bare[n] if n in names else x * (n not in model.infected)
        for n, x in base.items()
    }
    if observation.of_flows:
        rates = rates_at(model, probe)[1]
        counted = period * sum(float(np.sum(rates[name])) for name in observation.names)
    else:
        counted = sum(float(np.sum(probe[name])) for name in observation.names)
    if counted > 0 and (observation.of_flows or set(observation.names) & names):
        start |= {name: x * tiny * level / counted for name, x in shape.items()}
    return start


def scalar_prior(
    model: Model, name: str, start: Mapping[str, float], reporting: float, doubt: float = 1.0
) -> dist.Distribution:
    """`doubt` is the spread of the log odds of `reporting`."""
    if parameter_of(name) == REPORTING:
        return prior_around(reporting, doubt, SHARE)
    if parameter_of(name) == DISPERSION:
        return prior_around(10.0, 1.5, _POSITIVE)
    if name in start:
        share = SHARE if model.proportions else _POSITIVE
        return prior_around(start[name] or 0.01 * max(start.values()), 1.5, share)
    value, spread = model.free_by_default().get(name, (model.parameters()[name], 1.0))
    return prior_around(value, spread, model.parameter_info()[parameter_of(name)])


def season_of(model: Model, name: str) -> Season:
    value, info = getattr(model, name), model.parameter_info()[name]
    by_stratum = np.ndim(value.mean if isinstance(value, Sinusoid) else value)
    places = itertools.product(*(strata_of(model)[a] for a in parameter_axes(model, name)))
    return Season(name, info.low, info.high, tuple(map(",".join, places)) if by_stratum else ())


def with_wave(
    model: Model, centred: Model, name: str, harmonics: int, series: CaseSeries
) -> tuple[Model, Priors]:
    """The model with a Sinusoid holding the first start's frequencies, and that one's priors."""
    wave = getattr(centred, name)
    if isinstance(wave, Sinusoid):
        frequency = prior_around(wave.frequency, np.full(harmonics, 0.5), _POSITIVE)
    else:
        wave = Sinusoid(wave, frequency=candidate_frequencies(series, model, harmonics)[:harmonics])
        yearly = days_per(model.time_unit) / DAYS_PER_YEAR
        low, high = _frequency_range(series, model)
        frequency = prior_around(yearly, np.full(harmonics, 1.5), ParameterInfo(low=low, high=high))
    if (season := season_of(centred, name)).labels:
        shape = (harmonics, *np.shape(wave.mean))
        wave = Sinusoid(wave.mean, np.zeros(shape), np.zeros(shape), wave.frequency)
    means = zip(season.means, np.ravel(wave.mean), strict=True)
    return model.replace({name: wave}), {
        **{each: prior_around(x, 0.5, model.parameter_info()[name]) for each, x in means},
        f"{name}.swing": dist.Normal(np.zeros((harmonics, 2)), np.full((harmonics, 2), 0.25)),
        f"{name}.frequency": frequency,
    }


def _frequency_range(series: CaseSeries, model: Model) -> tuple[float, float]:
    """Cycles from two periods to three years long: the range in which the spectrum looks."""
    longest = 3 * DAYS_PER_YEAR / days_per(model.time_unit)
    return 1 / longest, 1 / (2 * np.diff(series.edges(model.time_unit)).min())


def candidate_frequencies(
    series: CaseSeries, model: Model, least: int
) -> Float[np.ndarray, " frequency"]:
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


def standardised(
    defaults: Priors, chosen: Mapping[str, dist.Distribution | str]
) -> tuple[Priors, dict[str, Float[np.ndarray, "..."]], dict[str, Float[np.ndarray, "..."]]]:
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


def _sampled_form(
    name: str, prior: dist.Distribution, default: dist.Distribution
) -> tuple[Values, Values]:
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
