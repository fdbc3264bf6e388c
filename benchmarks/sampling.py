"""NUTS, beside numpyro on diffrax and Stan."""

import functools
import shutil
from collections.abc import Iterator

import numpy as np

import dengue_jax as dj
from benchmarks import numpyro_peer, stan_peer, stan_server, studies
from benchmarks.measuring import Line, once
from benchmarks.posteriors import Chains, Target, target_of
from benchmarks.solves import fixed_step
from benchmarks.workloads import Workload
from dengue_jax.inference.sampling.convergence import chain_figures

# Looser than our own limits, since the peers' runs are shorter.
_MOST_RHAT, _LEAST_EFFECTIVE, _MOST_DIVERGENT = 1.05, 100, 0.01


def nuts(work: Workload, quick: bool) -> Iterator[Line]:
    study = studies.to_sample(work)
    brief = {"chains": 2, "warmup": 50, "draws": 100, "starts": 2} if quick else {}
    ours = functools.partial(
        dj.calibrate, study.series, study.model, drift=False, **study.options, **brief
    )
    first, (seconds, posterior) = once(ours)[0], once(ours)
    summary = posterior.summary()
    effective, doubtful = summary["min_ess_bulk"], not posterior.converged
    note = f"{study.series.name}; {_health(summary, seconds, summary['divergences'], doubtful)}"
    line = Line("dengue-jax", seconds / effective, "s", first - seconds, note=note)
    line.unconverged = doubtful
    yield line

    target, limit = target_of(study, posterior, fixed_step(work)[0]), 2 if quick else 20
    chains = numpyro_peer.sample(target, limit)
    yield _line("numpyro on diffrax, tuned", target, chains).against(line, 10, uses=effective)

    if not (shutil.which("g++") and (version := stan_server.version())):
        yield Line("Stan", None, note="skipped: httpstan or g++ is not installed")
        return
    method = f"Stan, httpstan {version}"
    try:
        chains = stan_peer.sample(target, chains, limit)
    except TimeoutError:
        yield Line(method, None, note="stopped: its chains took far longer than planned")
    else:
        yield _line(method, target, chains).against(line, uses=effective)


def _line(method: str, target: Target, chains: Chains) -> Line:
    points = target.centre + chains.draws @ target.factor.T
    found = dict(zip(("max_rhat", "min_ess_bulk"), chain_figures(points), strict=False))
    converged = (
        found["max_rhat"] <= _MOST_RHAT
        and found["min_ess_bulk"] >= _LEAST_EFFECTIVE
        and chains.divergences <= _MOST_DIVERGENT * points[..., 0].size
    )
    # In units of our posterior's spread, within which 100 effective draws place a mean to 0.1.
    shift = np.abs(chains.draws.mean((0, 1))).max()
    if converged and shift > 0.5:
        raise RuntimeError(f"The mean of {method} is {shift:.1f} standard deviations from ours.")
    note = f"{chains.how}; {_health(found, chains.seconds, chains.divergences, not converged)}"
    each = chains.seconds / found["min_ess_bulk"]
    return Line(method, each, compile=chains.compile, note=note, unconverged=not converged)


def _health(found: dict[str, float], seconds: float, divergences: int, doubtful: bool) -> str:
    return (
        f"{found['min_ess_bulk']:,.0f} effective samples in {seconds:.1f} s, "
        f"R-hat {found['max_rhat']:.3f}, {divergences} divergent{'; **not converged**' * doubtful}"
    )
