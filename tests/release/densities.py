"""Posterior densities on synthetic counts, through the public interface alone.

Run with a release, it prints what `stored/densities-1.json` holds.
"""

import json

import jax
import numpy as np
from numpyro import handlers
from numpyro.infer.util import log_density

import dengue_jax as dj


def _series(frequency, periods, usual):
    """The first count is the largest, so the filter's ceiling is the same in every period."""
    rng = np.random.default_rng(periods)
    logs = 0.6 * np.cos(np.arange(periods) / 8) + 0.1 * rng.standard_normal(periods)
    cases = np.round(usual * np.exp(logs))
    cases[0], cases[20:23] = cases.max(), np.nan
    return dj.CaseSeries.regular(cases, "2020-01-01", frequency, 2e6, "synthetic")


def _streams():
    survey = dj.Serosurvey("2020-06-01", positive=300, tested=400)
    admitted = dj.Counts(
        [900, 700], ["2020-01-01", "2020-04-01", "2020-08-01"], observe="admission"
    )
    return {"reports": _series("weekly", 40, 200), "admitted": admitted, "survey": survey}


MODELS = {
    "weekly drift": lambda: dj.numpyro_model(_series("weekly", 110, 200), drift=True),
    "sparse daily drift": lambda: dj.numpyro_model(
        _series("daily", 60, 3), likelihood="poisson", drift=True
    ),
    "fixed cycles": lambda: dj.numpyro_model(_series("monthly", 48, 500), fixed={"alpha": 0}),
    "streams": lambda: dj.numpyro_model(_streams(), "serotypes", harmonics=1),
}


def density(model, values):
    """The log density and its gradient."""
    both = jax.jit(jax.value_and_grad(lambda values: log_density(model, (), {}, values)[0]))
    return both({name: np.asarray(x, float) for name, x in values.items()})


def _medians(model):
    sites = handlers.trace(handlers.seed(model, 0)).get_trace()
    free = {n: x["fn"] for n, x in sites.items() if x["type"] == "sample" and not x["is_observed"]}
    return {n: np.median(prior.sample(jax.random.key(0), (15,)), 0) for n, prior in free.items()}


if __name__ == "__main__":
    found = {}
    for name, make in MODELS.items():
        values = _medians(model := make())
        found[name] = dict(zip(("log_density", "gradient"), density(model, values), strict=True))
        found[name]["values"] = values
    print(json.dumps(jax.tree.map(lambda x: np.asarray(x).tolist(), found)))
