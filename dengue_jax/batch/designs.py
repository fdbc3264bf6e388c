"""Designs: which values each run takes, as one array for each name."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.stats import qmc

from dengue_jax.core.values import as_floats, check_count
from dengue_jax.errors import InputError

Design = dict[str, np.ndarray]
Ranges = Mapping[str, Any]
"""`{name: (low, high)}`."""


def latin_hypercube(ranges: Ranges, samples: int, seed: int = 0) -> Design:
    """Each range is cut into `samples` equal strata, and each stratum is used once."""
    return _sampled(qmc.LatinHypercube, ranges, samples, seed)


def sobol(ranges: Ranges, samples: int, seed: int = 0) -> Design:
    """The start of a scrambled Sobol sequence, which is most even at a power of two."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The balance properties")
        return _sampled(qmc.Sobol, ranges, samples, seed)


def grid(axes: Mapping[str, np.ndarray]) -> Design:
    """Every combination, with the last name changing fastest."""
    mesh = np.meshgrid(*axes.values(), indexing="ij")
    return {name: values.ravel() for name, values in zip(axes, mesh, strict=True)}


def checked_range(name: str, ends: Any) -> tuple[float, float]:
    values = as_floats(f"The range of {name}", ends)
    if values.shape != (2,) or values[0] >= values[1]:
        raise InputError(f"The range of {name} must be [low, high] with low < high, not {ends!r}.")
    return float(values[0]), float(values[1])


def _sampled(engine: Any, ranges: Ranges, samples: int, seed: int) -> Design:
    if not ranges:
        raise InputError("There is nothing to sample. Give at least one name and its range.")
    ends = {name: checked_range(name, pair) for name, pair in ranges.items()}
    sampler = engine(len(ends), rng=check_count("seed", seed, least=0))
    unit = sampler.random(check_count("samples", samples))
    return {
        name: low + (high - low) * column
        for (name, (low, high)), column in zip(ends.items(), unit.T, strict=True)
    }
