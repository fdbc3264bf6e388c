"""Random small programs, with nested loops and branches, against XLA."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from jax import lax

SIZE = 3
# Each trial compiles, so shrinking a failure would take many minutes.
UNSHRUNK = settings(phases=[Phase.generate])
# Each maps two vectors and a count to a vector, and is bounded so that rounding cannot grow.
SMOOTH = [
    lambda x, y, n: 0.5 * (x + y),
    lambda x, y, n: jnp.tanh(x * y - 0.25),
    lambda x, y, n: x / (2 + y**2),
    lambda x, y, n: jnp.sin(x)[::-1] + jnp.exp(-abs(y)) * 0.5,
    lambda x, y, n: jnp.where(x > 0.3, y, -x),
    lambda x, y, n: jnp.maximum(x, 0.5 * y - 0.1),
    lambda x, y, n: x.at[n].set(y[n - 1]),
    lambda x, y, n: jnp.concatenate([x[1:], jnp.cos(x @ y)[None]]),
    lambda x, y, n: x * (n % 3).astype(x.dtype) / 2 + jax.nn.sigmoid(y.sum()),
    lambda x, y, n: jax.checkpoint(lambda x: jnp.log1p(x**2) * 0.5)(x),
]
ROUGH = [
    lambda x, y, n: x / y,
    lambda x, y, n: jnp.log(x),
    lambda x, y, n: jnp.where(jnp.isfinite(x), x, y.min()),
    lambda x, y, n: ((x * 2.3).astype(np.int32) // n).astype(x.dtype),
    lambda x, y, n: y[jnp.argmax(x)] + (x <= y),
]


def then(first, second):
    return lambda x, y, n: second(first(x, y, n), x, n + 1)


def scanned(body, length, reverse):
    def run(x, y, n):
        def step(x, row):
            x = body(x, row[0], n + row[1])
            return x, x[0]

        rows = jnp.outer(jnp.linspace(-1, 1, length, dtype=x.dtype), y), np.arange(length)
        x, kept = lax.scan(step, x, rows, reverse=reverse)
        return x + kept.sum() / 8

    return run


def branched(*sides):
    return lambda x, y, n: lax.switch(n % 3 + (x[0] > 0.2), sides, x, y, n)


def repeated(body):
    return lambda x, y, n: lax.fori_loop(0, n % 4, lambda i, x: body(x, y, n + i), x)


def programs(operations, *, whiles):
    def grown(parts):
        return st.one_of(
            st.builds(then, parts, parts),
            st.builds(scanned, parts, st.integers(0, 4), st.booleans()),
            st.builds(branched, parts, parts, parts),
            *([st.builds(repeated, parts)] if whiles else []),
        )

    simple = st.sampled_from(operations)
    return grown(grown(simple) | simple)


def inputs(seed, dtype, odd):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(2, 5, SIZE))
    if odd:
        special = rng.choice([np.nan, np.inf, -np.inf, 0.0], x.shape)
        x = np.where(rng.random(x.shape) < 0.2, special, x)
    return *x.astype(dtype), rng.integers(-3, 8, 5)


def batched(mapped, args):
    """Arguments with the batch axis only where `mapped`, and the vmap that suits them."""
    axes = tuple(0 if each else None for each in mapped)
    chosen = [x if each else x[0] for x, each in zip(args, mapped, strict=True)]
    return chosen, lambda f: jax.vmap(f, axes) if any(mapped) else f


MAPPED = st.tuples(*[st.booleans()] * 3)
SEEDS = st.integers(0, 2**16)


@settings(UNSHRUNK, max_examples=40)
@given(programs(SMOOTH + ROUGH, whiles=True), SEEDS, st.sampled_from(["f4", "f8"]), MAPPED)
def test_values(agrees, program, seed, dtype, mapped):
    args, transform = batched(mapped, inputs(seed, dtype, odd=True))
    agrees(program, *args, transform=transform)


@pytest.mark.slow
@settings(UNSHRUNK, max_examples=15)
@given(programs(SMOOTH, whiles=False), SEEDS, MAPPED, st.booleans())
def test_gradients(agrees, program, seed, mapped, batch_first):
    args, batch = batched(mapped, inputs(seed, "f8", odd=False))

    def gradient(f):
        return jax.value_and_grad(lambda x, y, n: jnp.sum(f(x, y, n) ** 2 * x), (0, 1))

    def transform(f):
        return gradient(batch(f)) if batch_first else batch(gradient(f))

    agrees(program, *args, transform=transform)


@pytest.mark.slow
@settings(UNSHRUNK, max_examples=8)
@given(programs(SMOOTH, whiles=True), SEEDS)
def test_forward_jacobians_through_loops_of_unknown_length(agrees, program, seed):
    def transform(f):
        return jax.vmap(lambda x, y, n: (f(x, y, n), jax.jacfwd(f, (0, 1))(x, y, n)))

    agrees(program, *inputs(seed, "f8", odd=False), transform=transform)


@pytest.mark.slow
@settings(UNSHRUNK, max_examples=3)
@given(programs(SMOOTH, whiles=False), SEEDS)
def test_second_derivatives(agrees, program, seed):
    def transform(f):
        def loss(x, y, n):
            return jnp.sum(f(x, y, n) ** 2)

        return lambda *x: (loss(*x), jax.hessian(loss)(*x), jax.jacrev(jax.grad(loss))(*x))

    agrees(program, *(x[0] for x in inputs(seed, "f8", odd=False)), transform=transform)
