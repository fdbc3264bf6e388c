"""The kernels lower for CUDA. That needs no GPU, and says nothing of their speed on one."""

import jax
import numpy as np
import pytest
from jax.sharding import Mesh

import dengue_jax as dj
from dengue_jax.batch.evaluate import kernel
from dengue_jax.sweeps.lockstep import solve_run
from dengue_jax.sweeps.outputs import choose_outputs, thresholds
from dengue_jax.sweeps.steps import plan_steps

TS = np.arange(19.0)


def seasonal():
    return dj.models.Ignorance(beta_h=dj.Sinusoid(1.4e-8, cos=[2e-9], frequency=[0.019]))


def check_lowers(function, *args):
    exported = jax.export.export(function, platforms=["cuda"])(*args)
    assert exported.platforms == ("cuda",)
    text = exported.mlir_module()
    assert "xla_cpu" not in text and "callback" not in text


@pytest.mark.parametrize(
    ("transform", "step"), [(jax.jit, 1.0), (jax.value_and_grad, 1.0), (jax.value_and_grad, None)]
)
def test_solves_and_gradients(transform, step, monkeypatch):
    # diffrax raises its errors through a Python callback, which lowers only with a GPU present.
    monkeypatch.setattr("equinox._errors.EQX_ON_ERROR", "nan")
    if step is None:
        jax.clear_caches()  # Earlier tests' traces still hold the callback.

    def last(alpha):
        return dj.simulate(seasonal().replace(alpha=alpha), TS, step=step)["I"][-1]

    check_lowers(jax.jit(transform(last)), 5e-5)


@pytest.mark.parametrize(("solver", "dtype"), [("explicit", "float32"), ("stiff", "float64")])
def test_sweeps(solver, dtype):
    model, mesh = seasonal(), Mesh(np.array(jax.local_devices()[:1]), ("runs",))
    outputs = choose_outputs(model, None, ["I"], None, solver, dtype)
    for function, shared in [
        (solve_run, (model, {}, plan_steps(model, TS, 1.0), outputs)),
        (thresholds, (model, TS[[0, -1]], outputs)),
    ]:
        compiled, _ = kernel(function, mesh, {"alpha": np.ones(8)}, *shared)
        closed = jax.jit(lambda x, f=compiled, shared=shared: f({"alpha": x}, 1, shared))
        check_lowers(closed, np.ones((1, 2, 8)))
