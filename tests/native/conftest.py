import jax
import numpy as np
import pytest

from dengue_jax.native import kernel


@pytest.fixture(scope="session")
def agrees():
    """Checks that `transform(kernel(function))` is machine code, and gives XLA's results."""

    def check(function, *args, transform=lambda f: f):
        lowered = jax.jit(transform(kernel(function))).lower(*args)
        text = lowered.as_text()
        assert "custom_call @native_" in text and "stablehlo.while" not in text
        ours, theirs = lowered.compile()(*args), jax.jit(transform(function))(*args)
        single = "f32" in text
        for mine, expected in zip(*map(jax.tree.leaves, (ours, theirs)), strict=True):
            assert (mine.shape, mine.dtype) == (expected.shape, expected.dtype)
            if expected.dtype.kind == "f":
                tolerance = 3e-4 if single else 1e-10
                np.testing.assert_allclose(mine, expected, rtol=tolerance, atol=tolerance)
            else:
                np.testing.assert_array_equal(mine, expected)

    return check
