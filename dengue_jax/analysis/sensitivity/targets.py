"""How much of a control brings r0, or any other number, to a target."""

import dataclasses
from collections.abc import Callable, Mapping

import numpy as np
import xarray as xr
from jaxtyping import Bool, Float

from dengue_jax import defaults
from dengue_jax.analysis.elasticity import Output, as_function, one_value
from dengue_jax.analysis.sensitivity.outputs import Watched, function_name
from dengue_jax.designs import Design, Ranges, checked_range
from dengue_jax.errors import ComputationError, InputError, warn
from dengue_jax.model.cells import strata_of
from dengue_jax.model.definition import Model
from dengue_jax.model.named_numbers import range_of
from dengue_jax.model.parameters import ParameterInfo
from dengue_jax.model.values import as_scalar, check_count
from dengue_jax.models.registry import find_model, model_name
from dengue_jax.parallel.evaluate import chunk_for, evaluate

# Distances from a value, as multiples of its size, at which a crossing is looked for.
_DISTANCES = np.logspace(-12, 12, 24 * 16 + 1)
_SECTIONS = 32
_PASSES = 11  # 32¹¹ is beyond the 2⁵³ steps of a float.
_TOLERANCE = 1e-6

_ByRun = Float[np.ndarray, " run"]
_ByBracket = Float[np.ndarray, " bracket"]


@dataclasses.dataclass(frozen=True)
class Target:
    """The answer of `reach_target`.

    Attributes:
        parameter: The name of the parameter that was varied.
        value: The valid value that reaches the target, or None if there is none.
        beyond_range: If there is none, the invalid value that the equations would need, if any.
        message: The answer as a sentence.
    """

    parameter: str
    value: float | None
    beyond_range: float | None
    message: str


def reach_target(
    model: Model | str,
    parameter: str,
    target: float = defaults.TARGET,
    *,
    output: Output = defaults.TARGET_OUTPUT,
) -> Target:
    """The value of `parameter`, nearest its present one, at which `output` equals `target`.

    The search looks at sixteen values a decade over the whole valid range, then narrows a crossing
    to rounding error.

    Args:
        model: A model, or the name of one.
        parameter: A name as in `model.parameters()`.
        target: The value to reach.
        output: "r0", "r0_host", or a `function(model)` that gives one number.

    Returns:
        The `value`, which is None if no valid one reaches the target, and a `message`.
    """
    model, target = find_model(model), float(as_scalar("target", target))
    one_value(model, parameter)
    present = float(model.parameters()[parameter])
    name, values_at = _evaluator(model, output)
    info = range_of(model, parameter) or ParameterInfo()
    candidates = _candidates(present, info)
    results = values_at({parameter: candidates})

    def nearest(among: Bool[np.ndarray, " gap"]) -> float | None:
        gaps = results - target
        crossed = np.flatnonzero((np.sign(gaps[:-1]) * np.sign(gaps[1:]) <= 0) & among)
        if not crossed.size:
            return None
        ends = candidates[crossed], candidates[crossed + 1]
        roots = _narrow(lambda x: values_at({parameter: x}), target, *ends)
        return min(roots[np.isfinite(roots)].tolist(), key=lambda x: abs(x - present), default=None)

    valid = np.asarray(info.allows(candidates))
    value = (
        present if results[candidates == present][0] == target else nearest(valid[:-1] & valid[1:])
    )
    if value is not None and _is_valid(model, parameter, value):
        return Target(
            parameter, value, None, f"{name} reaches {target:g} at {parameter} = {value:.6g}."
        )
    beyond = nearest(~(valid[:-1] & valid[1:])) if value is None else value
    message = f"No valid {parameter} brings {name} to {target:g}"
    if value is None:
        known = valid & ~np.isnan(results)
        message += (
            f": for {parameter} from {candidates[known].min():.3g} to {candidates[known].max():.3g}"
            f" it stays between {results[known].min():.6g} and {results[known].max():.6g}"
        )
        if results[known].min() < target < results[known].max():
            raise ComputationError(
                f"{name} passes {target:g} as {parameter} changes, but by a jump or where it is "
                "undefined, so no value was found. Plot it against the parameter to see where."
            )
    if beyond is not None:
        message += f". It would take {beyond:.6g}, which is outside the valid range"
    return Target(parameter, None, beyond, message + ".")


def level_set(
    model: Model | str,
    ranges: Ranges,
    target: float = defaults.TARGET,
    *,
    output: Output = defaults.TARGET_OUTPUT,
    points: int = 61,
) -> xr.Dataset:
    """`output` over two parameters, and the curve along which it equals `target`.

    Args:
        model: A model, or the name of one.
        ranges: The two parameters, as `{name: (low, high)}`.
        target: The value on the curve.
        output: As for `reach_target`.
        points: How many values of each parameter to try.

    Returns:
        `value` on a grid of `points` by `points`; and `crossing`, for each value of the first
        parameter the least of the second that gives `target`, or NaN if none in its range does.
    """
    model, target = find_model(model), float(as_scalar("target", target))
    if not isinstance(ranges, Mapping) or len(ranges) != 2:
        raise InputError("A level set needs two ranges, as {'u1': (0, 0.1), 'u2': (0, 1)}.")
    axes = {}
    for key, ends in ranges.items():
        one_value(model, key)
        for end in (ends := checked_range(key, ends)):
            model.replace({key: end})
        axes[key] = np.linspace(*ends, check_count("points", points, least=2))
    name, values_at = _evaluator(model, output)
    (first, xs), (second, ys) = axes.items()
    mesh = {first: np.repeat(xs, points), second: np.tile(ys, points)}
    values = values_at(mesh).reshape(points, points)
    if undefined := np.isnan(values).sum():
        warn(f"{name} is undefined at {undefined:,} of {values.size:,} points, which hold NaN.")

    sides = np.sign(values - target)
    crossed = sides[:, :-1] * sides[:, 1:] <= 0
    rows = np.flatnonzero(crossed.any(axis=1))
    crossing = np.full(points, np.nan)
    if rows.size:
        cells = crossed[rows].argmax(axis=1)
        held = np.repeat(xs[rows], _SECTIONS + 1)
        crossing[rows] = _narrow(
            lambda y: values_at({first: held, second: y}), target, ys[cells], ys[cells + 1]
        )
    return xr.Dataset(
        {"value": ((first, second), values), "crossing": (first, crossing)},
        {
            key: (key, axis, {"long_name": info.meaning, "units": info.unit})
            for key, axis in axes.items()
            for info in [range_of(model, key) or ParameterInfo()]
        },
        {"model": model_name(model), "output": name, "target": target},
    )


def _evaluator(model: Model, output: Output) -> tuple[str, Callable[[Design], _ByRun]]:
    """The output's name, and its values over a design."""
    function = as_function(output)
    watched, present = (
        Watched((function,), None, None),
        {} if strata_of(model) else model.parameters(),
    )

    def values_at(design: Design) -> _ByRun:
        # Unless strata make them many, all parameters are inputs, so that one kernel serves any.
        runs = len(next(iter(design.values())))
        whole = {name: np.full(runs, value) for name, value in present.items()} | design
        results = evaluate(watched, whole, model, {}, chunk=chunk_for(model))[:, 0]
        if np.isnan(results).all():
            function(model)
            raise ComputationError(f"{name} is not a number anywhere in the range. Check it.")
        return results

    name = function_name(function)
    return name, values_at


def _candidates(present: float, info: ParameterInfo) -> _ByRun:
    """Values on both sides of the present one and of each end of the valid range."""
    anchors = [x for x in (present, info.low, info.high, 0.0) if np.isfinite(x)]
    distances = (abs(present) or 1.0) * _DISTANCES
    return np.unique(np.add.outer(anchors, np.r_[-distances, 0.0, distances]))


def _narrow(
    values_at: Callable[[_ByRun], _ByRun], target: float, low: _ByBracket, high: _ByBracket
) -> _ByBracket:
    """A root in each bracket; NaN where the sign changes by a jump or a pole."""
    rows, shares = np.arange(len(low)), np.linspace(0, 1, _SECTIONS + 1)
    for done in range(_PASSES):
        xs = np.outer(low, 1 - shares) + np.outer(high, shares)
        gaps = values_at(xs.ravel()).reshape(xs.shape) - target
        if not done:
            scale = abs(target) or np.minimum(np.abs(gaps[:, 0]), np.abs(gaps[:, -1]))
        cell = (np.sign(gaps[:, :-1]) * np.sign(gaps[:, 1:]) <= 0).argmax(axis=1)
        low, high = xs[rows, cell], xs[rows, cell + 1]
    best = np.where(np.isnan(gaps), np.inf, np.abs(gaps)).argmin(axis=1)
    return np.where(np.abs(gaps[rows, best]) <= _TOLERANCE * scale, xs[rows, best], np.nan)


def _is_valid(model: Model, parameter: str, value: float) -> bool:
    """A schedule's own numbers have no range, but the schedule that they make has."""
    try:
        model.replace({parameter: value})
    except InputError:
        return False
    return True
