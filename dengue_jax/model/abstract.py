"""The interface of a model, for the code that `Model` itself is built on."""

import abc
from collections.abc import Mapping, Sequence
from types import SimpleNamespace
from typing import ClassVar, Self, TypeVar

import equinox as eqx
from jaxtyping import Array, Float, ScalarLike

from dengue_jax.model.clock import Date
from dengue_jax.model.flows import Flow
from dengue_jax.model.parameters import ParameterInfo
from dengue_jax.model.types import (
    ArrayInput,
    ByName,
    Either,
    Scalar,
    StateVector,
    ValueInput,
    Values,
)

State = SimpleNamespace
"""The compartments by name, as a model's methods receive them: `y.S`, `y.I`."""

# The change of each compartment, and the rate of each flow.
Rates = tuple[tuple[Float[Array, "..."], ...], dict[str, Float[Array, "..."]]]


class AbstractModel(eqx.Module):
    """`Model` is its only subclass, and documents each member."""

    compartments: ClassVar[tuple[str, ...]] = ()
    infected: ClassVar[tuple[str, ...]] = ()
    mosquitoes: ClassVar[tuple[str, ...]] = ()
    hospitalised: ClassVar[tuple[str, ...]] = ()
    totals: ClassVar[tuple[tuple[str, ...], ...]] = ()
    time_unit: ClassVar[str] = "day"
    transmission: ClassVar[str | None] = None
    reported: ClassVar[tuple[str, ...]] = ()
    off_in_forecasts: ClassVar[tuple[str, ...]] = ()
    population: ClassVar[str] = "N"
    proportions: ClassVar[bool] = False
    stiff: ClassVar[bool | None] = None
    citation: ClassVar[str] = ""

    @abc.abstractmethod
    def flows(self, y: State) -> Sequence[Flow]: ...

    @abc.abstractmethod
    def initial_state(self) -> Mapping[str, ValueInput]: ...

    @abc.abstractmethod
    def derived(self, y: State) -> ByName: ...

    @abc.abstractmethod
    def vector_field(self, t: Scalar, y: Float[Either, " cell"]) -> StateVector: ...

    @abc.abstractmethod
    def at(self, t: ArrayInput) -> Self: ...

    @abc.abstractmethod
    def with_start(self, start: Date) -> Self: ...

    @abc.abstractmethod
    def parameters(self) -> dict[str, Scalar]: ...

    @classmethod
    @abc.abstractmethod
    def parameter_info(cls) -> dict[str, ParameterInfo]: ...

    @abc.abstractmethod
    def _rates(self, t: ScalarLike, y: Sequence[Values]) -> Rates: ...


SomeModel = TypeVar("SomeModel", bound=AbstractModel)
