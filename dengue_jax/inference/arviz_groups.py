"""A posterior's draws, laid out by ArviZ's InferenceData schema."""

from collections.abc import Sequence
from importlib.metadata import version
from typing import NamedTuple

import jax
import numpy as np
import xarray as xr
from jaxtyping import Float, Int, Shaped
from numpyro.distributions import biject_to

from dengue_jax.data import CaseSeries
from dengue_jax.inference.sampling.draws import Draws
from dengue_jax.statespace.priors import normal_form
from dengue_jax.statespace.streams.rows import Rows
from dengue_jax.statespace.types import Counted, ParameterDraws, Paths, Points
from dengue_jax.statespace.unknowns import DRIFT, Unknowns, estimates

_PRIOR_DRAWS = 2000
_BY_DRAW = ("chain", "draw")


class Seen(NamedTuple):
    """One observed variable. ArviZ takes every entry for an observation, so none is missing."""

    name: str
    places: Int[np.ndarray, " seen"]
    cases: Float[np.ndarray, " seen"]
    axis: dict[str, Shaped[np.ndarray, " seen"]]  # Its name and labels.


def seen_in(series: CaseSeries | Rows) -> list[Seen]:
    """A stream is labelled by its rows of the result's table."""
    seen = series.observed
    if isinstance(series, Rows):
        names = series.table["stream"]
        rows = {name: np.flatnonzero(seen & (names == name)) for name in names.unique()}
        return [Seen(n, at, series.cases[at], {f"{n}_row": at}) for n, at in rows.items()]
    periods = {"period": series.starts[seen].astype("datetime64[s]")}
    return [Seen("cases", np.flatnonzero(seen), series.cases[seen], periods)]


def arviz_groups(
    problem: Unknowns,
    data: Sequence[Seen],
    sampled: Draws,
    samples: xr.Dataset,
    log_likelihoods: Paths,
    counts: Counted,
    seed: int,
) -> dict[str, xr.Dataset]:
    """`log_likelihoods` and the predictive `counts` have the chains end to end."""
    draws = {name: samples[name] for name in _BY_DRAW}
    labels = {axis: values for each in data for axis, values in each.axis.items()}

    def by_period(array: Paths | Counted) -> xr.Dataset:
        shaped = np.asarray(array).reshape(*sampled.points.shape[:2], -1)
        variables = {d.name: ((*_BY_DRAW, *d.axis), shaped[..., d.places]) for d in data}
        return xr.Dataset(variables, draws | labels)

    sampler = "dengue-jax" if "log_weight" in sampled.stats else "numpyro"
    library = {"inference_library": sampler, "inference_library_version": version(sampler)}
    stats = {name: (_BY_DRAW, values) for name, values in sampled.stats.items()}
    return {
        "posterior": samples.assign_attrs(library),
        "prior": as_dataset(estimates(_prior_points(problem, seed), problem), (1, _PRIOR_DRAWS)),
        "sample_stats": xr.Dataset(stats, draws, library),
        "observed_data": xr.Dataset({d.name: (tuple(d.axis), d.cases) for d in data}, labels),
        "posterior_predictive": by_period(counts),
        "log_likelihood": by_period(log_likelihoods),
    }


def as_dataset(values: ParameterDraws, shape: tuple[int, ...]) -> xr.Dataset:
    variables = {}
    for name, draws in values.items():
        axis = f"{name}_term" if name.startswith(DRIFT) else f"{name.partition('.')[0]}_harmonic"
        dims = (*_BY_DRAW, axis, "phase")[: draws.ndim + 1]
        variables[name] = dims, draws.reshape(*shape, *draws.shape[1:])
    dataset = xr.Dataset(variables)
    return dataset.assign_coords({name: np.arange(size) for name, size in dataset.sizes.items()})


def _prior_points(problem: Unknowns, seed: int) -> Points:
    """By NumPy where it can be, since compiling JAX's random numbers takes seconds."""
    rng, columns = np.random.default_rng(seed), []
    for name in problem.places:
        prior, shape = problem.priors[name], (_PRIOR_DRAWS, *np.shape(problem.centre[name]))
        if form := normal_form(prior):
            unbounded = rng.normal(*form, shape)
        else:
            key = jax.random.key(rng.integers(2**31))
            unbounded = biject_to(prior.support).inv(prior.sample(key, shape[:1]))
        standard = (unbounded - problem.centre[name]) / problem.spread[name]
        columns.append(np.reshape(standard, (_PRIOR_DRAWS, -1)))
    return np.hstack(columns)
