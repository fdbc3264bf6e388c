"""Prints the time to a first value and gradient, for whichever dengue_jax is on the path."""

import functools
import json
import sys

import dengue_jax as dj
from benchmarks.measuring import once
from benchmarks.workloads import WORKLOADS, value_and_gradient


def main(model: str, step: str) -> None:
    work = WORKLOADS[model]
    _ = dj.simulate, work.model  # Names load on first use, and importing is not what is timed.
    call = value_and_gradient(work, functools.partial(work.simulate, step=float(step)))
    seconds, answer = once(call)
    found = {"seconds": seconds, "answer": work.comparable(*answer).tolist(), "file": dj.__file__}
    print(json.dumps(found))


if __name__ == "__main__":
    main(*sys.argv[1:])
