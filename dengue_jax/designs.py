"""Designs: which values each run takes, as one array for each name."""

import warnings
from collections.abc import Callable, Mapping

import numpy as np
from jaxtyping import Float
from scipy.stats import qmc

from dengue_jax import defaults
from dengue_jax.errors import InputError
from dengue_jax.model.types import ArrayInput
from dengue_jax.model.values import as_floats, check_count

Design = dict[str, Float[np.ndarray, " run"]]
Ranges = Mapping[str, ArrayInput]
"""`{name: (low, high)}`."""


def latin_hypercube(ranges: Ranges, samples: int, seed: int = defaults.SEED) -> Design:
    """Each range is cut into `samples` equal strata, and each stratum is used once."""
    ends = _checked(ranges, seed)
    sampler = qmc.LatinHypercube(len(ends), rng=seed)
    return _scaled(ends, sampler.random(check_count("samples", samples)))


def sobol(ranges: Ranges, samples: int, seed: int = defaults.SEED) -> Design:
    """The start of a scrambled Sobol sequence, which is most even at a power of two."""
    return sobol_rows(ranges, seed)(0, check_count("samples", samples))


def sobol_rows(ranges: Ranges, seed: int = defaults.SEED) -> Callable[[int, int], Design]:
    """A function that gives the same sequence from `start` to `stop`, holding no more than that."""
    ends = _checked(ranges, seed)
    sampler = qmc.Sobol(len(ends), rng=seed)

    def rows(start: int, stop: int) -> Design:
        if start < sampler.num_generated:
            sampler.reset()
        if start > sampler.num_generated:
            sampler.fast_forward(start - sampler.num_generated)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The balance properties")
            return _scaled(ends, sampler.random(stop - start))

    return rows


def checked_range(name: str, ends: object) -> tuple[float, float]:
    values = as_floats(f"The range of {name}", ends)
    if values.shape != (2,) or values[0] >= values[1]:
        raise InputError(f"The range of {name} must be [low, high] with low < high, not {ends!r}.")
    return float(values[0]), float(values[1])


def _checked(ranges: Ranges, seed: int) -> dict[str, tuple[float, float]]:
    if not ranges:
        raise InputError("There is nothing to sample. Give at least one name and its range.")
    check_count("seed", seed, least=0)
    return {name: checked_range(name, pair) for name, pair in ranges.items()}


def _scaled(ends: Mapping[str, tuple[float, float]], unit: Float[np.ndarray, "run name"]) -> Design:
    return {
        name: low + (high - low) * column
        for (name, (low, high)), column in zip(ends.items(), unit.T, strict=True)
    }
