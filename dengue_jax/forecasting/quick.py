"""The quick way to forecast: the calibration's model, by Laplace's approximation."""

from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import NamedTuple

import numpy as np
import numpyro.distributions as dist
from jaxtyping import Float, Int
from scipy import special

from dengue_jax.data.series import CaseSeries, population_of
from dengue_jax.errors import ComputationError, InputError, collected_warnings, unknown_name, warn
from dengue_jax.inference.drift import bands
from dengue_jax.inference.drift.ensemble import Ensemble, Indices
from dengue_jax.inference.drift.estimation import Estimate, estimate
from dengue_jax.inference.drift.setup import Setup, drift_problem, setup_of
from dengue_jax.inference.drift.smoother import Course, courses
from dengue_jax.inference.sampling.laplace import weighted_draws
from dengue_jax.model.declarations import population_parameter
from dengue_jax.model.definition import Model, apply_settings
from dengue_jax.model.evaluation import schedules
from dengue_jax.model.named_numbers import parameter_of
from dengue_jax.model.schedules import Schedule
from dengue_jax.model.structure import structure
from dengue_jax.model.types import Numbers, ValueInput
from dengue_jax.models.registry import configure_for
from dengue_jax.statespace.dynamics import infected_people
from dengue_jax.statespace.observation import NEGATIVE_BINOMIAL
from dengue_jax.statespace.priors import prior_around
from dengue_jax.statespace.request import Request
from dengue_jax.statespace.timeline import CannotDrift
from dengue_jax.statespace.transition import decoded
from dengue_jax.statespace.unknowns import DRIFT, estimates

_PARAMETER_DRAWS = 128
_FREE_SPREAD = 0.7
# Tighter than a calibration's, since a forecast loses more by a false effect than it gains.
_COVARIATE_SD = 0.05
_VAGUEST = 4.0  # The variance of a log expected count.


class Quick(NamedTuple):
    model: Model  # At the mode, with the mean of its transmission.
    ensemble: Ensemble
    course: Course
    weights: Float[np.ndarray, " draw"]

    def members(self, count: int, rng: np.random.Generator) -> Int[np.ndarray, " member"]:
        shares = (rng.permutation(count) + 0.5) / count
        return np.searchsorted(np.cumsum(self.weights), shares)

    def past_r0(self, members: Indices) -> Float[np.ndarray, "band period"]:
        some = members[: bands.affordable(self.model, bands.DRAWS)]
        ts = self.ensemble.timeline.edges(self.model.time_unit)[:-1]
        factor, cells = (x[some, : ts.size] for x in (self.course.factor, self.course.cells))
        ys = decoded(self.model, cells)
        return bands.bands_along(self.ensemble.taken(some), ts, factor, ys)["r0"]


class Setting(NamedTuple):
    """A model as it is forecast."""

    model: Model
    y0: dict[str, Numbers]
    free: tuple[str, ...] = ()
    doubts: Sequence[str] = ()  # Kept, so that each forecast which shares the setting raises them.
    lags: Mapping[str, int] = MappingProxyType({})
    completeness: Sequence[float] = ()


def configured(
    series: CaseSeries,
    model: Model,
    fixed: Mapping[str, ValueInput | Schedule] | None,
    y0: Mapping[str, ValueInput] | None,
) -> Setting:
    """In the series' population, and otherwise as it is given."""
    with collected_warnings() as doubts:
        model, start = configure_for(population_of(series), model, fixed, y0, series.starts[0])
    return Setting(
        model, {name: np.asarray(x).tolist() for name, x in start.items()}, doubts=doubts
    )


def setting_for(
    series: CaseSeries,
    model: Model,
    fixed: Mapping[str, ValueInput | Schedule] | None = None,
    y0: Mapping[str, ValueInput] | None = None,
    free: Sequence[str] = (),
) -> Setting:
    """In the series' population, with constant transmission."""
    name, model = model.transmission, model.with_start(series.starts[0])
    if name is None or not infected_people(model) or not structure(model).reported:
        raise InputError(
            f"{type(model).__name__} cannot be forecast. It must declare `transmission` and "
            "`infected`, and mark a flow with infection=True or list it in `reported`."
        )
    off = {each: 0.0 for each in _defaults_to_drop(model) if each not in free}
    setting = configured(series, model.replace(off), fixed, y0)
    for each in free:
        _check_free(setting.model, each)
    level = np.asarray(getattr(setting.model.at(0.0), name))
    return setting._replace(model=setting.model.replace({name: level}), free=tuple(free))


def quick_estimate(
    series: CaseSeries,
    setting: Setting,
    priors: Mapping[str, dist.Distribution] | None = None,
) -> tuple[Setup, Estimate]:
    for doubt in setting.doubts:
        warn(doubt)
    model, infos = setting.model, setting.model.parameter_info()
    around = {n: prior_around(getattr(model, n), _FREE_SPREAD, infos[n]) for n in setting.free}
    if setting.lags:
        around[f"{DRIFT}covariates"] = dist.Normal(
            *np.outer([0, _COVARIATE_SD], [1] * len(setting.lags))
        )
    held = set(map(parameter_of, setting.y0))
    request = Request(
        series,
        model,
        NEGATIVE_BINOMIAL,
        free=[
            str(model.transmission),
            *setting.free,
            *(n for n in model.infected if n not in held),
        ],
        y0=setting.y0,
        observe=structure(model).reported,
        priors=around | dict(priors or {}),
        covariates=setting.lags,
        completeness=setting.completeness,
    )
    try:
        setup = setup_of(request)
    except CannotDrift as reason:
        raise InputError(f"{type(model).__name__} cannot be forecast, because {reason}.") from None
    return setup, estimate(drift_problem(setup))


@np.errstate(all="ignore")  # A draw that breaks down weighs nothing.
def quick_fit(
    series: CaseSeries,
    setting: Setting,
    rng: np.random.Generator,
    priors: Mapping[str, dist.Distribution] | None = None,
) -> Quick:
    model, (setup, (target, converged, _)) = setting.model, quick_estimate(series, setting, priors)
    if not converged:
        warn(
            f"The fit to {series.name!r} up to {series.starts[-1]} was still improving when it "
            "stopped. Check the forecast with a backtest."
        )
    xs, log_weights = weighted_draws(target, _PARAMETER_DRAWS, rng)
    problem, points, every = target.problem, target.points(xs), np.arange(_PARAMETER_DRAWS)
    course = courses(
        problem, points, target.steps, int(rng.integers(2**31)), setup.data.slots, every
    )
    # Zeros bound the rate from above only. A draw that explains them by a very vague belief escapes
    # the penalty for the outbreaks that it would have caused, so it is left out.
    vagueness = course.variance_ahead[:, -1]
    log_weights[vagueness > max(_VAGUEST, 2 * np.nanmedian(vagueness))] = -np.inf
    if np.isfinite(log_weights).mean() < 0.25:
        raise ComputationError(
            f"{type(model).__name__} breaks down for most plausible values of its parameters. "
            "Free fewer of them, or choose another model."
        )
    # Capped, so that a quarter of the draws share the top weight and no few can decide.
    weights = special.softmax(np.minimum(log_weights, np.sort(log_weights)[-len(points) // 4]))
    mode = estimates(target.mode, problem)
    central = apply_settings(model, {name: mode[name] for name in setting.free})[0]
    values = estimates(points, problem)
    ensemble = Ensemble.of(problem, setup.data.observed, target.steps, values, course)
    return Quick(central, ensemble, course, weights)


def _check_free(model: Model, name: str) -> None:
    infos = model.parameter_info()
    if name not in (others := [n for n in infos if n != model.transmission]):
        raise unknown_name("parameter to estimate", name, others)
    value = getattr(model, name)
    if name in schedules(model) or np.ndim(value) or not 0 < value < infos[name].high:
        raise InputError(
            f"To be estimated, {name} must be one number above 0 and below {infos[name].high:g}, "
            "which centres its prior. Set it to such a value."
        )


def _defaults_to_drop(model: Model) -> list[str]:
    """Those of `off_in_forecasts` that are at their default, allowing for the population."""
    if not model.off_in_forecasts:
        return []
    usual = type(model)()
    if size := population_parameter(model):
        usual = usual.with_population(float(getattr(model.at(0.0), size)))
    ours, theirs = model.parameters(), usual.parameters()
    names = ours.keys() & theirs.keys() & set(model.off_in_forecasts)
    return [name for name in names if np.isclose(ours[name], theirs[name], rtol=1e-9, atol=0)]
