"""A parameter's meaning, unit and valid range."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import numpy as np

from dengue_jax.core.schedules import Schedule
from dengue_jax.core.values import as_floats, is_traced
from dengue_jax.errors import InputError


@dataclasses.dataclass(frozen=True)
class ParameterInfo:
    meaning: str = ""
    unit: str = ""
    low: float = -math.inf
    high: float = math.inf
    positive: bool = False
    scaling: int = 0
    axes: tuple[str, ...] = ()

    @property
    def range_text(self) -> str:
        left = "(" if self.positive or math.isinf(self.low) else "["
        return f"{left}{self.low:g}, {self.high:g}{')' if math.isinf(self.high) else ']'}"

    def allows(self, value: Any) -> Any:
        above = value > self.low if self.positive else value >= self.low
        return above & (value <= self.high)

    def checked(self, name: str, value: Any) -> Any:
        """`value` as the model stores it. Traced values cannot be checked, and pass."""
        scheduled = isinstance(value, Schedule)
        if not scheduled:
            value = as_floats(name, value)
        if is_traced(value):
            return value
        for extreme in value.extremes() if scheduled else (np.min(value), np.max(value)):
            if not self.allows(extreme):
                meaning = f" ({self.meaning})" if self.meaning else ""
                raise InputError(
                    f"{name}{meaning} {'reaches' if scheduled else 'is'} {extreme:g}, outside its "
                    f"valid range {self.range_text}. Give a value inside it."
                )
        return value


def parameter(
    default: Any,
    meaning: str = "",
    unit: str = "",
    *,
    low: float = 0.0,
    high: float = math.inf,
    positive: bool = False,
    scaling: int = 0,
    axes: str | Sequence[str] = (),
) -> Any:
    """Declare a model's parameter, valid from `low` to `high`.

    `positive` excludes `low` itself, for a value that is divided by. `scaling` is the power of the
    population size that the value grows with, used by `Model.with_population`. With `axes` of
    the model's strata it is an array on those, and `default` may be a function of the strata.
    """
    axes = (axes,) if isinstance(axes, str) else tuple(axes)
    info = ParameterInfo(meaning, unit, low, high, positive, scaling, axes)
    return eqx.field(default_factory=lambda: default, metadata={"info": info})
