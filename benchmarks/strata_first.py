"""Prints the time to a first answer for some districts, with tracing and compiling."""

import json
import sys

import jax
import numpy as np

import dengue_jax as dj
from benchmarks.measuring import once
from benchmarks.strata_models import City


def main(work: str, districts: str) -> None:
    city = City.of(int(districts))
    _ = dj.simulate, dj.r0  # Names load on first use, and importing is not what is timed.
    calls = {
        "fixed": lambda: city.ours(city.beta, step=1.0),
        "adaptive": lambda: city.ours(city.beta),
        "scan": lambda: jax.jit(lambda beta: city.by_scan(beta, stacked=False))(city.beta),
        "diffrax": lambda: jax.jit(lambda beta: city.by_diffrax(beta, 1e-8))(city.beta),
        "r0": lambda: dj.r0(city.model),
    }
    seconds, answer = once(lambda: float(np.asarray(calls[work]()).sum()))
    print(json.dumps({"seconds": seconds, "answer": answer}))


if __name__ == "__main__":
    main(*sys.argv[1:])
