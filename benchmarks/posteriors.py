"""Our posterior as the NUTS peers are given it, and what they give back."""

import dataclasses
from typing import NamedTuple

import casadi as ca
import jax
import numpy as np
from numpyro.distributions import biject_to
from numpyro.infer.util import potential_energy

import dengue_jax as dj
from benchmarks import studies
from dengue_jax.machine import cores

TARGET_ACCEPT = 0.9
# How far a peer's log density may stray from ours, apart from a constant.
SAME_DENSITY = 0.1
_PROBES = 8


@dataclasses.dataclass(frozen=True)
class Target:
    """A peer samples z, with point = centre + factor @ z: so it is lent a dense mass matrix."""

    study: studies.Study
    substeps: int
    unknowns: ca.Function
    dispersed: bool
    centre: np.ndarray
    factor: np.ndarray
    probes: np.ndarray  # Some of our draws, as z,
    log_densities: np.ndarray  # and our log density at each.

    @property
    def starts(self) -> np.ndarray:
        """One for each chain. There is a chain for each core, up to the four that we run."""
        return self.probes[: np.clip(cores(), 2, 4)]

    def gap(self, log_densities: list[float]) -> float:
        return float(np.ptp(log_densities - self.log_densities))

    def check(self, method: str, log_densities: list[float]) -> None:
        if not (gap := self.gap(log_densities)) <= SAME_DENSITY:
            raise RuntimeError(f"The log density of {method} strays from ours by {gap:.2g}.")


class Chains(NamedTuple):
    draws: np.ndarray  # [chain, draw, z]
    seconds: float  # The mean time that a chain took for them, without its warm-up.
    compile: float
    divergences: int
    step_size: float
    steps: float  # For each draw.
    how: str


def target_of(study: studies.Study, posterior: dj.Posterior, substeps: int) -> Target:
    priors, unbounded, columns = posterior.priors, {}, []
    for name, prior in sorted(priors.items()):
        draws = np.concatenate(posterior.samples[name].values)
        unbounded[name] = np.asarray(biject_to(prior.support).inv(draws))
        columns.append(((unbounded[name] - prior.loc) / prior.scale).reshape(len(draws), -1))
    points = np.hstack(columns)
    centre, factor = points.mean(0), np.linalg.cholesky(np.cov(points.T))

    model = dj.numpyro_model(study.series, study.model, **study.options)
    energy = jax.jit(lambda values: potential_energy(model, (), {}, values))
    chosen = np.linspace(0, len(points) - 1, _PROBES).astype(int)
    ours = np.array([-energy({name: x[i] for name, x in unbounded.items()}) for i in chosen])
    probes = np.linalg.solve(factor, (points[chosen] - centre).T).T
    unknowns = studies.unknowns(study, priors)
    return Target(study, substeps, unknowns, "dispersion" in priors, centre, factor, probes, ours)
