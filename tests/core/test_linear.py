import re
from pathlib import Path

import jax
import numpy as np
from numpy.testing import assert_allclose

import dengue_jax as dj
from dengue_jax.solve import linear


def test_a_system_that_needs_pivoting_and_its_gradient():
    random = np.random.default_rng(0)
    matrix, right = random.normal(size=(5, 5)) * (1 - np.eye(5)), random.normal(size=5)
    x = np.linalg.solve(matrix, right)
    total, slopes = jax.jit(jax.value_and_grad(lambda m: linear.solve(m, right).sum()))(matrix)
    assert_allclose(total, x.sum(), rtol=1e-12)
    assert_allclose(slopes, -np.outer(np.linalg.solve(matrix.T, np.ones(5)), x), rtol=1e-10)


def test_no_compiled_code_calls_lapack():
    """It can deadlock in a batch, which no test could wait for."""
    call = re.compile(r"(jnp|jax\.scipy|lax)\.linalg\.(?!norm)\w+\(")
    sources = Path(dj.__file__).parent.rglob("*.py")
    assert [path.name for path in sources if call.search(path.read_text(encoding="utf-8"))] == []
