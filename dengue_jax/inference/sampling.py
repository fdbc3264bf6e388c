"""Drawing from a posterior, by numpyro's NUTS or by the Laplace approximation."""

import operator
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, Shaped
from numpyro.infer.hmc import HMCState, hmc
from numpyro.infer.util import ParamInfo

from dengue_jax import defaults
from dengue_jax.errors import ComputationError, unknown_name
from dengue_jax.inference.optimise import POSTERIOR, loss_and_gradient, loss_at
from dengue_jax.inference.pointwise import pointwise
from dengue_jax.inference.problem import Problem, predict
from dengue_jax.inference.ridge import Ridge
from dengue_jax.inference.shapes import Point
from dengue_jax.limits import check_memory
from dengue_jax.machine import on_all_cores
from dengue_jax.model.types import Either, Scalar
from dengue_jax.model.values import check_count
from dengue_jax.progress import Progress

METHODS = ("nuts", "laplace")
MOST_DIVERGENT = 0.001
_BLOCK = 50
_BYTES_A_STEP = 1000  # A point of 50 unknowns and its statistics, kept and then joined.

# Points and their statistics, from one chain or from each.
_Kept: TypeAlias = tuple[Float[Either, "*draw unknown"], dict[str, Shaped[Either, "*draw"]]]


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


class Nuts(eqx.Module):
    warmup: int = eqx.field(static=True)
    tree_depth: int = eqx.field(static=True)
    target_accept: float


def _potential(standard: Point, problem: Problem, ridge: Ridge) -> Float[Array, ""]:
    point, log_volume = ridge.point(standard)
    return loss_at(point, problem, POSTERIOR) - log_volume


def _kernel(
    problem: Problem, ridge: Ridge, nuts: Nuts, start: ParamInfo, key: PRNGKeyArray
) -> tuple[HMCState, Callable[[HMCState], HMCState]]:
    begin, advance = hmc(lambda standard: _potential(standard, problem, ridge), algo="NUTS")
    state = begin(
        start,
        nuts.warmup,
        step_size=0.3,
        target_accept_prob=nuts.target_accept,
        max_tree_depth=nuts.tree_depth,
        rng_key=key,
    )
    return state, advance


@jax.jit
def _first_state(
    problem: Problem,
    ridge: Ridge,
    standard: Point,
    loss: tuple[Scalar, Point],
    key: PRNGKeyArray,
    nuts: Nuts,
) -> HMCState:
    """Takes the loss and its gradient as given, so as not to compile the model again."""
    (_, log_volume), pull = jax.vjp(ridge.point, standard)
    start = ParamInfo(standard, loss[0] - log_volume, pull((loss[1], -jnp.ones(())))[0])
    return _kernel(problem, ridge, nuts, start, key)[0]


@jax.jit
def _block(problem: Problem, ridge: Ridge, state: HMCState, nuts: Nuts) -> tuple[HMCState, _Kept]:
    start = ParamInfo(state.z, state.potential_energy, state.z_grad)
    advance = _kernel(problem, ridge, nuts, start, state.rng_key)[1]

    def draw(state: HMCState, _: None) -> tuple[HMCState, _Kept]:
        state = advance(state)
        return state, (
            ridge.point(state.z)[0],
            {
                "diverging": state.diverging,
                "energy": state.energy,
                "n_steps": state.num_steps,
                "acceptance_rate": state.accept_prob,
                "step_size": state.adapt_state.step_size,
            },
        )

    return jax.lax.scan(draw, state, length=_BLOCK)


_to_points = pointwise(lambda standard, ridge: ridge.point(standard))


def sample_nuts(
    problem: Problem,
    ridge: Ridge,
    nuts: Nuts,
    chains: int,
    lengths: Sequence[int],
    seed: int,
    progress: Progress,
) -> Iterator[Draws]:
    """The chains at each of the growing `lengths`.

    They advance in blocks, so that progress shows and Ctrl-C works.
    """
    standards = ridge.approximate(20 * chains, np.random.default_rng(seed))[0]
    # Begin where the approximation's draws are, unless the model cannot be solved there.
    losses, slopes = loss_and_gradient(_to_points(standards, ridge)[0], problem, POSTERIOR)
    order = np.argsort(~np.isfinite(losses), kind="stable")
    keys = jax.random.split(jax.random.key(seed), chains)
    states: Sequence[HMCState] = [
        _first_state(problem, ridge, standards[i], (losses[i], slopes[i]), key, nuts)
        for i, key in zip(order, keys, strict=False)
    ]
    stage = "Sampling with NUTS"
    progress(stage, 0, nuts.warmup + lengths[0])
    states = jax.tree.map(lambda x: jnp.asarray(x, x.dtype), states)
    fixed = jax.device_put((problem, ridge))
    # Compiled here, or each thread would compile it.
    advance = _block.lower(*fixed, states[0], nuts).compile()
    kept: list[_Kept] = []
    for total in (nuts.warmup + length for length in lengths):
        while len(kept) * _BLOCK < total:
            moved = on_all_cores(
                lambda state: jax.block_until_ready(advance(*fixed, state, nuts)), states
            )
            states, results = zip(*moved, strict=True)
            kept.append(jax.tree.map(lambda *by_chain: np.stack(by_chain), *results))
            progress(stage, min(len(kept) * _BLOCK, total), total)
        whole = jax.tree.map(lambda *parts: np.concatenate(parts, 1), *kept)
        yield Draws(*jax.tree.map(operator.itemgetter(np.s_[:, nuts.warmup : total]), whole))


def sample_laplace(problem: Problem, ridge: Ridge, draws: int, seed: int) -> Draws:
    """Independent draws, each with its log importance weight: all equal if they are exact.

    A draw at which the model cannot be solved has no posterior mass, and is left out.
    """
    standards, log_density = ridge.approximate(2 * draws, np.random.default_rng(seed))
    points, log_volume = _to_points(standards, ridge)
    solvable = np.flatnonzero(np.isfinite(predict(points, problem)[:, 0]))[:draws]
    if solvable.size < draws:
        raise ComputationError(
            "The model cannot be solved at most draws of the Laplace approximation. Use NUTS."
        )
    losses = loss_and_gradient(points[solvable], problem, POSTERIOR)[0]
    log_weights = (log_volume - log_density)[solvable] - losses
    return Draws(points[None, solvable], {"log_weight": log_weights[None]})
