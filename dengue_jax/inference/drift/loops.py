"""How the filter's loops are compiled. A kernel has an instruction for every number of an array,
so long work must stay a loop there, while XLA is quickest with it all in one array."""

from collections.abc import Callable
from typing import NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from dengue_jax.model.cells import count_cells, strata_of
from dengue_jax.model.definition import Model
from dengue_jax.model.structure import is_stiff
from dengue_jax.model.types import Either
from dengue_jax.native import kernel, left_to_xla

_Carry = TypeVar("_Carry")
_Function = TypeVar("_Function", bound=Callable[..., object])
_Row = Callable[[Float[Either, " input"]], Float[Either, " output"]]

# A kernel's loop carries an array of at most 2,048 numbers, and a covariance is one.
_MOST_NATIVE_DIMENSIONS, _MOST_NATIVE_CELLS = 44, 128
_MOST_UNROLLED = 100  # Rows, times the size of each.


class Loops(NamedTuple):
    """`reason` says why the filter is left to XLA, and is empty if it is not."""

    reason: str

    @classmethod
    def of(cls, model: Model, dimension: int) -> Self:
        if strata_of(model) and is_stiff(type(model)):
            return cls("the stiff solver inverts a matrix over all strata")
        large = dimension > _MOST_NATIVE_DIMENSIONS or count_cells(model) > _MOST_NATIVE_CELLS
        return cls("the filter is too large for a kernel" * large)

    def compiled(self, function: _Function) -> _Function:
        return left_to_xla(function, self.reason) if self.reason else kernel(function)  # type: ignore[return-value]

    def rows(
        self, function: _Row, matrix: Float[Either, "row input"]
    ) -> Float[Array, "row output"]:
        """`function` of each row."""
        if self.reason or matrix.size <= _MOST_UNROLLED:
            return jnp.asarray(jax.vmap(function)(matrix))
        return lax.map(function, matrix)

    def units(self, function: _Row, size: int, work: int) -> Float[Array, "input output"]:
        """`function` of each unit vector, where one call handles about `work` numbers."""
        if self.reason or size * work <= _MOST_UNROLLED:
            return jnp.asarray(jax.vmap(function)(jnp.eye(size)))
        # The compiler would unroll a loop over a table of constants.
        unit = jnp.eye(size)[0]
        return lax.scan(lambda x, _: (jnp.roll(x, 1), jnp.asarray(function(x))), unit, length=size)[
            1
        ]


def scan(
    body: Callable[[_Carry, PyTree], tuple[_Carry, PyTree]], carry: _Carry, inputs: PyTree
) -> tuple[_Carry, PyTree]:
    """`lax.scan`, with no loop around a single step."""
    if len(jax.tree.leaves(inputs)[0]) > 1:
        return lax.scan(body, carry, inputs)
    carry, output = body(carry, jax.tree.map(lambda x: x[0], inputs))
    return carry, jax.tree.map(lambda x: x[None], output)


def when(
    wanted: Bool[Either, ""] | np.bool,
    body: Callable[[_Carry, PyTree], tuple[_Carry, PyTree]],
    carry: _Carry,
    x: PyTree,
) -> tuple[_Carry, PyTree]:
    """`body(carry, x)` if `wanted`, and otherwise the same carry and zeros."""
    body = jax.jit(body)  # Traced once, for its shapes too.
    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), body.eval_shape(carry, x)[1])
    return lax.cond(wanted, body, lambda carry, _: (carry, blank), carry, x)


def scan_periods(
    body: Callable[[_Carry, PyTree], tuple[_Carry, PyTree]],
    carry: _Carry,
    inputs: PyTree,
    real: Bool[Either, " period"] | None,
    reverse: bool = False,
) -> tuple[_Carry, PyTree]:
    """`lax.scan`, passing over any periods that are not `real` and only fill a capacity."""

    def step(carry: _Carry, each: PyTree) -> tuple[_Carry, PyTree]:
        return body(carry, each[0]) if real is None else when(each[1], body, carry, each[0])

    # Recomputing a period is cheaper than storing its intermediate values for the gradient.
    return lax.scan(jax.checkpoint(step, prevent_cse=False), carry, (inputs, real), reverse=reverse)
