"""A backtest's work: every method at every origin, as tasks that are independent."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from dengue_jax.data.populations import assuming_population
from dengue_jax.data.series import CaseSeries
from dengue_jax.errors import ComputationError, warn
from dengue_jax.forecasting import baselines
from dengue_jax.forecasting.baselines import Method
from dengue_jax.forecasting.extrapolation import REFIT_WEEKS, extrapolations
from dengue_jax.forecasting.hub import LEVELS, OURS, quantiles_of
from dengue_jax.forecasting.panel import Panel
from dengue_jax.forecasting.recipe import Recipe, forecast_panel
from dengue_jax.forecasting.scores import score
from dengue_jax.inference.many import warn_of_places
from dengue_jax.limits import check_paths, check_scores
from dengue_jax.model.definition import Model
from dengue_jax.parallel.jobs import Job
from dengue_jax.parallel.store import Block
from dengue_jax.storage.results import Provenance

PARTS = ("model_alone", "regression_alone")
_FAULT, _DOUBTS = "fault", "doubts"

_Quantiles = Float[np.ndarray, "origin place horizon level"]


class Task(NamedTuple):
    method: str
    rows: Sequence[int]  # Of the origins.


class Trial(NamedTuple):
    panel: Panel
    recipe: Recipe
    origins: Int[np.ndarray, " origin"]
    ahead: Int[np.ndarray, " horizon"]
    baselines: Sequence[str]
    many: bool  # If not, an origin at which the model fails is an error.

    def provenance(self, model: Model, sha256: str, every: int) -> Provenance:
        start = str(self.panel.calendar.starts[self.origins[0]])
        options: dict[str, object] = {"start": start, "every": every}
        options |= {"horizons": self.ahead.tolist(), "baselines": self.baselines}
        options |= {"borrow": self.recipe.borrow} if self.many else {}
        return self.recipe.provenance("backtest", model, sha256, **options)

    def run(self, job: Job) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The forecasts and their scores."""
        origins, places = len(self.origins), len(self.panel.places)
        size = check_paths(self.recipe.draws, self.ahead[-1], places)
        check_scores(origins, len(self.ahead), places, 1 + len(self.baselines))
        found = {name: self._blank(len(self.origins)) for name in (OURS, *self.baselines)}
        tasks, faults, doubts = self._tasks(), dict[str, str](), dict[str, str]()
        for task, done in zip(tasks, job.map("Backtesting", self._do, tasks, size), strict=True):
            if done.error:
                date = self.panel.calendar.starts[self.origins[task.rows[0]]]
                raise type(done.error)(f"At the origin {date}: {done.error}")
            for name in found.keys() & done.arrays.keys():
                found[name][task.rows] = done.arrays[name]
            if _FAULT in done.arrays:
                faults.setdefault(task.method, done.arrays[_FAULT].item())
            doubts |= dict(done.arrays.get(_DOUBTS, np.empty(0)).tolist())
            for doubt in done.warnings:
                warn(doubt)
        warn_of_places("Places with a doubt at some origin", doubts)
        ours = np.isfinite(found[OURS][:, :, 0, 0])
        for name, fault in faults.items():
            missed = np.sum(ours & np.isnan(found[name][:, :, 0, 0]))
            warn(
                f"The baseline {name} made no forecast at {missed} of {ours.sum()} origins "
                f"(first on {fault}). It is compared on the others."
            )
        if not ours.any():
            raise ComputationError("No place could be forecast at any origin. Start later.")
        tables = [self._tables(name, quantiles) for name, quantiles in found.items()]
        forecasts, scores = (pd.concat(x, ignore_index=True) for x in zip(*tables, strict=True))
        return forecasts, scores

    def _tasks(self) -> list[Task]:
        """In order of time, so that methods which hold the interpreter run beside ours."""
        weeks, tasks, rows = self.panel.calendar.edges("week")[self.origins + 1], [], list[int]()
        for row, week in enumerate(weeks):
            tasks.append(Task(OURS, [row]))
            if not rows or week >= weeks[rows[0]] + REFIT_WEEKS:
                rows = []
                tasks += [Task(name, rows) for name in self.baselines if name not in PARTS]
            rows.append(row)
        return tasks

    def _blank(self, origins: int) -> _Quantiles:
        return np.full((origins, len(self.panel.places), len(self.ahead), len(LEVELS)), np.nan)

    def _known(self, row: int) -> Panel:
        panel = self.panel.head(self.origins[row] + 1)
        return panel.usable()[0] if self.many else panel

    def _do(self, task: Task) -> Block:
        return self._ours(task.rows[0]) if task.method == OURS else self._baseline(task)

    def _ours(self, row: int) -> Block:
        found, panel = {name: self._blank(1) for name in (OURS, *PARTS)}, self._known(row)
        # The origins already take every core.
        job, horizon, places = Job(threads=False), int(self.ahead[-1]), {}
        if panel.places:
            places = forecast_panel(panel, self.recipe, horizon, job, paths_only=True)
        doubts = []
        for column, name in enumerate(self.panel.places):
            if (place := places.get(name)) is None:
                continue
            error, warnings = place.modelled.error, place.modelled.warnings
            if self.many:
                doubts += [(name, str(doubt)) for doubt in (*warnings, error) if doubt]
            elif error and (place.paths is None or isinstance(error, ComputationError)):
                raise error
            else:
                for doubt in warnings:
                    warn(doubt)
            regressed = None if place.regressed is None else place.regressed.round()
            each = place.paths, place.modelled.arrays.get("paths"), regressed
            for quantiles, paths in zip(found.values(), each, strict=True):
                if paths is not None:
                    quantiles[0, column] = quantiles_of(paths)[self.ahead - 1]
        return {**found, _DOUBTS: np.array(doubts, str)}

    def _baseline(self, task: Task) -> Block:
        found, faults = self._blank(len(task.rows)), Block()
        known = [self._known(row).places for row in task.rows]
        for column, name in enumerate(self.panel.places):
            histories = {i: places[name] for i, places in enumerate(known) if name in places}
            method = functools.cache(functools.partial(self._method, task.method, name))
            for i, history in histories.items():
                try:
                    quantiles = method(next(iter(histories.values())))(history, self.ahead)
                    if not np.isfinite(quantiles).all():
                        raise ComputationError("its quantiles are not finite")
                    found[i, column] = quantiles
                except ComputationError as error:
                    faults.setdefault(
                        _FAULT, np.array(f"{history.starts[-1]}: {error}".rstrip("."))
                    )
        return {task.method: found, **faults}

    def _method(self, method: str, place: str, first: CaseSeries) -> Method:
        if method != "extrapolation":
            return getattr(baselines, method)
        length = len(self.panel.places[place]) + int(self.ahead[-1])
        return extrapolations(assuming_population(first), length, self.recipe)

    def _tables(self, method: str, quantiles: _Quantiles) -> tuple[pd.DataFrame, pd.DataFrame]:
        place, origin, horizon = np.nonzero(np.isfinite(quantiles[..., 0]).swapaxes(0, 1))
        values, ahead = quantiles[origin, place, horizon].round(3), self.ahead[horizon]
        dates = self.panel.calendar.extended(int(self.ahead[-1])).starts.astype(str)
        rows = pd.DataFrame(
            {
                "location": np.array(list(self.panel.places), object)[place],
                "model_id": method,
                "origin_date": dates[self.origins[origin]],
                "horizon": ahead,
                "target_date": dates[self.origins[origin] + ahead],
            }
        )
        forecasts = rows.loc[rows.index.repeat(len(LEVELS))].assign(
            output_type="quantile", output_type_id=np.tile(LEVELS, len(rows)), value=values.ravel()
        )
        counts = np.pad(self.panel.counts(), [(0, self.ahead[-1]), (0, 0)], constant_values=np.nan)
        observed = counts[self.origins[origin] + ahead, place]
        known = np.isfinite(observed)
        scores = score(values[known], observed[known])
        return forecasts, rows[known].assign(observed=observed[known], **scores)
