"""Elasticities: the percentage change in a result for a change of one percent in a parameter."""

import math
from collections.abc import Callable, Iterable, Mapping

import jax
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from dengue_jax.analysis.thresholds.reproduction import THRESHOLDS
from dengue_jax.errors import ComputationError, InputError, listed, unknown_name, warn
from dengue_jax.model.definition import Model
from dengue_jax.model.named_numbers import names_within, with_numbers
from dengue_jax.model.types import Scalar
from dengue_jax.models.registry import find_model

Function = Callable[[Model], ArrayLike]
Output = str | Function


def elasticities(
    model: Model | str, output: Output = "r0", *, parameters: Iterable[str] | None = None
) -> dict[str, float]:
    """The percentage change in `output` when each parameter alone rises by one percent.

    Args:
        model: A model, or the name of one.
        output: "r0", "r0_host", or a differentiable `function(model)` that gives one number.
        parameters: Names as in `model.parameters()`; by default, all.

    Returns:
        (p / f) ∂f/∂p by name, for the output f. It is 0 for a parameter that is 0. Where f itself
        is 0 there is no percentage, and all are NaN.
    """
    model, function = find_model(model), as_function(output)
    values = chosen_values(model.parameters(), spelt_out(model, parameters))

    def result(vector: Float[Array, " number"]) -> ArrayLike:
        return one_number(function(with_numbers(model, list(values), vector)))

    def evaluate(values: dict[str, float]) -> tuple[float, dict[str, float]]:
        # Not jitted here: the engine's functions compile themselves, and keep their code.
        value, slopes = jax.value_and_grad(result)(np.array(list(values.values())))
        return float(value), dict(zip(values, np.asarray(slopes), strict=True))

    value, slopes = evaluate(values)
    if not math.isfinite(value):
        raise ComputationError(
            f"The result is {value} for this model, so it has no elasticities. "
            "Call the function on the model by itself to see why."
        )
    if value == 0:
        return dict.fromkeys(values, math.nan)
    warn_of_corners(values, value, slopes, evaluate(nudged(values))[1])
    return {
        name: float(p * float(slopes[name]) / value) if p else 0.0 for name, p in values.items()
    }


def nudged(values: Mapping[str, float]) -> dict[str, float]:
    """Each value changed by a share too small to change a smooth slope, and no two by the same."""
    shares = (np.random.default_rng(0).permutation(len(values)) + 1) * min(1, 50 / len(values))
    return {name: p * (1 - 1e-10 * k) for (name, p), k in zip(values.items(), shares, strict=True)}


def warn_of_corners(
    values: Mapping[str, float],
    result: ArrayLike,
    slopes: Mapping[str, ArrayLike],
    nearby: Mapping[str, ArrayLike],
) -> None:
    """If the slopes of `result` at `values` are not those `nearby`."""

    def differs(name: str) -> bool:
        here, there = (values[name] * np.asarray(each[name]) for each in (slopes, nearby))
        size = np.maximum(np.abs(result), np.abs(here))
        # A curve in time is judged by its greatest size.
        size = size.max(tuple(range(1, size.ndim)), keepdims=True)
        return bool((np.abs(here - there) > 1e-3 * size).any())

    if names := listed(filter(differs, values)):
        warn(
            "The result has a corner here, as r0 has where two strains or patches tie, so raising "
            f"and lowering {names} act differently and no one elasticity is right. Break the tie "
            "slightly, each way in turn."
        )


def as_function(output: Output) -> Function:
    if callable(output):
        return output
    if not isinstance(output, str) or output not in THRESHOLDS:
        raise unknown_name("threshold", output, THRESHOLDS)
    return THRESHOLDS[output]


def spelt_out(model: Model, names: Iterable[str] | None) -> list[str] | None:
    """With each name that stands for several strata replaced by theirs."""
    if names is None:
        return None
    names = [names] if isinstance(names, str) else names
    return [each for name in names for each in names_within(model, name) or [name]]


def one_value(model: Model, name: str) -> None:
    """Refuses a name that is not one of `model.parameters()`."""
    if not isinstance(name, str):
        raise InputError(
            f"Name one parameter, as text, not {name!r}. For several, take each in turn."
        )
    known = dict.fromkeys(model.parameters(), 0.0)
    if name not in known and (within := names_within(model, name)):
        raise InputError(
            f"{name} has a value for each stratum, and one number is needed here. Name one, such "
            f"as {within[0]}, or give the model a parameter that multiplies them all."
        )
    chosen_values(known, [name])


def chosen_values(known: Mapping[str, Scalar], names: Iterable[str] | None) -> dict[str, float]:
    """The entries of `known` that `names` asks for, in that order; all of them for None."""
    names = list(known if names is None else [names] if isinstance(names, str) else names)
    if not names:
        raise InputError(f"Name at least one parameter, from: {', '.join(known)}.")
    for name in names:
        if name not in known:
            raise unknown_name("parameter", name, known)
    return {name: np.float64(known[name]) for name in names}


def one_number(result: ArrayLike) -> ArrayLike:
    if not hasattr(result, "shape") and not isinstance(result, int | float):
        raise InputError(f"The function must return one number, not a {type(result).__name__}.")
    if np.ndim(result):
        raise InputError(
            f"The function must return one number, not {np.size(result)}. Pick one or sum them."
        )
    return result * 1.0
