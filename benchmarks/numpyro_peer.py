"""numpyro's NUTS on the tuned fixed-step diffrax solve, with a thread for each chain."""

import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln
from numpyro.infer.hmc import HMCState, hmc
from numpyro.infer.util import ParamInfo

from benchmarks import diffrax_peer
from benchmarks.measuring import once
from benchmarks.posteriors import TARGET_ACCEPT, Chains, Target
from benchmarks.straight_line import in_python

# With fewer, numpyro shrinks the last window of its warm-up, and settles on too long a step.
_WARMUP = 150
_MOST_DRAWS = 1000


def _potential(target: Target) -> Callable[[Array], Array]:
    study, unknowns = target.study, in_python(target.unknowns, jnp)
    solve = diffrax_peer.fixed_step(study.work, target.substeps)
    seen = np.flatnonzero(study.series.observed)
    cases = study.series.cases[seen]

    def potential(z: Array) -> Array:
        point = target.centre + target.factor @ z
        inputs, (reporting, size) = unknowns(point)
        observed = solve(jnp.array(inputs))
        counted = (jnp.diff(observed) if study.cumulative else observed)[seen]
        mean = reporting * jnp.maximum(counted, 0.0) + 1e-9
        if target.dispersed:  # Written out, since numpyro's own is slow.
            ways = gammaln(cases + size) - gammaln(size) + size * jnp.log(size)
            rest = ways - (cases + size) * jnp.log(mean + size)
        else:
            rest = -mean
        return point @ point / 2 - jnp.sum(cases * jnp.log(mean) + rest)

    return potential


def sample(target: Target, limit: float) -> Chains:
    """After a warm-up to find its step size, it samples for `limit` seconds at most."""
    began, potential = time.perf_counter(), _potential(target)
    begin, advance = hmc(potential, algo="NUTS")
    options = {"step_size": 0.1, "adapt_mass_matrix": False, "target_accept_prob": TARGET_ACCEPT}
    with diffrax_peer.whole_loops():
        gradient = jax.jit(jax.value_and_grad(potential))
        states = [
            begin(ParamInfo(z, *gradient(z)), _WARMUP, rng_key=jax.random.key(chain), **options)
            for chain, z in enumerate(jnp.asarray(target.starts))
        ]
        states = jax.tree.map(lambda x: jnp.asarray(x, x.dtype), states)
        draw = jax.jit(advance).lower(states[0]).compile()
        compile = time.perf_counter() - began
        target.check("numpyro", [-gradient(z)[0] for z in jnp.asarray(target.probes)])

    def chain(state: HMCState) -> list[tuple[float, HMCState]]:
        for _ in range(_WARMUP):
            state = jax.block_until_ready(draw(state))
        kept, end = [], time.perf_counter() + limit
        while len(kept) < _MOST_DRAWS and (len(kept) < 4 or time.perf_counter() < end):
            seconds, state = once(lambda state=state: jax.block_until_ready(draw(state)))
            kept.append((seconds, state))
        return kept

    with ThreadPoolExecutor(len(states)) as pool:
        by_draw = list(zip(*pool.map(chain, states), strict=False))

    def each(read: Callable[[HMCState], Array]) -> np.ndarray:
        return np.array([[read(state) for _, state in chains] for chains in by_draw]).swapaxes(0, 1)

    return Chains(
        each(lambda state: state.z),
        sum(seconds for chains in by_draw for seconds, _ in chains) / len(states),
        compile,
        int(each(lambda state: state.diverging).sum()),
        float(each(lambda state: state.adapt_state.step_size).mean()),
        float(each(lambda state: state.num_steps).mean()),
        "fixed step",
    )
