"""What to doubt about a fit or a posterior, in plain words."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Float

from dengue_jax.analysis.thresholds.reproduction import r0
from dengue_jax.data import CaseSeries
from dengue_jax.errors import ComputationError, InputError
from dengue_jax.inference.defaults import has_r0
from dengue_jax.inference.pointwise import differences
from dengue_jax.inference.problem import Problem, Unknowns
from dengue_jax.inference.shapes import Curve, Paths, Points, Position
from dengue_jax.model.declarations import population_parameter
from dengue_jax.model.definition import Model
from dengue_jax.model.schedules import Sinusoid
from dengue_jax.model.values import with_values
from dengue_jax.units import days_per

# An unknown that keeps this share of its prior's spread owes its value mostly to the prior.
_UNINFORMED = 0.6
_Unknowns = TypeVar("_Unknowns", bound=Unknowns)


class Agreement(NamedTuple):
    """How a curve compares with the data: figures for a summary, and notes of two kinds."""

    figures: dict[str, object]
    misfit: list[str]
    correlated: list[str]


def agreement(problem: Problem, cases: Curve, fitted: Curve, residuals: Curve) -> Agreement:
    score, (correlation, correlated) = r_squared(cases, fitted), residual_notes(residuals)
    figures = {"r_squared": score, "observed": problem.observation.text}
    return Agreement(
        figures | {"residual_autocorrelation": correlation}, fit_notes(score), correlated
    )


def r_squared(cases: Curve, fitted: Curve) -> float:
    return float(1 - np.nanmean((cases - fitted) ** 2) / np.nanvar(cases))


def autocorrelation(residuals: Curve, lags: int) -> Float[np.ndarray, " lag"]:
    """At lags 1 to `lags`, over the pairs of periods that both have a count."""
    centred = residuals - np.nanmean(residuals)
    products = [np.nansum(centred[lag:] * centred[:-lag]) for lag in range(1, lags + 1)]
    return np.array(products) / max(np.nansum(centred**2), np.finfo(float).tiny)


def residual_notes(residuals: Curve) -> tuple[float, list[str]]:
    correlation = float(autocorrelation(residuals, 1)[0])
    if correlation < max(0.2, 2 / np.sqrt(np.isfinite(residuals).sum())):
        return correlation, []
    widening = np.sqrt((1 + correlation) / (1 - correlation))
    return correlation, [
        f"The residuals are correlated ({correlation:.2f} from one period to the next): the curve "
        "runs above or below the counts for long stretches. The method treats periods as "
        "independent, so intervals for the parameters and for r0 are too narrow, by a factor of "
        f"about {widening:.1f}."
    ]


def simpler_request(problem: Problem) -> str:
    """Advice for a search or sampler in trouble, if it fitted what was not asked for by name."""
    model = problem.model
    extras = [n for n in model.free_by_default() if n in problem.priors]
    extras = [name for name in extras if model.parameter_info()[name].allows(0.0)]
    flags = " ".join(f"--set {name}=0" for name in extras)
    return f" Try {flags} first (in Python, fixed=): that often mends it." if extras else ""


def fit_notes(score: float) -> list[str]:
    if score >= 0.5:
        return []
    return [
        f"The curve explains little of the variation in the counts (R² = {score:.2f}). Fixed "
        "cycles cannot follow irregular epidemics, so do not rely on the fitted parameters."
    ]


def unidentified(problem: Unknowns, spreads: Position) -> list[str]:
    """The unknowns whose standardised spread the counts have hardly narrowed."""
    return [name for name, at in problem.places.items() if spreads[at].max() > _UNINFORMED]


def confounded(
    problem: _Unknowns, point: Position, curve: Callable[[_Unknowns, Points], Paths]
) -> list[str]:
    """The fixed parameters that move the curve, but in a way that the free ones can undo.

    `curve` gives the expected counts, in standard deviations, for rows of points.
    """

    def scaled(name: str, changes: Float[np.ndarray, "draw 1"]) -> Paths:
        values = getattr(problem.model, name) * (1 + changes[:, 0])
        models = (with_values(problem.model, {name: value}) for value in values)
        return np.vstack(
            [curve(dataclasses.replace(problem, model=m), point[None]) for m in models]
        )

    free = np.nan_to_num(differences(lambda x: curve(problem, x), point))
    found, known = [], {*problem.priors, population_parameter(problem.model)}
    for name, value in problem.model.parameters().items():
        if name in problem.model.parameter_info() and name not in known and value:
            effect = np.nan_to_num(differences(functools.partial(scaled, name), np.zeros(1))[:, 0])
            left = effect - free @ np.linalg.lstsq(free, effect)[0]
            # Doubling it would show plainly, and yet be lost in the noise once the rest adjust.
            if np.linalg.norm(effect) > 4 and np.linalg.norm(left) < 2:
                found.append(name)
    return found


def identifiability_notes(loose: Sequence[str], tied: Sequence[str], instead: str) -> list[str]:
    notes = []
    if loose:
        notes.append(f"The counts cannot identify {_listed(loose)}: {instead}.")
    if tied:
        notes.append(
            f"The counts cannot tell {_listed(tied)} apart from the fitted parameters. "
            "Other values than those held fixed would give other estimates, and the same curve."
        )
    return notes


def r0_notes(model: Model, curve: Float[np.ndarray, "... period"]) -> list[str]:
    """Why a `curve` of r0 is blank, for a model that marks its infections."""
    if np.isfinite(curve).any() or not has_r0(model):
        return []
    try:
        r0(model.at(0.0))
    except (InputError, ComputationError) as error:
        return [f"There is no r0 through time. {error}"]
    return []


def _listed(names: Sequence[str]) -> str:
    return " or ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def periods_in_weeks(model: Model) -> list[float]:
    wave = getattr(model, model.transmission or "", None)
    if not isinstance(wave, Sinusoid):
        return []
    return [days_per(model.time_unit) / days_per("week") / f for f in wave.frequency.tolist() if f]


def step_of(problem: Problem) -> float | None:
    """The longest step of the fixed-step path; None for the adaptive solver."""
    grid = problem.grid
    return None if grid is None else float(np.diff(grid.knots).max() / grid.substeps)


def standardised_residuals(series: CaseSeries, fitted: Curve, variance: Curve) -> Curve:
    return (series.cases - fitted) / np.sqrt(variance)
