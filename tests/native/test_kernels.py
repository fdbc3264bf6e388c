"""Kernels among JAX's transformations, threads and platforms."""

import resource
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.sharding import Mesh, PartitionSpec

from dengue_jax.native import calling, kernel, obstacle


def decay(rate, start, steps=20):
    last, path = lax.scan(lambda y, _: ((1 - rate) * y,) * 2, start, length=steps)
    return last, path


def test_sines_are_within_two_units_in_the_last_place():
    rng = np.random.default_rng(0)
    near_zeros = np.pi / 2 * rng.integers(1, 600_000, 5000)
    x = np.r_[rng.normal(size=20_000) * 10.0 ** rng.integers(-8, 12, 20_000), near_zeros]
    found = jax.jit(jax.vmap(kernel(lambda x: (jnp.sin(x), jnp.cos(x)))))(x)
    np.testing.assert_array_max_ulp(np.array(found), np.array([np.sin(x), np.cos(x)]), 2)


@pytest.mark.parametrize("runs", [1, 3, 17, 100])
def test_nested_batches_of_any_size_and_axis(agrees, runs):
    def grid(f):
        return jax.vmap(jax.vmap(f, (0, None)), (1, 0), out_axes=-1)

    rates = np.random.default_rng(0).random((runs, 2))
    agrees(decay, rates, np.array([1.0, 2.0]), transform=grid)


def test_an_empty_batch_and_a_result_that_ignores_the_batch():
    def both(rate, start):
        return decay(rate, start)[0], 2 * start

    assert jax.jit(jax.vmap(kernel(both), (0, None)))(np.zeros(0), 1.0)[0].shape == (0,)
    second = jax.jit(lambda rates: jax.vmap(kernel(both), (0, None))(rates, 1.5)[1])
    assert second(np.zeros(3)).tolist() == [3, 3, 3]


def test_a_traced_value_that_is_closed_over_keeps_its_gradient():
    slope = jax.jit(jax.grad(lambda rate: kernel(lambda start: decay(rate, start)[0])(3.0)))(0.1)
    assert slope == pytest.approx(-60 * 0.9**19)


def test_a_wide_batch_is_shared_among_threads_each_with_its_own_scratch(monkeypatch):
    monkeypatch.setattr(calling, "cores", lambda: 5)
    rates = np.linspace(1e-4, 1e-3, 3001)
    total = jax.jit(jax.vmap(kernel(lambda rate: decay(rate, 1.0, 3000)[1].sum())))
    assert "tensor<5x" in total.lower(rates).as_text()
    np.testing.assert_allclose(total(rates), (1 - rates) * (1 - (1 - rates) ** 3000) / rates, 1e-9)


def test_under_shard_map():
    mesh, split = Mesh(np.array(jax.devices()[:1]), ("runs",)), PartitionSpec("runs")
    last = jax.vmap(jax.grad(lambda rate: kernel(decay)(rate, rate)[0]))
    sharded = jax.shard_map(last, mesh=mesh, in_specs=split, out_specs=split)
    rates = np.array([0.1, 0.2])
    np.testing.assert_allclose(jax.jit(sharded)(rates), (1 - rates) ** 19 * (1 - 21 * rates))


def test_threads_may_compile_and_call_at_once():
    def work(steps):
        slope = jax.jit(jax.grad(lambda rate: kernel(lambda r: decay(r, 1.0, steps)[0])(rate)))
        return [float(slope(rate)) for rate in rates]

    rates, lengths = np.linspace(0, 0.01, 200), np.array([100, 200, 300] * 3)[:, None]
    with ThreadPoolExecutor(9) as pool:
        found = list(pool.map(work, lengths.ravel().tolist()))
    np.testing.assert_allclose(found, -lengths * (1 - rates) ** (lengths - 1), rtol=1e-10)


def test_memory_does_not_grow_over_thousands_of_calls():
    def resident():
        with open("/proc/self/statm") as status:  # noqa: PTH123
            return int(status.read().split()[1]) * resource.getpagesize()

    try:
        resident()
    except FileNotFoundError:
        pytest.skip("this system does not report the memory in use")
    # Each call starts a thread, and has 0.6 MB of residuals.
    slopes = jax.jit(jax.vmap(jax.grad(lambda r: kernel(lambda r: decay(r, 1.0, 600)[0])(r))))
    sizes = []
    for calls in (200, 3000):
        for _ in range(calls):
            slopes(np.full(128, 1e-3)).block_until_ready()
        sizes.append(resident())
    assert sizes[1] - sizes[0] < 20e6


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (lambda x: jnp.sort(x), "`sort`"),
        (lambda x: abs(x + 1j), "complex"),
        (lambda x: lax.bitcast_convert_type(x, np.int32), "bits of float64 as int32"),
        (
            lambda x: lax.scan(lambda c, _: (c[::-1] + 1, None), jnp.tile(x, 1000), length=2)[0],
            "3,000",
        ),
        (lambda x: (jax.debug.callback(lambda _: None, x), x + 1)[1], "side effects"),
    ],
)
def test_what_the_compiler_lacks_is_left_to_xla(function, reason):
    x, compiled = np.array([3.0, 1.0, 2.0]), jax.jit(kernel(function))
    assert reason in obstacle(compiled.trace(x).jaxpr.jaxpr)
    assert "@native_" not in compiled.lower(x).as_text()
    np.testing.assert_allclose(compiled(x), function(x))


def test_the_branch_for_a_cpu_is_taken(agrees):
    def by_platform(x):
        own = lax.platform_dependent(x, tpu=jnp.sort, cpu=jnp.sin, default=jnp.cos)
        usual = lax.platform_dependent(x, tpu=jnp.sort, default=jnp.exp)
        return jnp.sum(own * usual * jnp.diagonal(jnp.outer(x, x)))

    agrees(jax.value_and_grad(by_platform), np.array([3.0, 1.0, 2.0]))


def test_an_exported_function_stands_alone():
    exported = jax.export.export(jax.jit(kernel(decay)))(0.5, 8.0)
    assert "native_" not in exported.mlir_module()
    assert exported.call(0.5, 8.0)[1][2] == 1
