"""Past the paper: how much of Jakarta's posterior lies above the critical ignorance alpha*, and how
much of that is the prior's doing? Give a saved posterior.nc, or this calibrates one."""

import sys

import jax
import numpy as np
from ledger import Ledger, legend
from scipy import stats

import dengue_jax as dj

ledger = Ledger("jakarta_alpha")
if sys.argv[1:]:
    posterior = dj.load(sys.argv[1])
else:
    posterior = dj.calibrate(dj.read_cases("jakarta"), "ignorance")
    posterior.save(ledger.folder / "posterior.nc")
model, draws = posterior.model, posterior.settings()
if "alpha" not in draws or not isinstance(model, dj.models.Ignorance):
    sys.exit("This needs a posterior of the ignorance model in which alpha was free.")


@jax.jit
@jax.vmap
def critical(draw: dict) -> jax.Array:
    """alpha* moves with any recovery, waning or mosquito parameter that was free."""
    numbers = {name: draw[name] for name in model.parameters() if name in draw}
    return dj.direction_flip(model.replace(numbers), "alpha")


alpha, limits = np.asarray(draws["alpha"]), np.asarray(critical(draws))
if not np.isfinite(limits).all():
    sys.exit("alpha* was not found for every draw.")
above, limit, prior = alpha > limits, np.median(limits), posterior.priors["alpha"]
prior_draws = np.asarray(prior.sample(jax.random.key(0), (400_000,)))
before, after = np.mean(prior_draws > limit), above.mean()
ledger.finding("Critical ignorance alpha*", limit)
ledger.finding("Draws", f"{len(alpha)}, {'' if posterior.converged else 'NOT '}converged")
ledger.finding("Share of the prior above alpha*", before)
ledger.finding("Share of the posterior above alpha*", after)
ledger.finding("Bayes factor, above against below", after / (1 - after) * (1 - before) / before)
for level in (0.05, 0.5, 0.95):
    ledger.finding(f"Prior {level:.0%} point of alpha", np.quantile(prior_draws, level))
    ledger.finding(f"Posterior {level:.0%} point of alpha", np.quantile(alpha, level))
ledger.finding("Largest alpha that the prior allows", getattr(prior, "high", np.inf))

# Weighting each draw by the ratio of two priors gives the posterior under the other one. It holds
# only where there are draws: within the bound of their prior, and if enough of them keep a weight.
OTHER_PRIORS = {
    "Log-normal around 1e-7": stats.lognorm(1.5, scale=1e-7),
    "Log-normal around alpha*": stats.lognorm(2.0, scale=limit),
    "Log-normal around 1e-5": stats.lognorm(1.5, scale=1e-5),
    "Log-uniform, 1e-8 to 1e-4": stats.loguniform(1e-8, 1e-4),
    "Uniform, 0 to 1e-4": stats.uniform(0, 1e-4),
}
for name, other in OTHER_PRIORS.items():
    weights = np.exp(other.logpdf(alpha) - np.asarray(prior.log_prob(alpha)))
    effective = weights.sum() ** 2 / (weights**2).sum()
    share = f"{np.average(above, weights=weights):.3f}" if effective >= 100 else "unknown"
    ours = f"{other.sf(limit):.3f}, {share} ({effective:.0f} effective draws)"
    ledger.finding(f"{name}: prior, posterior above", ours)

with ledger.figure("alpha") as ax:
    bins = np.geomspace(1e-9, 1e-3, 49)
    for label, values, kind in (("Posterior", alpha, "stepfilled"), ("Prior", prior_draws, "step")):
        weights = np.full(len(values), 1 / len(values))
        ax.hist(values, bins, weights=weights, histtype=kind, linewidth=2, label=label)
    ax.axvline(limit, color="black", label="alpha*")
    ax.axvline(5.1021e-5, color="black", linestyle=":", label="The paper's estimate")
    ax.set(xscale="log", xlabel="Ignorance alpha (1/person)", ylabel="Share of draws")
    legend(ax, 4)
