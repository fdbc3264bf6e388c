"""How a posterior is to be drawn, and its draws."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Shaped

from dengue_jax import defaults
from dengue_jax.errors import unknown_name
from dengue_jax.limits import check_memory
from dengue_jax.model.values import check_count

METHODS = ("nuts", "laplace")
_BYTES_A_STEP = 1000  # A point of 50 unknowns and its statistics, kept and then joined.


class Draws(NamedTuple):
    points: Float[np.ndarray, "chain draw unknown"]
    stats: dict[str, Shaped[np.ndarray, "chain draw"]]  # Under ArviZ's names.


class Sampling(NamedTuple):
    """How a posterior is to be drawn. See `calibrate` for the fields."""

    method: str = defaults.SAMPLER
    chains: int = defaults.CHAINS
    draws: int | None = None
    warmup: int = defaults.WARMUP
    starts: int = defaults.STARTS
    seed: int = defaults.SEED

    @property
    def lengths(self) -> Sequence[int]:
        """Of each chain, in turn until it has converged."""
        return defaults.CHAIN_LENGTHS if self.draws is None else (self.draws,)

    def check(self) -> None:
        if self.method not in METHODS:
            raise unknown_name("method", self.method, METHODS)
        check_count("chains", self.chains, least=2)
        check_count("draws", self.lengths[0], least=4)
        check_count("warmup", self.warmup)
        check_memory(_BYTES_A_STEP, {"warm-up draws": self.warmup, "chains": self.chains}, {})
        check_count("starts", self.starts)
        check_count("seed", self.seed, least=0)

    def options(self, total: int) -> dict[str, object]:
        """For the provenance of `total` draws."""
        options = self._asdict() | {"draws": total // self.chains}
        return {name: value for name, value in options.items() if name != "seed"}
