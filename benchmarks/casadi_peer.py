"""CasADi, stepping the same methods as dengue-jax: RK4, or ROS34PW2 where the model is stiff.

Harmonics advance by recurrence, and the stiff step's LU is unrolled over its non-zero entries.
"""

import math
from typing import Any

import casadi as ca
import numpy as np

from benchmarks.workloads import Workload
from dengue_jax.solve.solvers import RK4, Rosenbrock


def step_functions(work: Workload, substeps: int) -> tuple[Any, Any]:
    """`begin(inputs) -> (state, constants)` and `step(state, constants) -> state`."""
    dt, size = 1 / substeps, len(work.start)
    times = (Rosenbrock if work.stiff else RK4).stage_times[1:]
    x, count = ca.SX.sym("x", work.inputs.size), work.harmonics
    mean, *amplitudes, frequency = work.wave_of(x)
    turns = [f(math.tau * c * dt * frequency) for c in times for f in (ca.cos, ca.sin)]
    outputs = [ca.vertcat(*work.y0(x), *amplitudes), ca.vertcat(mean, x[-4], x[-3], *turns)]
    begin = ca.Function("begin", [x], outputs)

    state, constants = (ca.SX.sym("s", output.numel()) for output in outputs)
    y, a, b = state[:size], state[size : size + count], state[size + count :]
    stages = [(a, b)]
    for at in range(3, constants.numel(), 2 * count):
        cos, sin = constants[at : at + count], constants[at + count : at + 2 * count]
        stages.append((a * cos + b * sin, b * cos - a * sin))

    def field(stage: int, y: Any) -> Any:
        beta = constants[0] + ca.sum1(stages[stage][0])
        return ca.vertcat(*work.equations(ca.vertsplit(y), beta, constants[1], constants[2]))

    moved = (_rosenbrock if work.stiff else _runge_kutta)(field, y, dt)
    return begin, ca.Function("step", [state, constants], [ca.cse(ca.vertcat(moved, *stages[-1]))])


def _runge_kutta(field: Any, y: Any, dt: float) -> Any:
    k1 = field(0, y)
    k2 = field(1, y + dt / 2 * k1)
    k3 = field(1, y + dt / 2 * k2)
    return y + dt / 6 * (k1 + 2 * (k2 + k3) + field(2, y + dt * k3))


def _rosenbrock(field: Any, y: Any, dt: float) -> Any:
    method, size = Rosenbrock, y.numel()
    first, outputs = field(0, y), range(size)
    jacobian = ca.jacobian(first, y)
    lu = ca.densify(ca.SX.eye(size) - method._diagonal * dt * jacobian)
    for k in outputs:  # SX drops products with zero, so only the non-zero entries cost anything.
        lu[k, k] = 1 / lu[k, k]
        for i in outputs[k + 1 :]:
            lu[i, k] *= lu[k, k]
            for j in outputs[k + 1 :]:
                lu[i, j] -= lu[i, k] * lu[k, j]

    def solve(right: Any) -> Any:
        x = ca.vertsplit(right)
        for i in outputs:
            x[i] -= sum(lu[i, j] * x[j] for j in outputs[:i])
        for i in reversed(outputs):
            x[i] = (x[i] - sum(lu[i, j] * x[j] for j in outputs[i + 1 :])) * lu[i, i]
        return ca.vertcat(*x)

    def combined(weights: Any, factor: float) -> Any:
        return sum(factor * w * each for w, each in zip(weights, increments, strict=True))

    increments = [solve(first)]
    for stage, (push, reach) in enumerate(zip(*method.transformed()[:2], strict=True), 1):
        reached = y + combined(reach, dt)
        increments.append(solve(field(stage, reached) + combined(push, 1)))
    return reached + method._diagonal * dt * increments[-1]


def observed(work: Workload, substeps: int, x: Any) -> Any:
    """The observed compartment at every time, for numbers or symbols."""
    begin, step = step_functions(work, substeps)
    state, constants = begin(x)
    states = step.mapaccum(work.horizon * substeps)(state, constants)
    return ca.horzcat(state[work.index], states[work.index, substeps - 1 :: substeps])


def value_and_gradient(work: Workload, substeps: int, compiled: bool) -> Any:
    """Of the mean square, as one SX graph for CasADi's own machine or as a loop compiled to C."""
    x = (ca.MX if compiled else ca.SX).sym("x", 14)
    loss = ca.sumsqr(observed(work, substeps, x)) / work.ts.size
    flags = {"flags": ["-O2", "-march=native"]}
    options = {"jit": True, "compiler": "shell", "jit_options": flags} if compiled else {}
    function = ca.Function("loss", [x], [loss, ca.densify(ca.gradient(loss, x))], options)
    # A buffer skips the conversion of arguments, which would cost as much as a short solve.
    buffer, evaluate = function.buffer()
    arrays = np.empty(14), np.empty(1), np.empty(14)
    buffer.set_arg(0, memoryview(arrays[0]))
    buffer.set_res(0, memoryview(arrays[1]))
    buffer.set_res(1, memoryview(arrays[2]))

    def call(inputs: np.ndarray, keep_alive: Any = buffer) -> tuple[float, np.ndarray]:
        arrays[0][:] = inputs
        evaluate()
        return arrays[1][0], arrays[2]

    return call


def fixed_step_error(work: Workload, substeps: int) -> float:
    return work.error(observed(work, substeps, work.inputs).full().ravel())
