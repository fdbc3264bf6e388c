"""The counts that are fitted and sampled, and their unknowns written by hand for the peers."""

import dataclasses
import math
from collections.abc import Mapping
from typing import NamedTuple

import casadi as ca
import numpy as np
from numpyro.distributions import Distribution, LogNormal, Normal

import dengue_jax as dj
from benchmarks.workloads import Workload, counting_infections


class Study(NamedTuple):
    series: dj.CaseSeries
    model: dj.Model
    options: dict[str, object]  # For dj.fit or dj.calibrate.
    work: Workload  # For the peers, over the span of the series.
    cumulative: bool = False  # The counts are of the rise in what `work` observes.


def to_fit(work: Workload) -> Study:
    """Jakarta for `ignorance`. For the daily models, a synthetic year made by the model itself."""
    if work.name == "ignorance":
        series = dj.read_cases()
        over_it = dataclasses.replace(work, horizon=series.cases.size)
        return Study(series, dj.models.Ignorance(), {}, over_it)
    days = np.datetime64("2001-01-01") + np.arange(work.horizon + 1)
    cases = np.random.default_rng(0).poisson(work.reference[:-1]).astype(float)
    population = float(work.model.parameters()["N"])
    series = dj.CaseSeries(days[:-1], days[1:], cases, "daily", population, "synthetic")
    free = [work.model.transmission, next(iter(work.parameters)), work.observed]
    y0 = {name: value for name, value in work.start.items() if name != work.observed}
    return Study(series, work.model, {"free": free, "observe": work.observed, "y0": y0}, work)


def to_sample(work: Workload) -> Study:
    """One year cannot place three free cycles and a reporting fraction, so the daily models get one
    cycle, and the likelihood that made their counts."""
    if work.name == "ignorance":
        study = to_fit(work)
        return study._replace(work=counting_infections(study.work), cumulative=True)
    study = to_fit(dataclasses.replace(work, wave=(work.wave[0], *work.wave[1::3])))
    return study._replace(options=study.options | {"reporting": 1.0, "likelihood": "poisson"})


def unknowns(study: Study, priors: Mapping[str, Distribution]) -> ca.Function:
    """point -> (the workload's inputs, the reporting fraction and the dispersion).

    A point is as dengue-jax has it: the unknowns in the order of their names, each on the scale on
    which its prior is Normal(0, 1). Every point is therefore within the priors' bounds.
    """
    symbols = {name: ca.SX.sym(name, math.prod(priors[name].shape())) for name in sorted(priors)}
    values = {name: _bounded(priors[name], symbol) for name, symbol in symbols.items()}
    work, rate = study.work, str(study.model.transmission)
    mean, swing, frequency = (values[f"{rate}.{part}"] for part in ("mean", "swing", "frequency"))
    room = mean * (1 - mean * (1 / study.model.parameter_info()[rate].high))
    swing *= room / ca.sqrt(1 + work.harmonics * ca.sumsqr(swing))
    even, odd, seen = swing[::2], swing[1::2], np.flatnonzero(study.series.observed)
    angle = math.pi * float(seen[0] + seen[-1] + 1) * frequency
    cos, sin = ca.cos(angle), ca.sin(angle)
    rest = zip([*work.parameters, *work.varied_start], work.inputs[-4:], strict=True)
    inputs = ca.vertcat(
        *(mean, even * cos - odd * sin, even * sin + odd * cos, frequency),
        *(values.get(name, held) for name, held in rest),
    )
    counting = ca.vertcat(*(values.get(name, ca.SX(1)) for name in ("reporting", "dispersion")))
    return ca.Function("unknowns", [ca.vertcat(*symbols.values())], [inputs, counting])


def _bounded(prior: Distribution, standard: ca.SX) -> ca.SX:
    loc, scale = (np.broadcast_to(x, prior.shape()).ravel() for x in (prior.loc, prior.scale))
    normal = ca.DM(loc) + ca.DM(scale) * standard
    if isinstance(prior, Normal | LogNormal):
        return normal if isinstance(prior, Normal) else ca.exp(normal)
    return float(prior.low) + float(prior.high - prior.low) / (1 + ca.exp(-normal))
