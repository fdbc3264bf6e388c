"""Which path a model takes, and that both give the same results."""

import json

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import dengue_jax as dj
from dengue_jax.native import code
from dengue_jax.solve.equations import Equations

TS = np.arange(30.0)


class Decay(dj.Model):
    rate: float = dj.parameter(0.1)
    compartments = ("A",)
    stiff = False

    def flows(self, y):
        return [dj.Flow("decay", "A", None, self.rate * y.A)]

    def initial_state(self):
        return {"A": 100.0}


@pytest.mark.parametrize("step", [None, 1.0])
@pytest.mark.parametrize("solver", ["explicit", "stiff"])
def test_kernels_and_xla_give_the_same_run_and_gradient(solver, step, monkeypatch):
    def native_and_results():
        fresh = type("Fresh", (dj.models.Ignorance,), {})  # Compiled code is kept for each class.

        def loss(level):
            wave = dj.Sinusoid(1.4e-6 * level, cos=2e-7 * level, frequency=0.02)
            model = fresh(beta_h=wave, delta=dj.Piecewise([10], [0.0, level]))
            ys = dj.simulate(model, TS, step=step, solver=solver).ys
            return jnp.log1p(ys).sum(), ys

        lowered = jax.jit(jax.grad(loss, has_aux=True)).lower(0.01)
        return "@native_" in lowered.as_text(), *lowered.compile()(0.01)

    native, *ours = native_and_results()
    monkeypatch.setenv("DENGUE_JAX_FUSE", "0")
    still_native, *theirs = native_and_results()
    assert (native, still_native) == (True, False)
    for a, b in zip(ours, theirs, strict=True):
        assert_allclose(a, b, rtol=1e-11 if step else 1e-8)
    assert str(dj.execution_path(Decay())) == "XLA: DENGUE_JAX_FUSE is 0."


@pytest.mark.parametrize("step", [None, 0.25])
def test_an_operation_that_the_compiler_lacks_is_named_and_still_solved(step):
    class Sorted(Decay):
        def flows(self, y):
            return [dj.Flow("decay", "A", None, self.rate * jnp.sort(jnp.stack([y.A, 2 * y.A]))[0])]

    path = dj.execution_path(Sorted(), step=step)
    assert not path.native and "`sort`" in path.reason
    assert_allclose(dj.simulate(Sorted(), TS, step=step)["A"], 100 * np.exp(-0.1 * TS), rtol=1e-6)


def test_the_other_reasons(monkeypatch, cli):
    assert dj.execution_path(Decay(rate=dj.Table([0, 9], [0, 1])), gradient=True).native
    assert "diffeqsolve" in dj.execution_path(Decay(), solver=diffrax.Dopri5()).reason
    described = json.loads(cli("models", "control", "--json").stdout)["models"]["control"]
    assert [path.split(":")[0] for path in described["execution"].values()] == ["Native kernel"] * 2
    monkeypatch.setattr(code, "MOST_INSTRUCTIONS", 50)
    assert "too large" in dj.execution_path(dj.models.Awareness(), step=0.3).reason


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{"solver": diffrax.Dopri5()}, {"adjoint": diffrax.RecursiveCheckpointAdjoint()}]
)
def test_a_solver_or_adjoint_that_is_passed_goes_to_diffeqsolve(options):
    slope = jax.jit(jax.grad(lambda rate: dj.simulate(Decay(rate=rate), TS, **options)["A"][10]))
    lowered = slope.lower(0.1)
    assert "diffeqsolve" in lowered.as_text() and "@native_" not in lowered.as_text()
    assert lowered.compile()(0.1) == pytest.approx(-1000 / np.e, rel=1e-6)


@pytest.mark.parametrize("ts", [np.arange(1e6 + 1), np.array([0, 1e6])], ids=["kept", "between"])
def test_a_million_steps_and_their_gradient(ts):
    def last(rate):
        return dj.simulate(Decay(rate=rate), ts, step=1.0)["A"][-1]

    assert_allclose(jax.jit(jax.value_and_grad(last))(1e-6), [100 / np.e, -1e8 / np.e], rtol=1e-8)


def test_the_adaptive_path_has_second_derivatives_and_slopes_in_time():
    curvature = jax.jit(jax.hessian(lambda rate: dj.simulate(Decay(rate=rate), TS)["A"][10]))(0.1)
    assert curvature == pytest.approx(1e4 / np.e, rel=1e-6)
    slopes = jax.jit(jax.jacfwd(lambda ts: dj.simulate(Decay(), ts)["A"][1:]))(
        np.array([2.0, 7, 12])
    )
    a, b = 10 * np.exp([-0.5, -1])
    assert_allclose(slopes, [[a, -a, 0], [b, 0, -b]], rtol=1e-5, atol=1e-12)


def test_reverse_mode_over_reverse_mode_on_the_adaptive_path():
    def left(rate):
        return dj.simulate(Decay(rate=rate), TS)["A"][10]

    twice = jax.grad(jax.grad(left))
    assert twice(0.1) == pytest.approx(1e4 / np.e, rel=1e-6)
    assert jax.jit(jax.grad(twice))(0.1) == pytest.approx(-1e5 / np.e, rel=1e-5)


@pytest.mark.parametrize("stages", [4, 12])
def test_a_late_import_into_empty_stages_reaches_the_final_size(stages):
    latent = [f"E{i}" for i in range(stages)]

    class Staged(dj.Model):
        imports: float = dj.parameter(0.0)
        compartments = ("S", *latent, "I")
        infected = compartments[1:]
        stiff = False

        def flows(self, y):
            onward = zip(latent, self.compartments[2:], strict=True)
            return [
                dj.Flow("infection", "S", "E0", (0.5 * y.I + self.imports) * y.S / 1e6),
                dj.Flow("recovery", "I", None, 0.2 * y.I),
                *(dj.Flow("stage", a, b, stages / 6 * getattr(y, a)) for a, b in onward),
            ]

        def initial_state(self):
            return {"S": 1e6}

    run = dj.simulate(Staged(imports=dj.Piecewise([100, 101], [0, 5, 0])), [0.0, 700.0])
    left = float(run["S"][-1]) / 1e6
    assert -np.log(left) == pytest.approx(2.5 * (1 - left) + 5e-6, rel=1e-6) and left < 0.2


def test_a_large_stiff_model_solves_with_a_dense_jacobian():
    rates = np.geomspace(0.1, 1e4, 40)
    start = {f"x{i}": 1.0 for i in range(rates.size)}
    many = dj.from_vector_field(lambda t, y, _: -rates * y, initial_state=start, parameters={})
    run = dj.simulate(many(), [0.0, 1.0], solver="stiff", atol=1e-10)
    assert_allclose(run.ys[-1], np.exp(-rates), rtol=1e-6, atol=1e-8)


def _expressions():
    leaves = st.sampled_from(["y.A", "y.B", "y.C", "m.a", "m.b", "m.wave", "2", "0.3"])
    forms = ["({} * {})", "({} / {})", "({} + {})", "({} * {} / y.A)", "jnp.minimum({}, {})"]
    return st.recursive(
        leaves, lambda x: st.builds(str.format, st.sampled_from(forms), x, x), max_leaves=6
    )


_ENDS = st.sampled_from(["A", "B", "C", None])


@pytest.mark.slow
@settings(max_examples=40)
@given(
    st.lists(st.tuples(st.sampled_from("fg"), _ENDS, _ENDS, _expressions()), min_size=1, max_size=6)
)
def test_rearranged_equations_equal_the_flows_added_up(declared):
    class Random(dj.Model):
        a: float = dj.parameter(0.7)
        b: float = dj.parameter(1.9)
        wave: float = dj.parameter(1.0)
        compartments = ("A", "B", "C")

        def flows(self, y):
            shared = self.a * y.A / y.B  # As a force of infection is.
            scope = {"m": self, "y": y, "jnp": jnp}
            return [
                dj.Flow(name, source, target, eval(rate, scope) * (shared if name == "g" else 1))
                for name, source, target, rate in declared
            ]

        def initial_state(self):
            return {}

    y = dict(zip("ABC", np.array([3.0, 0.4, 11.0]), strict=True))
    flows = Random(wave=1.3).flows(dj.State(**y))
    model = Random(wave=dj.Sinusoid(1.0, cos=0.3, frequency=1.0))
    change, counted = Equations(model, {"both": ("f", "g"), "f": ("f",)})(
        0.0, tuple(map(jnp.asarray, y.values())), {"wave": jnp.asarray(1.3, float)}
    )
    expected = [sum(f.rate * ((f.target == n) - (f.source == n)) for f in flows) for n in y]
    total = sum(f.rate for f in flows)
    assert_allclose(change, expected, rtol=0, atol=1e-13 * total)
    assert_allclose(counted["both"], total, rtol=1e-13)
    assert_allclose(counted["f"], sum(f.rate for f in flows if f.name == "f"), rtol=1e-13)
