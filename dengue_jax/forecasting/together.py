"""Forecasts of one place or many from an origin: the model's, the regression's, and the blend."""

import dataclasses
import json
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import numpyro.distributions as dist
from jaxtyping import Float, Int

from dengue_jax.data.populations import assuming_population
from dengue_jax.data.series import CaseSeries, population_of
from dengue_jax.errors import InputError, warn
from dengue_jax.forecasting import inputs
from dengue_jax.forecasting.blending import blended, regression_counts
from dengue_jax.forecasting.drifting import Outlook, future_of, outlook
from dengue_jax.forecasting.features import Record
from dengue_jax.forecasting.panel import Panel
from dengue_jax.forecasting.quick import (
    Quick,
    Setting,
    configured,
    quick_estimate,
    quick_fit,
    setting_for,
)
from dengue_jax.forecasting.regression import regress
from dengue_jax.inference.drift import bands
from dengue_jax.inference.drift.counts import SHORTFALL_DOUBT
from dengue_jax.inference.drift.pooling import borrowed_priors, finding_of
from dengue_jax.inference.drift.setup import period_weeks
from dengue_jax.inference.shapes import Paths
from dengue_jax.model.definition import Model
from dengue_jax.model.evaluation import schedules
from dengue_jax.model.schedules import Schedule
from dengue_jax.model.types import ValueInput
from dengue_jax.model.values import check_count
from dengue_jax.models.registry import describe_model
from dengue_jax.parallel.identity import job_identity
from dengue_jax.parallel.jobs import Done, Job
from dengue_jax.parallel.store import Block
from dengue_jax.progress import Progress
from dengue_jax.storage.files import PathLike
from dengue_jax.storage.results import Provenance

Priors = Mapping[str, dist.Distribution]
_Place = tuple[float, np.datetime64]  # All that a `Setting` takes from a series.
_AMPLE = 25  # Cases in the median period.


@dataclasses.dataclass(frozen=True)
class Recipe:
    """The checked options of `forecast`, which documents them."""

    model: Model
    fixed: Mapping[str, ValueInput | Schedule]
    y0: Mapping[str, float]
    free: Sequence[str]
    covariates: Mapping[str, int]
    draws: int
    seed: int
    completeness: Sequence[float] = ()
    blend: bool | None = None  # None leaves it to the counts.
    borrow: bool = False
    # A place's is needed to borrow, to fit and to report, and at each origin of a backtest.
    settings: dict[_Place, Setting] = dataclasses.field(default_factory=dict)

    def provenance(self, kind: str, model: Model, sha256: str, **more: object) -> Provenance:
        names = ("covariates", "free", "y0", "draws", "completeness", "blend")
        options = {name: getattr(self, name) for name in names} | more
        return Provenance(kind, describe_model(model), options, self.seed, sha256)

    def job(self, about: Provenance, progress: Progress, resume: PathLike | None) -> Job:
        asked = about.options | {"fixed": self.fixed, "seed": self.seed}
        return Job(progress, resume, lambda: job_identity(self.model, asked, about.data_sha256))

    def blends(self, panel: Panel) -> bool:
        """A lone series of ample counts is forecast better by the model than by the blend."""
        if self.blend is None:
            return len(panel.places) > 1 or bool(np.nanmedian(panel.counts()) < _AMPLE)
        return self.blend

    def setting(self, series: CaseSeries) -> Setting:
        inputs.check_lags(self.covariates, series)
        if (place := _place(series)) not in self.settings:
            self.settings[place] = setting_for(series, self.model, self.fixed, self.y0, self.free)
        return self.settings[place]._replace(lags=self.covariates, completeness=self.completeness)

    def outlook(self, series: CaseSeries, horizon: int, priors: Priors) -> Outlook:
        """After the series' last period, whether or not that has a count."""
        quick, members, ahead, rng = self._fitted(series, horizon, priors)
        past = quick.history.bands(members[: bands.DRAWS])["r0"]
        found = outlook(quick.model, quick.history.ensemble.taken(members), past, ahead, rng)
        return found._replace(paths=found.paths[:, -horizon:])

    def paths(self, series: CaseSeries, horizon: int, priors: Priors) -> Paths:
        """Those of the `outlook`, without the cost of its r0."""
        quick, members, ahead, rng = self._fitted(series, horizon, priors)
        future = future_of(quick.history.ensemble.taken(members), ahead, rng)
        return future.counts[:, -horizon:].astype(float)

    def _fitted(
        self, series: CaseSeries, horizon: int, priors: Priors
    ) -> tuple[Quick, Int[np.ndarray, " draw"], int, np.random.Generator]:
        """The fit, its draw for each path, and the periods from the last count to the horizon."""
        rng = np.random.default_rng(self.seed)
        quick = quick_fit(series, self.setting(series), rng, priors)
        ahead = len(series) - len(quick.history.ensemble.series) + horizon
        return quick, quick.members(self.draws, rng), ahead, rng


def _place(series: CaseSeries) -> _Place:
    return population_of(series), series.starts[0]


class Place(NamedTuple):
    modelled: Done
    regressed: Paths | None  # In order in each period.

    @property
    def paths(self) -> Paths | None:
        own = self.modelled.arrays.get("paths")
        if self.regressed is None:
            return own
        return np.round(self.regressed) if own is None else blended(own, self.regressed)


def forecast_panel(
    panel: Panel, recipe: Recipe, horizon: int, job: Job, *, paths_only: bool = False
) -> dict[str, Place]:
    """Each place's paths, and unless `paths_only`, its r0 and estimates."""
    names = list(panel.places)

    def prepared(name: str) -> CaseSeries:
        inputs.check_history(series := assuming_population(panel.places[name]))
        if len(names) > 1 and not np.nansum(series.cases):
            raise InputError("Every count is zero, so there is nothing for the model to follow.")
        return series

    def finding(name: str) -> Block:
        series = prepared(name)
        return dict(finding_of(quick_estimate(series, recipe.setting(series)).target))

    lenders = names if recipe.borrow and len(names) > 1 else []
    found = job.map("Learning from each place", finding, lenders)
    priors = borrowed_priors({n: done.arrays for n, done in zip(lenders, found, strict=True)})

    def modelled(name: str) -> Block:
        if paths_only:
            return {"paths": recipe.paths(prepared(name), horizon, priors.get(name, {}))}
        made = recipe.outlook(prepared(name), horizon, priors.get(name, {}))
        return {
            "paths": made.paths,
            "r0": made.r0,
            "estimates": np.array(json.dumps(made.estimates)),
        }

    each = job.map("Forecasting each place", modelled, names)
    return dict(zip(names, map(Place, each, regressed(panel, recipe, horizon)), strict=True))


def regressed(panel: Panel, recipe: Recipe, horizon: int) -> Sequence[Paths | None]:
    if not recipe.blends(panel):
        return [None] * len(panel.places)
    counts, doubts = _completed(panel.counts(), recipe.completeness)
    record = Record(counts, period_weeks(panel.calendar))
    logs = regress(record, horizon, np.random.default_rng([recipe.seed, 1]))
    return [
        regression_counts(x, recipe.draws, doubt) for x, doubt in zip(logs, doubts, strict=True)
    ]


def _completed(
    reported: Float[np.ndarray, "period place"], shares: Sequence[float]
) -> tuple[Float[np.ndarray, "period place"], Float[np.ndarray, " place"]]:
    """The counts once all reports are in, and the standard deviation of the last one's log."""
    counts, doubts = reported.copy(), np.zeros(reported.shape[1])
    for period, share in enumerate(shares, len(counts) - len(shares)):
        # What is still to come is put at the rate of these reports, or of the period before if few.
        rate = (counts[period] + 1) / (share + 1 / (np.nan_to_num(counts[period - 1]) + 0.5))
        unsure = np.hypot(
            SHORTFALL_DOUBT * np.log(share), ((1 - share) / (counts[period] + 2)) ** 0.5
        )
        counts[period], doubts = counts[period] + (1 - share) * rate, np.nan_to_num(unsure)
    return counts, doubts


def recipe_of(
    series: CaseSeries,
    model: Model,
    covariates: Mapping[str, int] | None,
    free: Sequence[str] | None,
    fixed: Mapping[str, ValueInput | Schedule] | None,
    y0: Mapping[str, ValueInput] | None,
    draws: int,
    seed: int,
    completeness: Sequence[float] | float | None,
    blend: bool | None,
    borrow: bool | None = False,
    drifts: bool = True,
) -> Recipe:
    """Checked on one series, so that a fault in the options is not blamed on every place."""
    series, free = assuming_population(series), inputs.as_names(free)
    if drifts:
        setting = setting_for(series, model, fixed, y0, free)
    else:
        setting = configured(series, model, fixed, y0)
    for doubt in setting.doubts:
        warn(doubt)
    blend = may_blend(blend if drifts else False, series, setting.model, bool(covariates))
    return Recipe(
        model=model,
        fixed=dict(fixed or {}),
        y0=setting.y0,
        free=free,
        covariates=inputs.check_lags(covariates, series),
        draws=inputs.check_draws(draws),
        seed=check_count("seed", seed, 0),
        completeness=inputs.check_completeness(completeness, series),
        blend=blend,
        # Beside the regression, which is pooled too, borrowed priors add only time.
        borrow=blend is False if borrow is None else bool(borrow),
        settings={_place(series): setting} if drifts else {},
    )


def may_blend(
    wanted: bool | None, series: CaseSeries, model: Model, covariates: bool
) -> bool | None:
    """By default not if the model is told something that the regression is not."""
    daily = series.frequency == "daily"
    if wanted and daily:
        raise InputError("The regression knows no weekdays. Give --frequency weekly to blend.")
    if wanted is not None:
        return bool(wanted)
    scheduled = any(name != model.transmission for name in schedules(model))
    return False if daily or covariates or scheduled else None
