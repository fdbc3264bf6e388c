"""The default priors of a drifting model, centred on its usual course."""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import jax
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Float

from dengue_jax.data.series import CaseSeries
from dengue_jax.inference.drift.kalman import HEADROOM
from dengue_jax.model.cells import among, is_start, parted, state_shapes, strata_of
from dengue_jax.model.definition import Model
from dengue_jax.model.named_numbers import parameter_axes, parameter_of
from dengue_jax.model.parameters import ParameterInfo
from dengue_jax.model.schedules import Sinusoid
from dengue_jax.model.start import state_numbers
from dengue_jax.model.strata import Axes
from dengue_jax.model.types import ByName, Scalar
from dengue_jax.model.values import with_values
from dengue_jax.statespace.default_priors import scalar_prior, season_of
from dengue_jax.statespace.dynamics import prevalence_of, replacement
from dengue_jax.statespace.effects import USUAL_DISPERSION, effect_priors
from dengue_jax.statespace.priors import Priors, prior_around
from dengue_jax.statespace.request import Choices, Request
from dengue_jax.statespace.streams.emissions import DISPERSION, REPORTING, CountStream
from dengue_jax.statespace.streams.groups import divided_axes
from dengue_jax.statespace.streams.guesses import MOST_REPORTED, mean_count
from dengue_jax.statespace.timeline import Aligned
from dengue_jax.statespace.transition import Layout
from dengue_jax.statespace.usual import Usual
from dengue_jax.units import DAYS_PER_YEAR, days_per

_SWING_SD = 0.1  # Of the first harmonic; the kth has a kth of it.
_FREQUENCY_SPREAD = 0.002
_REPORTING_SPREAD = 0.5
_LEVEL_SPREAD = 0.15


class Defaults(NamedTuple):
    """`model` has its Sinusoids. `ratios` and `levels` are as in a `DriftProblem`."""

    model: Model
    priors: Priors
    ratios: dict[str, dict[str, Scalar]]
    levels: tuple[tuple[str, int | None], ...]


def drift_priors(
    request: Request,
    chosen: Choices,
    data: Aligned,
    layout: Layout,
    usual: Usual,
    start: ByName,
    waves: Mapping[str, int],
) -> Defaults:
    model, name, free = chosen.model, str(chosen.model.transmission), chosen.free
    found = _transmission(request, chosen, layout.axis, usual, name in waves)
    priors = found.priors | effect_priors(
        noisy=DISPERSION in map(parameter_of, free),
        places=len(layout.weights),
        groups=len(layout.usual_cases),
        weekdays=data.periods.weekdays.shape[1],
        covariates=len(data.timeline.lags),
    )
    for each, harmonics in waves.items():
        wave, info = _wave(model, each, harmonics), model.parameter_info()[each]
        means = zip(season_of(model, each).means, np.ravel(wave.mean), strict=True)
        priors |= {} if each == name else {n: prior_around(x, 0.5, info) for n, x in means}
        priors |= _wave_priors(each, np.asarray(wave.frequency))
        model = model.replace({each: wave})

    headroom = HEADROOM * (np.nansum(data.timeline.cases(), 1).max() + 1) / layout.usual_cases.sum()
    steady = parted(usual.state, state_shapes(model))
    numbers = state_numbers(model, tuple(np.asarray(start[n]) for n in model.compartments))
    typical = state_numbers(model, steady)
    shares = _reporting(request, chosen, usual)
    lead: CountStream = chosen.streams[0]  # type: ignore[assignment]
    for each in (x for x in free if parameter_of(x) not in (name, *waves)):
        if each in (request.priors or {}):  # The user's own is held only to its valid range.
            priors[each] = scalar_prior(model, each, numbers, shares.get(each, 1.0))
        elif is_start(model, each) and parameter_of(each) in model.infected:
            # One that the usual course leaves empty may start with only a trace.
            highest = float(typical[each] * headroom + 1e-6 * prevalence_of(model, steady))
            priors[each] = prior_around(numbers[each], 1.0, ParameterInfo(low=0.0, high=highest))
        elif each in model.free_by_default() and not strata_of(model):
            flow = layout.usual_cases.sum() / min(layout.weeks, 1.0) / lead.people / usual.reporting
            priors[each] = _short_of_explosion(model, each, usual, headroom, float(flow))
        elif parameter_of(each) == DISPERSION:
            priors[each] = USUAL_DISPERSION.prior()
        else:
            spread = _REPORTING_SPREAD if each == REPORTING + lead.suffix else 1.0
            priors[each] = scalar_prior(model, each, numbers, shares.get(each, 1.0), spread)
    return found._replace(model=model, priors=priors)


def _reporting(request: Request, chosen: Choices, usual: Usual) -> dict[str, float]:
    """The lead stream's fraction sets the usual course, and that gives the others'."""
    model, shares = chosen.model, {REPORTING + chosen.streams[0].suffix: float(usual.reporting)}
    for stream, measured in list(zip(chosen.streams, usual.measured, strict=True))[1:]:
        if isinstance(stream, CountStream) and not isinstance(request.data, CaseSeries):
            week = (
                days_per("week") / days_per(model.time_unit) if stream.observation.of_flows else 1
            )
            counted = mean_count(request.data, stream, model) * week
            share = counted / max(stream.people * measured.sum(), counted / MOST_REPORTED)
            shares[REPORTING + stream.suffix] = float(share)
    return shares


def _transmission(
    request: Request, chosen: Choices, axis: str | None, usual: Usual, seasonal: bool
) -> Defaults:
    """The unknown levels. Strata that no stream tells apart share one, and keep their ratios."""
    model, name, strata = chosen.model, str(chosen.model.transmission), strata_of(chosen.model)
    info, stem = model.parameter_info()[name], f"{name}.mean" if seasonal else name
    info = dataclasses.replace(info, low=max(info.low, 0.0))
    # Where nothing else can act on growth, a level far from the usual would not suit the counts.
    usually_free = (name, REPORTING, DISPERSION, *model.infected, *model.free_by_default())
    spread = 0.5 if {*map(parameter_of, chosen.free)} - {*usually_free} else _LEVEL_SPREAD
    own: Axes = parameter_axes(model, name) if np.ndim(usual.transmission) else ()
    cells = np.reshape(strata.names(stem, own), strata.shape(own))
    asked = [*(request.priors or {}), *np.ravel(request.free or [])]
    by_name = {*asked} & {*cells.flat, *strata.names(name, own)}
    told_apart = {axis, *(a for stream in chosen.streams for a in divided_axes(model, stream))}
    apart = own if by_name else tuple(each for each in own if each in told_apart)
    found = Defaults(model, {}, {}, ())
    for unknown, index in zip(
        strata.names(stem, apart), np.ndindex(strata.shape(apart)), strict=True
    ):
        at = dict(zip(apart, index, strict=True))
        part = tuple(at.get(each, slice(None)) for each in own)
        values = np.ravel(np.asarray(usual.transmission)[part])
        found.priors[unknown] = prior_around(values.mean(), spread, info)
        if apart != own:
            found.ratios[unknown] = dict(
                zip(np.ravel(cells[part]).tolist(), values / values.mean(), strict=True)
            )
        found = found._replace(levels=(*found.levels, (unknown, at.get(str(axis)))))
    return found


def _wave(model: Model, name: str, harmonics: int) -> Sinusoid:
    wave = getattr(model, name)
    if not isinstance(wave, Sinusoid):
        yearly = days_per(model.time_unit) / DAYS_PER_YEAR
        wave = Sinusoid(wave, frequency=yearly * np.arange(1, harmonics + 1))
    if not np.ndim(wave.mean):
        return wave
    flat = np.zeros((harmonics, *np.shape(wave.mean)))
    return Sinusoid(wave.mean, flat, flat, wave.frequency)


def _wave_priors(name: str, frequency: Float[np.ndarray, " harmonic"]) -> Priors:
    """The drift takes up every other cycle, so the frequencies stay where they are."""
    swing = np.outer(_SWING_SD / np.arange(1, frequency.size + 1), [1, 1])
    return {
        f"{name}.swing": dist.Normal(0 * swing, swing),
        f"{name}.frequency": dist.LogNormal(np.log(frequency), _FREQUENCY_SPREAD + 0 * frequency),
    }


def _short_of_explosion(
    model: Model, name: str, usual: Usual, headroom: float, flow: float
) -> dist.Distribution:
    """The usual prior, but ending where an outbreak at the `headroom` would feed itself so fast as
    to grow e-fold in a period, which the filter cannot follow. `flow` is the usual in that time."""
    (median, spread), info = model.free_by_default()[name], model.parameter_info()[name]
    state = tuple(usual.state)
    high = tuple(usual.state * np.where(among(model, model.infected), headroom, 1.0))
    values = np.asarray(median) * np.exp(spread * np.linspace(-6, 6, 193))
    trials = with_values(jax.device_get(model.at(0.0)), {name: values})
    boost = np.asarray(replacement(trials, high) / replacement(trials, state))
    growth = (boost / boost.flat[0] - 1) * flow / prevalence_of(model, state)
    explosive = values[np.broadcast_to(growth > 1, values.shape)]
    if info.low != 0 or not explosive.size or explosive[0] >= info.high:
        return prior_around(median, spread, info)
    middle = 1 / (1 / median + 1 / explosive[0])
    return prior_around(middle, spread, dataclasses.replace(info, high=explosive[0]))
