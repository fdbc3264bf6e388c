"""Priors that each place borrows from the others, for the unknowns of the drift and the noise.

In units of the usual prior, a place's unknown is a part that all places share plus one of its own,
and their variances add up to 1. So a place that is alone keeps the usual prior.
"""

from collections.abc import Collection, Mapping

import numpy as np
import numpyro.distributions as dist
from jaxtyping import Float
from scipy import special

from dengue_jax.inference.drift.estimation import DriftTarget
from dengue_jax.statespace.priors import normal_form
from dengue_jax.statespace.streams.emissions import DISPERSION
from dengue_jax.statespace.unknowns import DRIFT

# For each unknown: its usual prior's centre and spread, and then the precision that a place's
# counts add and that times their estimate, both in the prior's units.
Finding = Mapping[str, Float[np.ndarray, "4 ..."]]

# The variances tried for a place's own part. Places are never taken to be quite alike.
_OWN = np.linspace(0.25, 1.0, 16)
# Their phase counts from each series' own first day.
_NOT_SHARED = (f"{DRIFT}reporting_season",)


def finding_of(target: DriftTarget, given: Collection[str] = ()) -> Finding:
    """What one place's counts say, by Laplace's approximation, but for priors that were `given`."""
    (mode, basis, _), problem, found = target.coordinates, target.problem, {}
    variances = np.sum(basis**2, axis=1)
    for name, at in problem.places.items():
        shared = name == DISPERSION or name.startswith(DRIFT)
        if shared and name not in (*given, *_NOT_SHARED) and normal_form(problem.priors[name]):
            variance = np.minimum(variances[at], 1.0)
            said = [1 / variance - 1, mode[at] / variance]
            usual = [problem.centre[name], problem.spread[name]]
            found[name] = np.array([*usual, *np.reshape(said, (2, *np.shape(usual[0])))])
    return found


def borrowed_priors(findings: Mapping[str, Finding]) -> dict[str, dict[str, dist.Distribution]]:
    """For each place, what the others' findings predict of its unknowns."""
    priors: dict[str, dict[str, dist.Distribution]] = {place: {} for place in findings}
    for name in sorted({name for finding in findings.values() for name in finding}):
        places = [place for place in findings if name in findings[place]]
        centre, spread, *said = np.stack([findings[place][name] for place in places], 1)
        mean, variance = _from_the_others(*said)
        family = dist.Normal if centre.ndim > 1 else dist.LogNormal
        for i, place in enumerate(places):
            scale = spread[i] * np.sqrt(variance[i])
            priors[place][name] = family(centre[i] + spread[i] * mean[i], scale)
    return priors


def _from_the_others(
    precision: Float[np.ndarray, "place ..."], information: Float[np.ndarray, "place ..."]
) -> tuple[Float[np.ndarray, "place ..."], Float[np.ndarray, "place ..."]]:
    """Each place's predictive mean and variance given the others, in the random-effects model

        θ_i = μ + u_i,    u_i ~ Normal(0, w),    μ ~ Normal(0, 1 − w),

    with w averaged over a grid by its evidence (Gelman et al., 2013, section 5.4).
    """
    own = _OWN.reshape(-1, *[1] * precision.ndim)
    kept = 1 / (1 + own * precision)
    each = precision * kept, information * kept, (own * information**2 * kept + np.log(kept)) / 2
    precision, information, log_evidence = (x.sum(1, keepdims=True) - x for x in each)
    shared = (1 - own) / (1 + (1 - own) * precision)  # The variance of μ, given the others.
    log_evidence += (shared * information**2 - np.log1p((1 - own) * precision)) / 2
    weights, means = special.softmax(log_evidence, axis=0), shared * information
    mean = np.sum(weights * means, axis=0)
    return mean, np.sum(weights * (own + shared + (means - mean) ** 2), axis=0)
