"""Stan's NUTS, on the quicker of its own ODE solver and our step written out."""

import math
import re
import time
from collections import Counter
from pathlib import Path

import casadi as ca
import numpy as np

from benchmarks import stan_server
from benchmarks.casadi_peer import step_functions
from benchmarks.measuring import loosest, once
from benchmarks.posteriors import SAME_DENSITY, Chains, Target
from benchmarks.straight_line import written_out

_NAME = re.compile(r"\bv\d+")


def _function(name: str, function: ca.Function, output: int = 0) -> str:
    sizes = {argument: function.numel_in(argument) for argument in function.name_in()}
    cells = [[a] if n == 1 else [f"{a}[{i + 1}]" for i in range(n)] for a, n in sizes.items()]
    lines, results = written_out(function, cells)
    arguments = ", ".join(f"{'real' if n == 1 else 'vector'} {a}" for a, n in sizes.items())
    body = _body(lines, f"[{', '.join(results[output])}]'").replace("math.", "")
    return f"vector {name}({arguments}) {{\n{body}\n}}\n"


def _body(assignments: list[str], returned: str) -> str:
    """Only what is used twice gets a statement: httpstan allows a second to check a program."""
    values = dict(line.split(" = ") for line in assignments)
    uses = Counter(_NAME.findall(" ".join([*values.values(), returned])))
    named = [name for name in values if uses[name] > 1 and "[" not in values[name]]

    def expanded(text: str) -> str:
        return _NAME.sub(lambda v: v[0] if v[0] in named else f"({expanded(values[v[0]])})", text)

    lines = [f"real {name} = {expanded(values[name])};" for name in named]
    return "\n".join([*lines, f"return {expanded(returned)};"])


def _solver(target: Target) -> str:
    return "ode_bdf_tol" if target.study.work.stiff else "ode_rk45_tol"


def _program(target: Target) -> str:
    work = target.study.work
    t, y, x = ca.SX.sym("t"), ca.SX.sym("y", len(work.start)), ca.SX.sym("x", work.inputs.size)
    mean, cos, sin, frequency = work.wave_of(x)
    angles = math.tau * t * frequency
    beta = mean + ca.dot(cos, ca.cos(angles)) + ca.dot(sin, ca.sin(angles))
    # Only the unknowns are passed, since Stan solves for the sensitivity to each argument.
    change = ca.vertcat(*work.equations(ca.vertsplit(y), beta, x[-4], work.inputs[-3]))
    begin, advance = step_functions(work, target.substeps)
    functions = [
        _function("inputs", target.unknowns),
        _function("counting", target.unknowns, 1),
        _function("initial", ca.Function("initial", [x], [ca.vertcat(*work.y0(x))])),
        _function("rates", ca.Function("rates", [t, y, x[:-3]], [ca.cse(change)])),
        _function("first_state", begin),
        _function("constants", begin, 1),
        _function("advance", advance),
    ]
    rest = Path(__file__).with_name("posterior.stan").read_text(encoding="utf-8")
    return f"functions {{\n{''.join(functions)}}}\n{rest.replace('SOLVER', _solver(target))}"


def _data(target: Target, tolerance: float) -> dict[str, object]:
    study, seen = target.study, np.flatnonzero(target.study.series.observed)
    return {
        "unknown_count": target.centre.size,
        "input_count": study.work.inputs.size,
        "periods": study.work.horizon,
        "count": seen.size,
        "substeps": target.substeps,
        "watched": study.work.index + 1,
        "cumulative": int(study.cumulative),
        "dispersed": int(target.dispersed),
        "seen": (seen + 1).tolist(),
        "cases": study.series.cases[seen].round().astype(int).tolist(),
        "centre": target.centre.tolist(),
        "factor": target.factor.tolist(),
        "tolerance": tolerance,
    }


def sample(target: Target, like: Chains, limit: float) -> Chains:
    """With the step size of `like`, for as many draws as should take `limit` seconds."""
    with stan_server.serving() as ask:
        compile, (built,) = once(lambda: ask("models", {"program_code": _program(target)}))

        def densities(tolerance: float) -> list[float]:
            data = _data(target, tolerance)
            asked = ({"data": data, "unconstrained_parameters": z} for z in target.probes.tolist())
            return [ask(f"{built['name']}/log_prob", body)[0]["log_prob"] for body in asked]

        def run(tolerance: float, draws: int, depth: int = 10) -> Chains:
            options = {
                "function": "stan::services::sample::hmc_nuts_diag_e_adapt",
                "data": _data(target, tolerance),
                "num_samples": draws,
                "max_depth": depth,
                # httpstan cannot switch adaptation off. This holds the step at ten times stepsize.
                **{"num_warmup": 1, "gamma": 1e12, "stepsize": like.step_size / 10},
            }
            begun = [
                ask(f"{built['name']}/fits", options | {"init": {"z": z}, "random_seed": seed})[0]
                for seed, z in enumerate(target.starts.tolist())
            ]
            end = time.monotonic() + 30 + 2 * limit
            fits = [_finished(ask, operation, end) for operation in begun]
            how = f"{_solver(target)} at {tolerance:.0e}" if tolerance else "fixed step"
            return _chains(fits, compile, how)

        def gradient_seconds(tolerance: float) -> float:
            trial = run(tolerance, draws=16, depth=4)
            return trial.seconds / (trial.draws.shape[1] * trial.steps)

        target.check("Stan", densities(0.0))
        matched = loosest(lambda tolerance: target.gap(densities(tolerance)), SAME_DENSITY / 2)
        each, tolerance = min((gradient_seconds(t), t) for t in (0.0, matched))
        return run(tolerance, int(np.clip(limit / (each * like.steps), 8, 1000)))


def _finished(ask: stan_server.Ask, operation: dict, end: float) -> list[dict]:
    """The messages of a fit."""
    while not operation["done"]:
        if time.monotonic() > end:
            raise TimeoutError
        time.sleep(0.25)
        (operation,) = ask(operation["name"], None)
    if "name" not in operation["result"]:
        raise RuntimeError(f"Stan failed: {operation['result']}")
    return ask(operation["result"]["name"], None)


def _chains(fits: list[list[dict]], compile: float, how: str) -> Chains:
    written = [[m["values"] for m in messages if m["topic"] == "sample"] for messages in fits]
    draws = [[values for values in chain if isinstance(values, dict)] for chain in written]
    times = [re.search(r"([\d.e+-]+) seconds \(Sampling\)", str(chain))[1] for chain in written]

    def each(name: str) -> np.ndarray:
        return np.array([[draw[name] for draw in chain] for chain in draws])

    return Chains(
        np.stack([each(name) for name in draws[0][0] if name.startswith("z.")], -1),
        float(np.mean([float(seconds) for seconds in times])),
        compile,
        int(each("divergent__").sum()),
        float(each("stepsize__").mean()),
        float(each("n_leapfrog__").mean()),
        how,
    )
