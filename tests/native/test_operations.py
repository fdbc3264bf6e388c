"""Each operation of the compiler against XLA, at the values where implementations differ."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from dengue_jax.native import kernel

FLOATS = [np.nan, np.inf, -np.inf, 0.0, -0.0, 1.0, -1.0, 0.5, -0.5, 2.5, -3.0, 0.1, 40.0, 1e10]
UNARY = (
    *("abs", "acos", "acosh", "asin", "asinh", "atan", "atanh", "cbrt", "ceil", "cos", "cosh"),
    *("erf", "erfc", "exp", "exp2", "expm1", "floor", "is_finite", "log", "log1p", "logistic"),
    *("neg", "round", "rsqrt", "sign", "sin", "sinh", "sqrt", "square", "tan", "tanh"),
)
BINARY = ("add", "sub", "mul", "div", "rem", "max", "min", "eq", "ne", "lt", "le", "gt", "ge")
TYPES = (bool, np.int8, np.uint8, np.int32, np.uint32, np.int64, np.uint64, np.float32, np.float64)
ONE_BY_ONE = pytest.mark.parametrize("transform", [lambda f: f, jax.vmap], ids=["arrays", "lanes"])


def pairs(values, dtype):
    return np.array(list(itertools.product(values, repeat=2)), dtype).T


@ONE_BY_ONE
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_functions_of_floats(agrees, dtype, transform):
    def unary(x):
        powers = [x**n for n in (-3, -1, 0, 1, 2, 5)]
        others = [jnp.round(x), lax.lgamma(abs(x)), x / 3, x / 0.0, x * 0.0, x - x]
        return [getattr(lax, name)(x) for name in UNARY], powers, others, list(map(x.astype, TYPES))

    def binary(x, y):
        named = [getattr(lax, name)(x, y) for name in (*BINARY, "atan2", "pow")]
        return named, jnp.clip(x, y, 2.0), jnp.logaddexp(x, y), jnp.mod(x, y)

    agrees(unary, np.array(FLOATS, dtype), transform=transform)
    agrees(binary, *pairs(FLOATS, dtype), transform=transform)


@ONE_BY_ONE
def test_bits_shift_and_change_type_as_in_xla(agrees, transform):
    def shifted(x, by):
        shifts = lax.shift_left, lax.shift_right_logical, lax.shift_right_arithmetic
        return [shift(x, by) for shift in shifts]

    for dtype in (np.int64, np.uint8):
        values = np.array([-(2**63), -9, -1, 0, 1, 7, 8, 63, 64, 200]).astype(dtype)
        agrees(shifted, *pairs(values, dtype), transform=transform)
    agrees(lambda x: (-x.view(np.int64)).view(float), np.array([1.5, -3.0]), transform=transform)


@ONE_BY_ONE
@pytest.mark.skipif(not hasattr(lax, "sinpi"), reason="this JAX has no such operations")
def test_what_newer_jax_builds_special_functions_from(agrees, transform):
    def parts(x):
        return lax.sinpi(x), lax.cospi(x), lax.polynomial(x, [1.0, 5.0, x, 2.0])

    x = np.r_[np.arange(-2.5, 2.6, 0.25), 1e-9, 3 + 1e-9, 1e15 + 0.5, np.nan]
    agrees(parts, x, transform=transform)


@pytest.mark.slow
@ONE_BY_ONE
@pytest.mark.parametrize("dtype", [np.int8, np.int32, np.int64, np.uint8, np.uint64])
def test_integers_wrap_and_divide_by_zero_as_in_xla(agrees, dtype, transform):
    def everything(x, y):
        named = [getattr(lax, name)(x, y) for name in BINARY]
        bits = x & y, x | y, x ^ y, ~x, (x < y) ^ (x == 7), ~(x < y), (x < y) < (y == 7)
        return named, bits, -x, abs(x), lax.sign(x), x**3, x // y, list(map(x.astype, TYPES))

    low, high = np.iinfo(dtype).min, np.iinfo(dtype).max
    values = [low, high, 0, 1, 7, 2, *([-1, -7] if low else [])]
    agrees(everything, *pairs(values, dtype), transform=transform)


def test_a_sum_is_not_reordered():
    # Added from the left, the 1 is lost in the first sum and kept in the second.
    sums = jax.jit(kernel(lambda big, one: (big + one - big, big - big + one)))
    assert list(map(float, sums(1e20, 1.0))) == [0, 1]


def shapes(x):
    return (
        x.T[::-1, 1:],
        x[::2, 1::3],
        lax.reshape(x, (x.size,), (1, 0)),
        lax.pad(x, 7.0, [(1, 2, 1), (0, 1, 0)]),
        jnp.concatenate([x, 2 * x[:, :2]], 1),
        jnp.stack([x, x + 1], 1),
        jnp.split(x, [1, 3], 1),
        jnp.unstack(x[:3]),
        x[None, :, :1] * jnp.arange(2.0)[:, None, None],
        lax.pad(x, 7.0, [(-1, 2, 1), (1, -2, 0)]),
        x[:0].sum(0),
        jnp.tile(x[:, :2], (2, 3)),
    )


def reductions(x):
    functions = (jnp.sum, jnp.max, jnp.min, jnp.argmax, jnp.argmin, jnp.all, jnp.any)
    found = [f(x, axis) for f in functions for axis in (0, 1, None)]
    return found, x[:3].prod(0), x[:3] @ x[:2].T, jnp.einsum("ij,ij->j", x, x)


@pytest.mark.parametrize("function", [shapes, reductions])
@pytest.mark.parametrize("rows", [4, 150], ids=["unrolled", "looped"])
def test_arrays_small_and_large(agrees, function, rows):
    x = np.random.default_rng(0).integers(-3, 4, (3, rows, 5)).astype(float)
    x[1, 2, 1] = x[1, 3, 1] = np.nan
    x[2, 0, 0] = np.inf
    agrees(function, x[1])
    agrees(function, x, transform=jax.vmap)


def looked_up(x, i):
    rows = jnp.stack([i, 1 - i, i])
    return (
        x[i],
        x[rows, 1:3],
        x[np.array([2, 0]), i],
        x.at[rows].get(mode="fill", fill_value=-5.0),
        lax.dynamic_slice(x, (i, 2 * i), (2, 2)),
        jax.vmap(lambda row, j: row[j])(x[:3], rows),
        jnp.asarray(np.arange(100.0) ** 2)[i],
        jnp.interp(i * 0.7, np.arange(90.0), np.arange(90.0) ** 2),
        jnp.searchsorted(np.array([-0.0, 1.0, 3.0, np.nan]), x[i, 0]),
    )


def updated(x, i):
    rows = jnp.stack([i, 1 - i, i])
    return (
        x.at[i].set(9.0),
        x.at[rows, 1].add(x[:3, 0]),
        x.at[rows].multiply(2.0, mode="clip"),
        jax.vmap(lambda row, j: row.at[j].set(0.5))(x[:3], rows),
        lax.dynamic_update_slice(x, x[:2, :2] + 1, (i, 2 * i)),
        jnp.cumsum(x, 0),
        lax.cumsum(x, 1, reverse=True),
    )


@pytest.mark.parametrize(("function", "rows"), [(looked_up, 4), (looked_up, 150), (updated, 4)])
def test_indices_out_of_bounds_and_different_in_each_lane(agrees, function, rows):
    x = np.random.default_rng(1).normal(size=(7, rows, 5))
    i = np.array([0, 1, 3, -1, -2, 1000, -1000])
    agrees(function, x[0], i[3])
    agrees(function, x[0], i, transform=lambda f: jax.vmap(f, (None, 0)))
    agrees(function, x, i, transform=jax.vmap)


@pytest.mark.parametrize("name", ["exp", "log", "log1p"])
def test_exponentials_in_lanes_are_within_two_units_of_the_last_place(name):
    rng = np.random.default_rng(0)
    sizes = 10 ** rng.uniform(-300, 300, 4000)
    edges = [0.0, -0.0, 1.0, -1.0, 709.7, 709.9, -708.0, -800.0, 1.7e308, np.inf, -np.inf, np.nan]
    x = np.r_[edges, sizes, -sizes, rng.uniform(-2, 2, 20_000), rng.uniform(-700, 700, 20_000)]
    with np.errstate(all="ignore"):
        exact = getattr(np, name)(x.astype(np.longdouble)).astype(float)
    found = np.asarray(jax.jit(jax.vmap(kernel(getattr(jnp, name))))(x))
    ordinary = np.isfinite(exact) & (np.abs(exact) > 1e-300)
    np.testing.assert_array_max_ulp(found[ordinary], exact[ordinary], 2)
    np.testing.assert_allclose(found[~ordinary], exact[~ordinary], atol=1e-300)
