"""A prior is part of the filter's kernel, which would be ten times slower if left to XLA."""

import jax
import numpy as np
import pytest
from scipy import stats

from dengue_jax.native import kernel, obstacle
from dengue_jax.statespace.priors import as_prior

PRIORS = {
    "Beta(2,40)": stats.beta(2, 40),
    "Exponential(2)": stats.expon(scale=1 / 2),
    "Gamma(2,3)": stats.gamma(2, scale=1 / 3),
    "HalfNormal(2)": stats.halfnorm(scale=2),
    "LogNormal(0,2)": stats.lognorm(2),
    "LogUniform(0.1,3)": stats.loguniform(0.1, 3),
    "Normal(1,2)": stats.norm(1, 2),
    "Uniform(0,2)": stats.uniform(0, 2),
}


@pytest.mark.parametrize("text", PRIORS)
def test_the_density_of_a_named_prior_is_native(text):
    density = kernel(jax.value_and_grad(lambda x, prior: prior.log_prob(x)))
    compiled, prior = jax.jit(jax.vmap(density, (0, None))), as_prior("x", text)
    x = np.array([0.15, 0.3, 0.9])
    assert obstacle(compiled.trace(x, prior).jaxpr.jaxpr) is None
    np.testing.assert_allclose(compiled(x, prior)[0], PRIORS[text].logpdf(x), rtol=1e-7)
