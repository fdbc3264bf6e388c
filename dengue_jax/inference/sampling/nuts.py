"""The No-U-Turn sampler (Hoffman and Gelman, 2014), on numpyro's trees.

The chains advance side by side, each in one lane of a kernel's vectors. They share one step size
and one set of coordinates, which take the place of a mass matrix.
"""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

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
from dengue_jax.inference.sampling.convergence import Health, health_of
from dengue_jax.inference.sampling.coordinates import Coordinates
from dengue_jax.inference.sampling.draws import Draws, Sampling
from dengue_jax.inference.sampling.laplace import sample_laplace, weighted_draws
from dengue_jax.inference.sampling.target import Target
from dengue_jax.native import compile_glue
from dengue_jax.progress import Progress
from dengue_jax.statespace.types import Point, Points

_DEEPEST = 7
_CANDIDATES = 16  # For each chain's start.


class Tuning(NamedTuple):
    """`length` is that of a trajectory, in standard deviations. One beyond about 2.2 only comes
    back on the far side of a normal posterior, which tells nothing new of its spread."""

    target_accept: float = 0.9
    length: float = 2.2
    deepest: int = _DEEPEST


# Each is tried in turn, until the chains converge.
TUNINGS = (Tuning(), Tuning(target_accept=0.98, length=4.4))


def sample(
    target: Target,
    sampling: Sampling,
    rng: np.random.Generator,
    progress: Progress,
    tunings: tuple[Tuning, ...] = TUNINGS,
) -> tuple[Draws, Health]:
    """By the method of `sampling`. Chains that have nearly converged are lengthened."""
    if sampling.method == "laplace":
        return sample_laplace(target, sampling.chains * sampling.lengths[0], rng)
    done, planned = itertools.count(1), 0

    def tick() -> None:
        progress("Sampling with NUTS", next(done), planned)

    chains = Chains(target, sampling.chains, rng, tick)
    for tuning in tunings:
        planned += sampling.warmup + sampling.lengths[0]
        chains.warm_up(sampling.warmup, tuning)
        sampled = chains.sample(sampling.lengths[0])
        health = health_of(sampled)
        for shorter, longer in itertools.pairwise(sampling.lengths):
            # Longer chains mend neither divergences nor, in good time, chains that hardly move.
            if health.converged or (health.struggling and tuning != TUNINGS[-1]):
                break
            planned += sampling.warmup // 3 + longer - shorter
            # Each part is a sound sample, so the coordinates may change between them.
            chains.refit(sampling.warmup // 3)
            more = chains.sample(longer - shorter)
            sampled = jax.tree.map(lambda *parts: np.concatenate(parts, 1), sampled, more)
            health = health_of(sampled)
        if health.converged or not (health.diverged or len(sampling.lengths) > 1):
            break
    return sampled, health


@jax.jit
def _transition(
    target: Target,
    coordinates: Coordinates,
    states: IntegratorState,
    keys: UInt32[Array, "chain 2"],
    step_size: Scalar,
    depth: Scalar,
) -> tuple[IntegratorState, dict[str, Shaped[Array, " chain"]]]:
    def potential(standard: Point) -> Scalar:
        # The gradient comes from the code that has it, so that nothing is traced again.
        x, derivative = coordinates.forward(jnp.asarray(standard))
        value, gradient = target.potential(still := jax.lax.stop_gradient(x))
        return value + gradient @ (x - still) - jnp.log(derivative).sum()

    leapfrog = velocity_verlet(potential, euclidean_kinetic_energy)[1]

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
    """They start from draws of the Laplace approximation, and are tuned together."""

    def __init__(
        self, target: Target, chains: int, rng: np.random.Generator, tick: Callable[[], None]
    ) -> None:
        self._target, self._held, self._rng, self._tick = target, jax.device_put(target), rng, tick
        self._step_size, self._tuning = 0.3, Tuning()
        xs, log_weights = weighted_draws(target, _CANDIDATES * chains, rng)
        # As spread out as the posterior, but not where it has no mass.
        usable = np.flatnonzero(np.isfinite(log_weights) & (log_weights >= np.median(log_weights)))
        if usable.size < chains:
            raise ComputationError("The model breaks down all around the posterior's mode.")
        self._place(target.coordinates, xs[usable[:chains]])
        keys = np.zeros((chains, 2), np.uint32)
        traced = _transition.trace(self._held, self._coordinates, self._states, keys, 0.3, 1)
        self._transition = (
            compile_glue(traced) if target.is_one_kernel else traced.lower().compile()
        )

    def _place(self, coordinates: Coordinates, xs: Points) -> None:
        standards, (values, gradients) = coordinates.inverse(xs), self._target.evaluate(xs)
        values = values - np.log(coordinates.forward(standards)[1]).sum(1)
        gradients = coordinates.pull_back(standards, gradients)
        self._coordinates = coordinates
        self._states = IntegratorState(standards, 0 * standards, values, gradients)
        self._seen: list[tuple[Points, Points]] = []  # Draws and gradients in these coordinates.

    def _advance(self) -> dict[str, Shaped[np.ndarray, " chain"]]:
        shape, (_, length, deepest) = self._states.z.shape, self._tuning
        states = self._states._replace(r=self._rng.standard_normal(shape))
        keys = self._rng.integers(2**32, size=(shape[0], 2), dtype=np.uint32)
        depth = min(max(math.ceil(math.log2(length / self._step_size + 1)), 2), deepest)
        self._states, stats = jax.device_get(
            self._transition(self._held, self._coordinates, states, keys, self._step_size, depth)
        )
        self._seen.append((self._states.z, self._states.z_grad))
        self._tick()
        return stats

    def warm_up(self, draws: int, tuning: Tuning) -> None:
        """Settle, fit the coordinates to the draws, and tune the step size in the new ones."""
        self._tuning, self._seen = tuning, []
        first = 2 * draws // 3
        self._tune(first)
        del self._seen[: first // 5]
        self.refit(draws - first)

    def refit(self, draws: int) -> None:
        """Fit the coordinates to the draws since their last fit, and tune for `draws` more."""
        chains, size = self._states.z.shape
        if len(self._seen) * chains > 4 * size:
            standards, gradients = (np.concatenate(x) for x in zip(*self._seen, strict=True))
            xs = self._coordinates.forward(standards[-chains:])[0]
            self._place(self._coordinates.fitted(standards, gradients), xs)
        self._tune(draws)

    def _tune(self, draws: int) -> None:
        """By stochastic approximation (Robbins and Monro, 1951), averaged over the second half:

        log ε ← log ε + (acceptance − target) / √(1 + n / 4).
        """
        logs = [math.log(self._step_size)]
        for done in range(draws):
            miss = self._advance()["acceptance_rate"].mean() - self._tuning.target_accept
            logs.append(logs[-1] + miss / math.sqrt(1 + done / 4))
            self._step_size = math.exp(logs[-1])
        self._step_size = math.exp(np.mean(logs[draws // 2 :]))

    def sample(self, draws: int) -> Draws:
        kept = [(self._advance(), self._states.z) for _ in range(draws)]
        stats, standards = jax.tree.map(lambda *rows: np.stack(rows, 1), *kept)
        xs = self._coordinates.forward(standards.reshape(-1, standards.shape[-1]))[0]
        return Draws(self._target.points(xs).reshape(standards.shape), stats)
