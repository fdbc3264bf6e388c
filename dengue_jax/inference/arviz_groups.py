"""A posterior's draws, laid out by ArviZ's InferenceData schema."""

from collections.abc import Mapping
from importlib.metadata import version
from typing import Any

import jax
import numpy as np
import xarray as xr

from dengue_jax.data import CaseSeries
from dengue_jax.inference.problem import DISPERSION, Problem
from dengue_jax.inference.sampling import Draws

_PRIOR_DRAWS = 2000
_BY_DRAW = ("chain", "draw")


def arviz_groups(
    problem: Problem,
    series: CaseSeries,
    sampled: Draws,
    samples: xr.Dataset,
    expected: np.ndarray,
    counts: np.ndarray,
    seed: int,
) -> dict[str, xr.Dataset]:
    """`expected` and the predictive `counts` are [draw of any chain, period]."""
    # ArviZ takes every period here for an observation, so the missing ones are left out.
    seen = series.observed
    periods = {"period": series.starts[seen].astype("datetime64[s]")}
    draws = {name: samples[name] for name in _BY_DRAW}

    def by_period(array: Any) -> xr.Dataset:
        shaped = np.asarray(array)[:, seen].reshape(*sampled.points.shape[:2], -1)
        return xr.Dataset({"cases": ((*_BY_DRAW, "period"), shaped)}, draws | periods)

    sampler = "dengue-jax" if "log_weight" in sampled.stats else "numpyro"
    library = {"inference_library": sampler, "inference_library_version": version(sampler)}
    stats = {name: (_BY_DRAW, values) for name, values in sampled.stats.items()}
    dispersion = samples[DISPERSION].values.reshape(-1, 1) if DISPERSION in samples else None
    return {
        "posterior": samples.assign_attrs(library),
        "prior": as_dataset(jax.device_get(_prior_draws(problem, seed)), (1, _PRIOR_DRAWS)),
        "sample_stats": xr.Dataset(stats, draws, library),
        "observed_data": xr.Dataset({"cases": ("period", series.cases[seen])}, periods),
        "posterior_predictive": by_period(counts),
        "log_likelihood": by_period(_log_likelihoods(problem, expected, dispersion)),
    }


def as_dataset(values: Mapping[str, np.ndarray], shape: tuple[int, ...]) -> xr.Dataset:
    variables = {}
    for name, draws in values.items():
        dims = (*_BY_DRAW, f"{name.partition('.')[0]}_harmonic", "phase")[: draws.ndim + 1]
        variables[name] = dims, draws.reshape(*shape, *draws.shape[1:])
    dataset = xr.Dataset(variables)
    return dataset.assign_coords({name: np.arange(size) for name, size in dataset.sizes.items()})


@jax.jit
def _log_likelihoods(problem: Problem, expected: Any, dispersion: Any) -> Any:
    return problem.observation.distribution(expected, dispersion).log_prob(problem.cases[None])


@jax.jit
def _prior_draws(problem: Problem, seed: int) -> dict[str, Any]:
    keys = jax.random.split(jax.random.key(seed), len(problem.priors))
    pairs = zip(sorted(problem.priors), keys, strict=True)
    values = {name: problem.priors[name].sample(key, (_PRIOR_DRAWS,)) for name, key in pairs}
    return values | jax.vmap(problem.settings)(values)
