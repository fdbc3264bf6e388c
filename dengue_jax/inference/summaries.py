"""What every kind of result reports: columns of its table, estimates and provenance."""

import numpy as np
from jaxtyping import Float

from dengue_jax.inference.results import scalars
from dengue_jax.model.definition import Model
from dengue_jax.models.registry import describe_model
from dengue_jax.statespace.priors import describe_prior
from dengue_jax.statespace.request import Request
from dengue_jax.statespace.types import Columns, Counted, Curve, ParameterDraws
from dengue_jax.statespace.unknowns import Unknowns
from dengue_jax.storage.results import BAND, Provenance


def band_columns(name: str, band: Float[np.ndarray, "band period"]) -> Columns:
    return {name: band[1], f"{name}_05": band[0], f"{name}_95": band[2]}


def predictive_columns(counts: Counted) -> Columns:
    levels = {"05": 0.05, "25": 0.25, "75": 0.75, "95": 0.95}
    bands = np.quantile(counts, list(levels.values()), axis=0, method="inverted_cdf")
    return {f"predictive_{name}": band for name, band in zip(levels, bands, strict=True)}


def coverage_90(cases: Curve, columns: Columns) -> float:
    inside = (cases >= columns["predictive_05"]) & (cases <= columns["predictive_95"])
    return float(inside[~np.isnan(cases)].mean())


def estimates_table(values: ParameterDraws) -> dict[str, dict[str, float]]:
    return {
        name: {key: float(np.quantile(draws, share)) for key, share in BAND.items()}
        for name, draws in scalars(values, leading=1).items()
    }


def provenance_of(
    kind: str, request: Request, problem: Unknowns, model: Model, seed: int, **options: object
) -> Provenance:
    options |= {
        "objective": request.objective,
        "observe": [] if request.streams else list(problem.streams[0].observation.names),
        "free": sorted(problem.priors),
        "harmonics": request.harmonics,
        "reporting": request.reporting,
    }
    if request.streams:
        options["streams"] = {name: s._options() for name, s in request.streams.items()}
    if request.completeness is not None:
        options["completeness"] = np.ravel(request.completeness).tolist()
    if kind == "posterior":
        options["priors"] = {name: describe_prior(p) for name, p in problem.priors.items()}
    return Provenance(kind, describe_model(model), options, seed, request.data.sha256())
