"""A parameter's meaning, unit and valid range."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias, overload

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool

from dengue_jax.errors import InputError
from dengue_jax.model.schedules import Schedule
from dengue_jax.model.types import Either, ValueInput, Values
from dengue_jax.model.values import as_floats, is_traced

Setting: TypeAlias = ValueInput | Schedule
"""What a parameter may be given: a number, an array, values by label, or a schedule."""

if TYPE_CHECKING:

    class Parameter:
        """The type of a model's field: it is given any `Setting`, and its flows read numbers."""

        def __get__(self, model: object, kind: type | None = None) -> Array: ...
        def __set__(self, model: object, value: Setting) -> None: ...

else:
    Parameter = Setting


@dataclasses.dataclass(frozen=True)
class ParameterInfo:
    """What a model declares of one parameter: the arguments of `parameter`."""

    meaning: str = ""
    unit: str = ""
    low: float = -math.inf
    high: float = math.inf
    positive: bool = False
    scaling: int = 0
    axes: tuple[str, ...] = ()

    @property
    def range_text(self) -> str:
        """The valid range as an interval, such as "[0, 1]"."""
        left = "(" if self.positive or math.isinf(self.low) else "["
        return f"{left}{self.low:g}, {self.high:g}{')' if math.isinf(self.high) else ']'}"

    def allows(self, value: Either | float) -> Bool[Either, "..."]:
        """Which entries of `value` are in the valid range."""
        value = value if isinstance(value, Array) else np.asarray(value)
        above = value > self.low if self.positive else value >= self.low
        return above & (value <= self.high)

    @overload
    def checked(self, name: str, value: float) -> Values: ...
    @overload
    def checked(self, name: str, value: object) -> Values | Schedule: ...
    def checked(self, name: str, value: object) -> Values | Schedule:
        """`value` as the model stores it. Traced values cannot be checked, and pass."""
        if not isinstance(value, Schedule):
            value = as_floats(name, value)
        if is_traced(value):
            return value
        if isinstance(value, Schedule):
            verb, extremes = "reaches", value.extremes()
        else:
            verb, extremes = "is", (float(np.min(value)), float(np.max(value)))
        for extreme in extremes:
            if not self.allows(extreme):
                meaning = f" ({self.meaning})" if self.meaning else ""
                raise InputError(
                    f"{name}{meaning} {verb} {extreme:g}, outside its valid range "
                    f"{self.range_text}. Give a value inside it."
                )
        return value


def parameter(
    default: Setting | Callable[[Mapping[str, Sequence[str]]], ValueInput],
    meaning: str = "",
    unit: str = "",
    *,
    low: float = 0.0,
    high: float = math.inf,
    positive: bool = False,
    scaling: int = 0,
    axes: str | Sequence[str] = (),
) -> Any:  # As for `dataclasses.field`: it stands in for a default of the field's own type.
    """Declare a parameter of a model, as in `gamma: float = dj.parameter(0.2, "recovery rate")`.

    Args:
        default: Its value unless another is given. With `axes`, it may be a function of the
            model's `strata`.
        meaning: A few words for tables, figures and error messages.
        unit: A label, such as "1/day". Nothing is converted.
        low: The least valid value.
        high: The greatest valid value.
        positive: Exclude `low` itself, for a value that is divided by.
        scaling: The power of the population size that the value grows with, for
            `Model.with_population`: 1 for births a day, and −1 for a rate for each pair.
        axes: The axes of the model's strata along which it has a value for each label.
    """
    axes = (axes,) if isinstance(axes, str) else tuple(axes)
    info = ParameterInfo(meaning, unit, low, high, positive, scaling, axes)
    return eqx.field(default_factory=lambda: default, metadata={"info": info})
