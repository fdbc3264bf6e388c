"""What draws of the unknowns say of the past, and the state that they leave for the future."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from dengue_jax.data.series import CaseSeries
from dengue_jax.inference.drift.bands import bands_along
from dengue_jax.inference.drift.futures import Ensemble, Latest, decoded
from dengue_jax.inference.drift.smoother import Course, courses
from dengue_jax.inference.drift.target import Normal
from dengue_jax.inference.problem import estimates
from dengue_jax.inference.shapes import Points


class History(NamedTuple):
    ensemble: Ensemble
    course: Course
    ts: Float[np.ndarray, " period"]  # Each period's first day.

    def compartments(
        self, chosen: Int[np.ndarray, " draw"]
    ) -> Float[np.ndarray, "draw period compartment"]:
        later = decoded(self.ensemble.model, self.course.states[chosen, :-1])
        return np.concatenate([self.course.first[chosen, None], later], axis=1)

    def bands(
        self, chosen: Int[np.ndarray, " draw"]
    ) -> dict[str, Float[np.ndarray, "band period"]]:
        factor, ys = self.course.factor[chosen], self.compartments(chosen)
        return bands_along(self.ensemble.taken(chosen), self.ts, factor, ys)


def up_to_last_count(series: CaseSeries) -> CaseSeries:
    return series.head(int(np.flatnonzero(series.observed)[-1]) + 1)


def history_of(
    target: Normal, points: Points, series: CaseSeries, lags: Mapping[str, int], seed: int
) -> History:
    problem = target.problem
    values, course = estimates(points, problem), courses(problem, points, target.steps, seed)
    usual, last = jax.device_get((problem.usual, course.last))
    latest = Latest(
        mean=last.mean,
        covariance=last.covariance,
        unrest=last.unrest,
        scale=last.scale,
        prevalence=np.full(len(points), problem.prevalence(values)),
        share=np.full(len(points), problem.share(values)),
        headroom=np.full(len(points), usual.headroom),
        level=values[problem.level] / usual.transmission,
    )
    counted, past = problem.observation.names, up_to_last_count(series)
    ensemble = Ensemble(problem.model, past, counted, target.steps, lags, values, latest)
    return History(ensemble, course, series.edges(problem.model.time_unit)[:-1])
