"""Partial rank correlations and Sobol indices of sampled results, with 95% intervals."""

import numpy as np
from jaxtyping import Bool, Float
from scipy import stats

_Z_95 = stats.norm.ppf(0.975)
# A result that moves less than this share of its size is rounding error, not variation.
_CONSTANT = 1e-11

_Results = Float[np.ndarray, "sample result"]
Statistics = dict[str, Float[np.ndarray, "input result"]]


def partial_rank_correlations(
    inputs: Float[np.ndarray, "sample input"], results: _Results
) -> Statistics:
    """One regression of a result's ranks on all the inputs' ranks gives all its correlations."""
    samples, count = inputs.shape
    x, y = (stats.rankdata(values, axis=0) - (samples + 1) / 2 for values in (inputs, results))
    inverse = np.linalg.inv(x.T @ x)
    slopes = inverse @ (x.T @ y)
    # The floor gives the other inputs 0, not 0/0, when one of them fixes the ranks by itself.
    unexplained = np.maximum(((y - x @ slopes) ** 2).sum(axis=0), 1e-6)
    t = slopes / np.sqrt(np.outer(np.diag(inverse), unexplained))
    t = np.where(_varies(results), t, np.nan)
    prcc, fisher_z = t / np.sqrt(1 + t**2), np.arcsinh(t)
    freedom = samples - count - 1
    # Bonett and Wright's variance of Fisher's z for ranks. It relies on the Latin hypercube: with
    # plain random samples of a deterministic model it is too small.
    margin = _Z_95 * np.sqrt((1 + prcc**2 / 2) / (freedom - 1))
    return {
        "prcc": prcc,
        "prcc_low": np.tanh(fisher_z - margin),
        "prcc_high": np.tanh(fisher_z + margin),
        "p_value": 2 * stats.t.sf(np.abs(t) * np.sqrt(freedom), freedom),
    }


def variance_shares(
    a: _Results, b: _Results, mixed: Float[np.ndarray, "input sample result"]
) -> Statistics:
    """Sobol indices by Saltelli's (first) and Jansen's (total) estimators.

    `a` and `b` come from two independent designs, and `mixed[i]` from the first with input i taken
    from the second. The intervals are by the delta method: SciPy's bootstrap costs more than the
    solves once there is a result for every time.
    """
    both = np.concatenate([a, b])
    centre, spread = both.mean(axis=0), np.where(_varies(both), both.std(axis=0), np.nan)
    a, b, mixed = ((values - centre) / spread for values in (a, b, mixed))
    variance_terms = (a**2 + b**2) / 2
    shares: Statistics = {}
    for name, terms in {"first": b * (mixed - a), "total": (mixed - a) ** 2 / 2}.items():
        share = terms.mean(axis=1)
        influence = terms - share[:, None] * variance_terms
        margin = _Z_95 * influence.std(axis=1) / np.sqrt(len(a))
        shares |= {name: share, f"{name}_low": share - margin, f"{name}_high": share + margin}
    return shares


def _varies(results: _Results) -> Bool[np.ndarray, " result"]:
    return np.ptp(results, axis=0) > _CONSTANT * np.abs(results).max(axis=0)
