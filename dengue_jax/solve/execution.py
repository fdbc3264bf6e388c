"""Whether a model's solves run as native kernels, and if not, why."""

import dataclasses

import diffrax
import jax
import numpy as np
from jaxtyping import Scalar

from dengue_jax.model.definition import Model
from dengue_jax.model.structure import structure
from dengue_jax.model.values import as_positive
from dengue_jax.native import obstacle
from dengue_jax.solve.simulate import simulate


@dataclasses.dataclass(frozen=True)
class ExecutionPath:
    """How a solve is run.

    Attributes:
        native: Whether it is one native kernel. If not, XLA runs it: with the same results, and on
            a CPU more slowly.
        reason: Why, in words.
    """

    native: bool
    reason: str

    def __str__(self) -> str:
        return f"{'Native kernel' if self.native else 'XLA'}: {self.reason}."


def execution_path(
    model: Model,
    *,
    step: float | None = None,
    solver: str | diffrax.AbstractSolver = "auto",
    gradient: bool = False,
) -> ExecutionPath:
    """Whether `simulate` runs `model` as a native kernel on this machine, and if not, why.

    The model is traced, and nothing is compiled or solved. See *Native kernels*.

    Args:
        model: The model to ask about.
        step: As for `simulate`.
        solver: As for `simulate`.
        gradient: Ask about the run's gradient, and not the run.
    """
    structure(model)
    ts = np.arange(3.0) * (1.0 if step is None else as_positive("step", step))

    def total(model: Model) -> Scalar:
        return simulate(model, ts, step=step, solver=solver).ys.sum()

    traced = jax.make_jaxpr(jax.grad(total) if gradient else total)(model)
    if not isinstance(solver, str):
        return ExecutionPath(False, "a diffrax solver that is passed goes to diffeqsolve")
    if reason := obstacle(traced.jaxpr):
        return ExecutionPath(False, reason)
    return ExecutionPath(True, "it is small, and the compiler has all of its operations")
