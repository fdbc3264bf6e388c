"""Whether draws can be relied on: R-hat, effective sizes and divergences, or Pareto k."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpyro.diagnostics import effective_sample_size, gelman_rubin
from scipy import special

from dengue_jax.inference.sampling.draws import Draws

_MOST_RHAT, _HOPEFUL_RHAT = 1.01, 1.05
_LEAST_ESS, _MOST_DIVERGENT = 400, 0.001
_LEAST_EFFICIENCY, _MOST_PARETO_K = 0.3, 0.7

_Chains = Float[np.ndarray, "chain draw unknown"]


class Health(NamedTuple):
    figures: dict[str, float | None]  # For the summary.
    doubts: list[str]
    diverged: bool = False
    near: bool = False  # Whether the chains fall short by so little that longer ones should do.
    remarks: tuple[str, ...] = ()

    @property
    def converged(self) -> bool:
        return not self.doubts

    @property
    def struggling(self) -> bool:
        return self.diverged or not self.near


def health_of(sampled: Draws) -> Health:
    if "log_weight" in sampled.stats:
        return _of_weights(sampled.stats["log_weight"].ravel())
    rhat, bulk, tail = chain_figures(sampled.points)
    diverging, faults = sampled.stats["diverging"], []
    if not rhat <= _MOST_RHAT:
        faults.append(f"the chains disagree (R-hat {rhat:.3f}, above {_MOST_RHAT})")
    if not (bulk >= _LEAST_ESS and tail >= _LEAST_ESS):
        where = " in the tails" * (tail < bulk)
        faults.append(f"there are {min(bulk, tail):.0f} effective draws{where}, under {_LEAST_ESS}")
    near = bool(faults) and rhat < _HOPEFUL_RHAT
    if diverged := bool(diverging.mean() > _MOST_DIVERGENT):
        faults.append(f"{diverging.sum()} of {diverging.size} draws diverged")
    doubt = (
        f"The sampler has not converged: {'; '.join(faults)}. Do not rely on the intervals. "
        "Take more draws, fit fewer unknowns, or give narrower priors."
    )
    figures: dict[str, float | None] = {"max_rhat": rhat, "min_ess_bulk": bulk}
    figures |= {"min_ess_tail": tail, "divergences": int(diverging.sum())}
    return Health(figures, [doubt] if faults else [], diverged, near)


@np.errstate(all="ignore")  # A chain that never moved gives NaN, which passes no limit.
def chain_figures(points: _Chains) -> tuple[float, float, float]:
    """The worst R-hat, and bulk and tail effective sizes, of Vehtari et al. (2021) and ArviZ."""
    half = points.shape[1] // 2
    split = np.concatenate([points[:, :half], points[:, -half:]])
    low, median, high = np.quantile(split, [0.05, 0.5, 0.95], axis=(0, 1))
    scores, folded = _normal_scores(split), _normal_scores(np.abs(split - median))
    rhat = np.max([gelman_rubin(scores), gelman_rubin(folded)])
    tails = np.concatenate([split <= low, split <= high], axis=2).astype(float)
    return float(rhat), _least_effective(scores), _least_effective(tails)


def _normal_scores(points: _Chains) -> _Chains:
    columns = points.reshape(-1, points.shape[2]).T
    ranks = [
        (np.searchsorted(ordered, x) + np.searchsorted(ordered, x, "right") + 1) / 2
        for x, ordered in zip(columns, np.sort(columns), strict=True)
    ]
    shares = (np.transpose(ranks) - 3 / 8) / (columns.shape[1] + 1 / 4)
    return special.ndtri(shares).reshape(points.shape)


def _least_effective(points: _Chains) -> float:
    total = points.shape[0] * points.shape[1]
    # Draws that alternate can make the estimate huge or negative.
    return float(total / np.max(total / effective_sample_size(points), initial=1 / np.log10(total)))


def _of_weights(log_weights: Float[np.ndarray, " draw"]) -> Health:
    # Capped, so that this describes the bulk of the draws, and Pareto k their tail.
    weights = np.exp(np.minimum(log_weights - np.quantile(log_weights, 0.99), 0))
    efficiency, k = float(weights.mean() ** 2 / np.mean(weights**2)), pareto_k(log_weights)
    figures: dict[str, float | None] = {"efficiency": efficiency, "pareto_k": k}
    figures |= dict.fromkeys(("max_rhat", "min_ess_bulk", "min_ess_tail", "divergences"))
    poor = (
        f"The Laplace approximation is poor here: its Pareto k is {k:.2f} (at most "
        f"{_MOST_PARETO_K} is needed), and its draws are worth {efficiency:.0%} of exact ones "
        f"(at least {_LEAST_EFFICIENCY:.0%}). Use NUTS before relying on the intervals."
    )
    return Health(figures, [] if efficiency > _LEAST_EFFICIENCY and k <= _MOST_PARETO_K else [poor])


def pareto_k(log_weights: Float[np.ndarray, " draw"]) -> float:
    """The shape of the largest weights' tail (Vehtari et al. 2024). Above 0.7, the posterior has
    mass where the approximation has almost none. With too few draws to tell, it is infinite."""
    from scipy import stats  # Slow to import, and NUTS does without it.

    count = int(min(len(log_weights) / 5, 3 * np.sqrt(len(log_weights))))
    if count < 5:
        return np.inf
    largest = np.sort(log_weights)[-count - 1 :]
    excess = np.expm1(np.minimum(largest[1:] - largest[0], 300.0))
    if not np.median(excess) > 1e-9:  # The weights are equal, as when the draws are exact.
        return 0.0
    with np.errstate(all="ignore"):
        return float(stats.genpareto.fit(excess / np.median(excess), 0.5, floc=0, scale=1.0)[0])
