"""What fits and posteriors both report about the optimum that a search found."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from dengue_jax.inference import diagnostics
from dengue_jax.inference.agreement import stream_agreement
from dengue_jax.inference.cycles.problem import Problem, predict
from dengue_jax.inference.diagnostics import Agreement
from dengue_jax.model.definition import Model, apply_settings
from dengue_jax.statespace.request import Request
from dengue_jax.statespace.streams.rows import Rows
from dengue_jax.statespace.types import Columns, Curve, Position
from dengue_jax.statespace.unknowns import estimates


class AtOptimum(NamedTuple):
    model: Model
    y0: dict[str, float]
    values: dict[str, Float[np.ndarray, "..."]]
    expected: Curve
    residuals: Curve  # Standardised.
    confounded: list[str]


def describe_optimum(request: Request, problem: Problem, point: Position) -> AtOptimum:
    cases = request.data.cases
    values = estimates(point, problem)
    model, y0 = apply_settings(problem.model, problem.without_hidden(values))
    expected = predict(point, problem)
    expected, variance = expected[: cases.size], problem.variance(values, expected)[: cases.size]
    start = jax.tree.map(lambda x: np.asarray(x, float).tolist(), problem.y0 | y0)
    seen = np.flatnonzero(problem.observed)
    tied = diagnostics.confounded(
        problem, point, lambda each, x: predict(x, each)[:, seen] / np.sqrt(variance[seen])
    )
    return AtOptimum(model, start, values, expected, (cases - expected) / np.sqrt(variance), tied)


def agreement(request: Request, problem: Problem, at: AtOptimum, columns: Columns) -> Agreement:
    if isinstance(data := request.data, Rows):
        logs = np.asarray(problem.log_likelihoods(at.values, at.expected))
        table = data.table.assign(**columns, log_likelihood=logs)
        found = stream_agreement(problem.streams, table, at.values)
        return found._replace(misfit=[*request.remarks, *found.misfit])
    score = diagnostics.r_squared(data.cases, columns["fitted"])
    correlation = float(diagnostics.autocorrelation(columns["residual"], 1)[0])
    figures = {"r_squared": score, "observed": problem.streams[0].observation.text}
    return Agreement(
        figures | {"residual_autocorrelation": correlation},
        diagnostics.fit_notes(score),
        diagnostics.residual_notes(correlation, int(data.observed.sum())),
    )


def step_of(problem: Problem) -> float | None:
    """The longest step of the fixed-step path; None for the adaptive solver."""
    grid = problem.grid
    return None if grid is None else float(np.diff(grid.knots).max() / grid.substeps)
