"""Forecasts of one place or many from an origin: the model's, the regression's, and the blend."""

import dataclasses
import json
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import numpyro.distributions as dist
from jax.typing import ArrayLike

from dengue_jax.core.model import Model, schedules
from dengue_jax.core.values import check_count
from dengue_jax.data.populations import assuming_population
from dengue_jax.data.series import CaseSeries, population_of
from dengue_jax.errors import InputError
from dengue_jax.forecasting import inputs
from dengue_jax.forecasting.blending import Paths, blended, regression_counts
from dengue_jax.forecasting.drifting import Outlook, future_of, outlook
from dengue_jax.forecasting.features import Record
from dengue_jax.forecasting.panel import Panel
from dengue_jax.forecasting.quick import Quick, Setting, quick_estimate, quick_fit, setting_for
from dengue_jax.forecasting.regression import regress
from dengue_jax.inference.drift import bands
from dengue_jax.inference.drift.counts import SHORTFALL_DOUBT
from dengue_jax.inference.drift.pooling import borrowed_priors, finding_of
from dengue_jax.inference.drift.setup import period_weeks
from dengue_jax.models.registry import configure_for
from dengue_jax.parallel.jobs import Done, Job
from dengue_jax.parallel.store import Block

Priors = Mapping[str, dist.Distribution]
_AMPLE = 25  # Cases in the median period.


@dataclasses.dataclass(frozen=True)
class Recipe:
    """The checked options of `forecast`, which documents them."""

    model: Model
    fixed: Mapping[str, ArrayLike]
    y0: Mapping[str, float]
    free: Sequence[str]
    covariates: Mapping[str, int]
    draws: int
    seed: int
    completeness: Sequence[float] = ()
    blend: bool | None = None  # None leaves it to the counts.
    borrow: bool = False

    def options(self) -> dict[str, object]:
        """For the provenance."""
        names = ("covariates", "free", "y0", "draws", "completeness", "blend")
        return {name: getattr(self, name) for name in names}

    def blends(self, panel: Panel) -> bool:
        """A lone series of ample counts is forecast better by the model than by the blend."""
        if self.blend is None:
            return len(panel.places) > 1 or bool(np.nanmedian(panel.counts()) < _AMPLE)
        return self.blend

    def setting(self, series: CaseSeries) -> Setting:
        inputs.check_lags(self.covariates, series)
        setting = setting_for(series, self.model, self.fixed, self.y0, self.free)
        return setting._replace(lags=self.covariates, completeness=self.completeness)

    def fitted(self, series: CaseSeries, priors: Priors) -> tuple[Quick, np.random.Generator]:
        rng = np.random.default_rng(self.seed)
        return quick_fit(series, self.setting(series), rng, priors), rng

    def outlook(self, series: CaseSeries, horizon: int, priors: Priors) -> Outlook:
        """After the series' last period, whether or not that has a count."""
        quick, rng = self.fitted(series, priors)
        members = quick.members(self.draws, rng)
        ensemble = quick.history.ensemble.taken(members)
        past = quick.history.bands(members[: bands.DRAWS])["r0"]
        found = outlook(
            quick.model, ensemble, past, len(series) - len(ensemble.series) + horizon, rng
        )
        return found._replace(paths=found.paths[:, -horizon:])

    def paths(self, series: CaseSeries, horizon: int, priors: Priors) -> Paths:
        """Those of the `outlook`, without the cost of its r0."""
        quick, rng = self.fitted(series, priors)
        ensemble = quick.history.ensemble.taken(quick.members(self.draws, rng))
        gap = len(series) - len(ensemble.series)
        return future_of(ensemble, gap + horizon, rng).counts[:, gap:].astype(float)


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
    panel: Panel, recipe: Recipe, horizon: int, job: Job | None = None
) -> dict[str, Place]:
    """Only a `job` brings r0 and the estimates too."""
    names, work = list(panel.places), job or Job(threads=False)

    def prepared(name: str) -> CaseSeries:
        inputs.check_history(series := assuming_population(panel.places[name]))
        if len(names) > 1 and not np.nansum(series.cases):
            raise InputError("Every count is zero, so there is nothing for the model to follow.")
        return series

    def finding(name: str) -> Block:
        series = prepared(name)
        return dict(finding_of(quick_estimate(series, recipe.setting(series)).target))

    lenders = names if recipe.borrow and len(names) > 1 else []
    found = work.map("Learning from each place", finding, lenders)
    priors = borrowed_priors({n: done.arrays for n, done in zip(lenders, found, strict=True)})

    def modelled(name: str) -> Block:
        if job is None:
            return {"paths": recipe.paths(prepared(name), horizon, priors.get(name, {}))}
        made = recipe.outlook(prepared(name), horizon, priors.get(name, {}))
        return {
            "paths": made.paths,
            "r0": made.r0,
            "estimates": np.array(json.dumps(made.estimates)),
        }

    each = work.map("Forecasting each place", modelled, names)
    return dict(zip(names, map(Place, each, regressed(panel, recipe, horizon)), strict=True))


def regressed(panel: Panel, recipe: Recipe, horizon: int) -> Sequence[Paths | None]:
    if not recipe.blends(panel):
        return [None] * len(panel.places)
    counts, shares = panel.counts(), np.array(recipe.completeness)
    doubts = np.zeros(counts.shape[1])
    for period, share in enumerate(shares, len(counts) - len(shares)):
        # What is still to come is put at the rate of these reports, or of the period before if few.
        rate = (counts[period] + 1) / (share + 1 / (np.nan_to_num(counts[period - 1]) + 0.5))
        unsure = np.hypot(
            SHORTFALL_DOUBT * np.log(share), ((1 - share) / (counts[period] + 2)) ** 0.5
        )
        counts[period], doubts = counts[period] + (1 - share) * rate, np.nan_to_num(unsure)
    record = Record(counts, period_weeks(panel.calendar))
    logs = regress(record, horizon, np.random.default_rng([recipe.seed, 1]))
    return [
        regression_counts(x, recipe.draws, doubt) for x, doubt in zip(logs, doubts, strict=True)
    ]


def recipe_of(
    series: CaseSeries,
    model: Model,
    covariates: Mapping[str, int] | None,
    free: Sequence[str] | None,
    fixed: Mapping[str, ArrayLike] | None,
    y0: Mapping[str, ArrayLike] | None,
    draws: int,
    seed: int,
    completeness: Sequence[float] | float | None,
    blend: bool | None,
    borrow: bool | None = False,
) -> Recipe:
    """Checked on one series, so that a fault in the options is not blamed on every place."""
    people = population_of(assuming_population(series))
    configured, start = configure_for(people, model, fixed, y0, series.starts[0])
    blend = may_blend(blend, series, configured, bool(covariates))
    return Recipe(
        model=model,
        fixed=dict(fixed or {}),
        y0={name: float(value) for name, value in start.items()},
        free=inputs.as_names(free),
        covariates=inputs.check_lags(covariates, series),
        draws=inputs.check_draws(draws),
        seed=check_count("seed", seed, 0),
        completeness=inputs.check_completeness(completeness, series),
        blend=blend,
        # Beside the regression, which is pooled too, borrowed priors add only time.
        borrow=blend is False if borrow is None else bool(borrow),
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
