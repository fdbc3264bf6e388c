"""What fits and posteriors both report about the optimum that a search found."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from dengue_jax.inference import diagnostics
from dengue_jax.inference.priors import describe_prior
from dengue_jax.inference.problem import Problem, Unknowns, estimates, predict
from dengue_jax.inference.setup import Request
from dengue_jax.inference.shapes import Curve, Position
from dengue_jax.inference.streams.setup import StreamRequest
from dengue_jax.model.definition import Model, apply_settings
from dengue_jax.models.registry import describe_model
from dengue_jax.storage.results import Provenance


class AtOptimum(NamedTuple):
    model: Model
    y0: dict[str, float]
    values: dict[str, Float[np.ndarray, "..."]]
    expected: Curve
    variance: Curve
    confounded: list[str]


def describe_optimum(request: Request, problem: Problem, point: Position) -> AtOptimum:
    cases = request.series.cases
    values = estimates(point, problem)
    model, y0 = apply_settings(problem.model, problem.without_hidden(values))
    expected = predict(point, problem)[: cases.size]
    variance = problem.variance(values, expected, cases)
    start = jax.tree.map(lambda x: np.asarray(x, float).tolist(), problem.y0 | y0)
    seen = np.flatnonzero(problem.observed)
    tied = diagnostics.confounded(
        problem, point, lambda each, x: predict(x, each)[:, seen] / np.sqrt(variance[seen])
    )
    return AtOptimum(model, start, values, expected, variance, tied)


def provenance_of(
    kind: str, request: Request, problem: Unknowns, model: Model, seed: int, **options: object
) -> Provenance:
    options |= {
        "objective": request.objective,
        "observe": list(problem.observation.names),
        "free": sorted(problem.priors),
        "harmonics": request.harmonics,
        "reporting": request.reporting,
    }
    if isinstance(request, StreamRequest):
        options["streams"] = {name: s._options() for name, s in request.streams.items()}
    if kind == "posterior":
        options["priors"] = {name: describe_prior(p) for name, p in problem.priors.items()}
    return Provenance(kind, describe_model(model), options, seed, request.series.sha256())
