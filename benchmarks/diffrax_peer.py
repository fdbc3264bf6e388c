"""diffrax: plainly, as its documentation shows it, and tuned as far as we know how."""

import contextlib
import os
from collections.abc import Callable, Iterator
from typing import ClassVar

import diffrax
import jax.numpy as jnp
from jax import Array

from benchmarks.casadi_peer import step_functions
from benchmarks.straight_line import in_python
from benchmarks.workloads import Workload

_THRESHOLD = " --xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold="
_USUAL_BYTES = 1024


@contextlib.contextmanager
def whole_loops() -> Iterator[None]:
    """What is compiled within has each loop as one kernel, which XLA does only for tiny ones.

    XLA has only a flag for it, which the worker has told it to read afresh for each compilation.
    """
    flags = os.environ["XLA_FLAGS"].partition(_THRESHOLD)[0]
    os.environ["XLA_FLAGS"] = f"{flags}{_THRESHOLD}{10**8}"
    try:
        yield
    finally:  # XLA keeps the last value that it saw, so dropping the flag would not undo it.
        os.environ["XLA_FLAGS"] = f"{flags}{_THRESHOLD}{_USUAL_BYTES}"


def adaptive(work: Workload, x: Array, tolerance: float) -> Array:
    """The observed compartment at every time."""

    def field(t: Array, y: Array, x: Array) -> Array:
        mean, cos, sin, frequency = work.wave_of(x)
        angles = 2 * jnp.pi * frequency * t
        beta = mean + jnp.sum(cos * jnp.cos(angles) + sin * jnp.sin(angles))
        return jnp.stack(work.equations(y, beta, x[-4], x[-3]))

    return diffrax.diffeqsolve(
        diffrax.ODETerm(field),
        diffrax.Kvaerno5() if work.stiff else diffrax.Tsit5(),
        work.ts[0],
        work.ts[-1],
        None,
        jnp.asarray(work.y0(x)),
        x,
        saveat=diffrax.SaveAt(ts=work.ts),
        stepsize_controller=diffrax.PIDController(rtol=tolerance, atol=tolerance),
        max_steps=2**14,
        throw=False,
    ).ys[:, work.index]


class _WrittenOut(diffrax.AbstractSolver):
    """diffrax has neither of our methods, and its own take several times as long for a step."""

    advance: Callable[[Array, Array], tuple[Array, ...]]
    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation

    def init(self, *_: object) -> None:
        return None

    def func(self, terms: diffrax.ODETerm, t0: Array, y0: Array, args: Array) -> Array:
        return terms.vf(t0, y0, args)

    def step(
        self, terms: diffrax.ODETerm, t0: Array, t1: Array, y0: Array, args: Array, *_: object
    ) -> tuple[Array, None, dict[str, Array], None, diffrax.RESULTS]:
        y1 = jnp.stack(self.advance(y0, args))
        return y1, None, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful


def fixed_step(work: Workload, substeps: int) -> Callable[[Array], Array]:
    """inputs -> the observed compartment at every time, by the same method and step as ours."""
    begin, advance = (in_python(function, jnp) for function in step_functions(work, substeps))
    steps = work.horizon * substeps

    def solve(x: Array) -> Array:
        state, constants = map(jnp.array, begin(x))
        return diffrax.diffeqsolve(
            # The solver holds the equations, so the term gives only their shape.
            diffrax.ODETerm(lambda t, y, args: y),
            _WrittenOut(advance),
            0.0,
            float(work.horizon),
            1 / substeps,
            state,
            constants,
            saveat=diffrax.SaveAt(t0=True, steps=True, fn=lambda t, y, args: y[work.index]),
            # With a checkpoint for every step, the backward pass solves nothing again.
            adjoint=diffrax.RecursiveCheckpointAdjoint(checkpoints=steps),
            max_steps=steps,
            throw=False,
        ).ys[::substeps]

    return solve
