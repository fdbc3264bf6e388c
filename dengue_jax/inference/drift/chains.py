"""numpyro's NUTS on the drifting model, with the chains side by side in a kernel's vector lanes."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Scalar, Shaped, UInt32
from numpyro.infer.hmc_util import (
    IntegratorState,
    build_tree,
    euclidean_kinetic_energy,
    velocity_verlet,
)

from dengue_jax.errors import ComputationError
from dengue_jax.inference.drift.target import Normal
from dengue_jax.inference.sampling import Draws
from dengue_jax.inference.shapes import Points
from dengue_jax.native import compile_glue

_DEEPEST = 7
# In standard deviations. A longer path only comes back on the far side of a normal posterior, which
# tells nothing new of its spread.
USUAL_REACH = 2.2
_CANDIDATES = 16  # For each chain's start.


@jax.jit
def _transition(
    target: Normal, states: IntegratorState, keys: UInt32[Array, "chain 2"], *tuning: Scalar
) -> tuple[IntegratorState, dict[str, Shaped[Array, " chain"]]]:
    step_size, depth = tuning
    leapfrog = velocity_verlet(target.potential, euclidean_kinetic_energy)[1]

    def one(
        state: IntegratorState, key: UInt32[Array, "2"]
    ) -> tuple[IntegratorState, dict[str, Scalar]]:
        tree = build_tree(
            leapfrog,
            euclidean_kinetic_energy,
            state,
            jnp.ones_like(state.z),
            step_size,
            jax.random.wrap_key_data(key, impl="threefry2x32"),
            max_tree_depth=(depth, _DEEPEST),
        )
        stats = {
            "diverging": tree.diverging,
            "energy": tree.z_proposal_energy,
            "n_steps": tree.num_proposals,
            "acceptance_rate": tree.sum_accept_probs / tree.num_proposals,
            "step_size": step_size,
        }
        moved = tree.z_proposal, state.r, tree.z_proposal_pe, tree.z_proposal_grad
        return IntegratorState(*moved), stats

    return jax.vmap(one)(states, keys)


class Chains:
    """They share one step size and one set of coordinates, which they tune together."""

    def __init__(
        self, target: Normal, chains: int, rng: np.random.Generator, tick: Callable[[], None]
    ) -> None:
        self._rng, self._tick, self._step_size, self._reach = rng, tick, 0.3, USUAL_REACH
        candidates = rng.standard_normal((_CANDIDATES * chains, target.centre.size))
        values = target.evaluate(candidates)[0]
        # As spread out as the posterior, but not where it has no mass.
        log_weights = (candidates**2).sum(1) / 2 - values
        usable = np.flatnonzero(np.isfinite(values) & (log_weights >= np.median(log_weights)))
        if usable.size < chains:
            raise ComputationError("The filter breaks down all around the posterior's mode.")
        self._place(target, candidates[usable[:chains]])
        keys = np.zeros((chains, 2), np.uint32)
        self._transition = compile_glue(_transition.trace(self._held, self._states, keys, 0.3, 1))

    def _place(self, target: Normal, standards: Points) -> None:
        values, slopes = target.evaluate(standards)
        self._target, self._held = target, jax.device_put(target)
        self._states = IntegratorState(standards, 0 * standards, values, slopes)
        self._seen: list[tuple[Points, Points]] = []  # Draws and gradients in these coordinates.

    def _advance(self) -> dict[str, Shaped[np.ndarray, " chain"]]:
        shape = self._states.z.shape
        states = self._states._replace(r=self._rng.standard_normal(shape))
        keys = self._rng.integers(2**32, size=(shape[0], 2), dtype=np.uint32)
        depth = min(max(math.ceil(math.log2(self._reach / self._step_size + 1)), 2), _DEEPEST)
        self._states, stats = jax.device_get(
            self._transition(self._held, states, keys, self._step_size, depth)
        )
        self._seen.append((self._states.z, self._states.z_grad))
        self._tick()
        return stats

    def warm_up(self, draws: int, target_accept: float, reach: float) -> None:
        """Settle, fit the coordinates to the draws, and tune the step size in the new ones."""
        self._target_accept, self._reach, self._seen = target_accept, reach, []
        first = 2 * draws // 3
        self._tune(first)
        del self._seen[: first // 5]
        self.refit(draws - first)

    def refit(self, draws: int) -> None:
        """Fit the coordinates to the draws since their last fit, and tune for `draws` more."""
        chains, size = self._states.z.shape
        if len(self._seen) * chains > 4 * size:
            standards, slopes = (np.concatenate(x) for x in zip(*self._seen, strict=True))
            target, standards = self._target.fitted(standards, slopes)
            self._place(target, standards[-chains:])
        self._tune(draws)

    def _tune(self, draws: int) -> None:
        logs = [math.log(self._step_size)]
        for done in range(draws):
            miss = self._advance()["acceptance_rate"].mean() - self._target_accept
            logs.append(logs[-1] + miss / math.sqrt(1 + done / 4))
            self._step_size = math.exp(logs[-1])
        self._step_size = math.exp(np.mean(logs[draws // 2 :]))

    def sample(self, draws: int) -> Draws:
        kept = [(self._advance(), self._states.z) for _ in range(draws)]
        stats, standards = jax.tree.map(lambda *rows: np.stack(rows, 1), *kept)
        return Draws(self._target.points(standards), stats)
