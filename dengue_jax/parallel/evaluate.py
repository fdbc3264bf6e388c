"""Map a function of one run over many, in cache-sized chunks, on every core or device."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.interpreters.partial_eval import dce_jaxpr
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.tree_util import PyTreeDef
from jaxtyping import Array, Int, PyTree

from dengue_jax.errors import InputError
from dengue_jax.machine import cores, on_all_cores
from dengue_jax.model.cells import count_cells, strata_of
from dengue_jax.model.definition import Model
from dengue_jax.model.edits import until_edited
from dengue_jax.progress import Progress, silent

# A CPU is fastest when a chunk's working set stays in cache, and a GPU when it has many lanes.
_CPU_CHUNK = 64
_GPU_CHUNK = 8192
_SQUARED_CELLS_A_CHUNK = 1_000_000
_CHUNKS_A_CALL = 64
_OUTPUT_BYTES_A_CALL = 32e6
_SPLIT = PartitionSpec("runs")

_OfTrees = Callable[..., PyTree]
_Types = tuple[tuple[tuple[int, ...], np.dtype, bool], ...]  # Shape, dtype, and whether it is weak.


def evaluate(
    function: _OfTrees,
    inputs: PyTree,
    *shared: PyTree,
    chunk: int | None = None,
    pack: Callable[[PyTree], PyTree] = lambda inputs: inputs,
    progress: Progress = silent,
    stage: str = "Solving",
) -> PyTree:
    """`function(run, *shared)` for each run along the first axis of `inputs`, as NumPy arrays.

    `shared` holds pytrees of numbers that are the same for every run, such as the model; put
    anything static in an `equinox.Module`'s static fields. The kernel is compiled once for each
    `function` and shape of one run, whatever the number of runs. `chunk` runs are vectorised
    together: keep it small for an adaptive solver, where they all wait for the slowest. `pack`
    may join a few runs' inputs into fewer arrays, which XLA handles faster, for `function` to take.
    """
    inputs = jax.tree.map(np.asarray, inputs)
    lengths = {leaf.shape[0] if leaf.ndim else 0 for leaf in jax.tree.leaves(inputs)}
    if len(lengths) != 1 or 0 in lengths:
        raise InputError("Every input needs one value for each run, and there must be a run.")
    (runs,) = lengths
    mesh = Mesh(np.array(jax.local_devices()), ("runs",))
    chunk = chunk or default_chunk()

    def piece(first: int, count: int) -> PyTree:
        return pack(jax.tree.map(lambda x: x[first : first + count], inputs))

    one_chunk = jax.tree.map(lambda x: np.empty((chunk, *x.shape[1:]), x.dtype), piece(0, 1))
    compiled, shapes = kernel(function, mesh, one_chunk, *shared)
    outputs = jax.tree.map(lambda x: np.empty((runs, *x.shape[1:]), x.dtype), shapes)
    run_bytes = sum(leaf[:1].nbytes for leaf in jax.tree.leaves(outputs))
    capacity = int(np.clip(_OUTPUT_BYTES_A_CALL // max(run_bytes * chunk, 1), 1, _CHUNKS_A_CALL))
    # Each thread makes calls of its own, which also keeps a GPU busy while the host copies.
    calls = cores() * math.ceil(runs / (cores() * mesh.size * capacity * chunk))
    stride = mesh.size * chunk * math.ceil(runs / (calls * mesh.size * chunk))

    if mesh.size > 1:  # Values that are already on one device would pin the call to it.
        shared = jax.device_put(shared, NamedSharding(mesh, PartitionSpec()))

    def call(first: int, needed: int) -> PyTree:
        count = needed * chunk

        def laid_out(x: np.ndarray) -> np.ndarray:
            shape = x.shape[1:]
            places = np.empty((mesh.size, capacity * chunk, *shape), x.dtype)
            for device, held in enumerate(places):
                own = x[device * count :][:count]
                # Spare places repeat the last run, which is as safe to solve as any.
                held[: len(own)], held[len(own) : count] = own, x[-1]
            return places.reshape(mesh.size, capacity, chunk, *shape)

        own_runs = piece(first, max(1, mesh.size * count))
        return compiled(jax.tree.map(laid_out, own_runs), needed, shared)

    def solve(first: int) -> int:
        rows = slice(first, min(first + stride, runs))
        needed = -(-(rows.stop - first) // (mesh.size * chunk))
        results = call(first, needed)
        for output, result in zip(*map(jax.tree.leaves, (outputs, results)), strict=True):
            filled = np.asarray(result)[:, :needed].reshape(-1, *output.shape[1:])
            output[rows] = filled[: rows.stop - first]
        return rows.stop

    if runs > stride:
        call(0, 0)  # Compiles, or each thread would.
    for done in on_all_cores(solve, range(0, runs, stride)):
        progress(stage, done, runs)
    return outputs


def default_chunk() -> int:
    return _CPU_CHUNK if jax.default_backend() == "cpu" else _GPU_CHUNK


def chunk_for(model: Model, most: int | None = None) -> int:
    """Fewer runs at once for a model with many strata, whose r0 takes a matrix for each."""
    room = _SQUARED_CELLS_A_CHUNK // count_cells(model) ** 2 if strata_of(model) else np.inf
    return int(np.clip(room, 1, most or default_chunk()))


def kernel(function: _OfTrees, mesh: Mesh, *arguments: PyTree) -> tuple[_OfTrees, PyTree]:
    """The compiled map for one chunk's `arguments`, and the shapes that the chunk gives.

    The map takes inputs shaped (device, chunk, run, ...), the count of chunks used, and `shared`.
    """
    leaves, tree = jax.tree.flatten(arguments)
    types = tuple((t.shape, t.dtype, t.weak_type) for t in map(jax.typeof, leaves))
    return _kernel(function, mesh, tree, types)


@until_edited
def _kernel(
    function: _OfTrees, mesh: Mesh, tree: PyTreeDef, types: _Types
) -> tuple[_OfTrees, PyTree]:
    def one_chunk(runs: PyTree, *shared: PyTree) -> PyTree:
        return jax.vmap(lambda run: function(run, *shared))(runs)

    # Traced out here, because diffrax's implicit solvers cannot be traced under shard_map and JAX
    # does not drop unused results inside a while loop.
    examples = [jax.ShapeDtypeStruct(shape, dtype, weak_type=weak) for shape, dtype, weak in types]
    traced, shapes = jax.make_jaxpr(one_chunk, return_shape=True)(*tree.unflatten(examples))
    jaxpr, _ = dce_jaxpr(traced.jaxpr, [True] * len(traced.out_avals), instantiate=True)

    def on_device(inputs: PyTree, used: Int[Array, ""], shared: PyTree) -> list[Array]:
        def fill(index: Int[Array, ""], outputs: list[Array]) -> list[Array]:
            runs = jax.tree.map(lambda x: x[0, index], inputs)
            results = jax.core.eval_jaxpr(jaxpr, traced.consts, *jax.tree.leaves((runs, shared)))
            return [whole.at[0, index].set(x) for whole, x in zip(outputs, results, strict=True)]

        capacity = jax.tree.leaves(inputs)[0].shape[1]
        empty = [jnp.zeros((1, capacity, *x.shape), x.dtype) for x in traced.out_avals]
        return lax.fori_loop(0, used, fill, empty)

    specs = (_SPLIT, PartitionSpec(), PartitionSpec())
    sharded = jax.shard_map(on_device, mesh=mesh, in_specs=specs, out_specs=_SPLIT, check_vma=False)
    return jax.jit(sharded), shapes
