"""The kernels lower for CUDA. That needs no GPU, and says nothing of their speed on one."""

import jax
import numpy as np
import pytest
from jax.sharding import Mesh

import dengue_jax as dj
from dengue_jax.parallel.evaluate import kernel
from dengue_jax.sweeps.lockstep import solve_run
from dengue_jax.sweeps.outputs import choose_outputs, thresholds
from dengue_jax.sweeps.steps import plan_steps

TS = np.arange(19.0)


def seasonal():
    return dj.models.Ignorance(beta_h=dj.Sinusoid(1.4e-8, cos=[2e-9], frequency=[0.019]))


def check_lowers(function, *args):
    assert jax.export.export(function, platforms=["cuda"])(*args).platforms == ("cuda",)
    text = function.trace(*args).lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo.while" in text and "@native_" not in text and "callback" not in text


@pytest.mark.parametrize("transform", [jax.jit, jax.value_and_grad])
@pytest.mark.parametrize("step", [None, 1.0])
@pytest.mark.parametrize("solver", ["explicit", "stiff"])
def test_solves_and_gradients(transform, step, solver):
    def last(alpha):
        return dj.simulate(seasonal().replace(alpha=alpha), TS, step=step, solver=solver)["I"][-1]

    check_lowers(jax.jit(jax.vmap(transform(last))), np.full(3, 5e-5))


@pytest.mark.parametrize(("solver", "dtype"), [("explicit", "float32"), ("stiff", "float64")])
def test_sweeps(solver, dtype):
    model, mesh = seasonal(), Mesh(np.array(jax.local_devices()[:1]), ("runs",))
    outputs = choose_outputs(model, None, ["I"], None, solver, dtype)
    for function, runs, shared in [
        (
            solve_run,
            np.ones((8, 1)),
            ({"alpha": None}, model, {}, plan_steps(model, TS, 1), outputs),
        ),
        (thresholds, {"alpha": np.ones(8)}, (model, TS[[0, -1]], outputs)),
    ]:
        compiled, _ = kernel(function, mesh, runs, *shared)
        closed = jax.jit(lambda x, f=compiled, shared=shared: f(x, 1, shared))
        check_lowers(closed, jax.tree.map(lambda x: x[None, None], runs))
