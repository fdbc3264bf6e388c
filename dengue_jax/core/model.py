"""A model is declared once, by its flows; everything else is derived from them."""

import dataclasses
import re
from collections.abc import Mapping, Sequence
from types import SimpleNamespace
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dengue_jax.core.parameters import ParameterInfo
from dengue_jax.core.schedules import Schedule
from dengue_jax.core.values import as_scalar, is_traced
from dengue_jax.errors import InputError, unknown_name

State = SimpleNamespace
"""The compartments by name, as a model's methods receive them: `y.S`, `y.I`."""

_SCALAR_NAME = re.compile(r"(\w+)(?:\.(\w+))?(?:\[(\d+)\])?")


@dataclasses.dataclass(frozen=True)
class Flow:
    """`rate` individuals per unit of time move from `source` to `target`; None is the outside.

    Flows that share a name are counted together. `infection` marks new infections, and `offspring`
    the births of mosquitoes.
    """

    name: str
    source: str | None
    target: str | None
    rate: Any
    infection: bool = dataclasses.field(default=False, kw_only=True)
    offspring: bool = dataclasses.field(default=False, kw_only=True)


class Model(eqx.Module):
    """Subclass this, with one `parameter` field for each parameter. See docs/your-model.md."""

    compartments: ClassVar[tuple[str, ...]] = ()
    infected: ClassVar[tuple[str, ...]] = ()
    mosquitoes: ClassVar[tuple[str, ...]] = ()
    hospitalised: ClassVar[tuple[str, ...]] = ()
    # Groups with a fixed total: the first member makes room when `y0` changes the others.
    totals: ClassVar[tuple[tuple[str, ...], ...]] = ()
    time_unit: ClassVar[str] = "day"
    # The parameter that fits and forecasts make seasonal.
    transmission: ClassVar[str | None] = None
    # The flows that surveillance counts; by default, new infections of people.
    reported: ClassVar[tuple[str, ...]] = ()
    # Parameters that forecasts set to 0 if left at their defaults, which assume full reporting.
    off_in_forecasts: ClassVar[tuple[str, ...]] = ()
    population: ClassVar[str] = "N"
    proportions: ClassVar[bool] = False
    stiff: ClassVar[bool | None] = None
    citation: ClassVar[str] = ""

    def __init__(self, **values: Any) -> None:
        fields = {field.name: field for field in dataclasses.fields(self)}
        infos = self.parameter_info()
        for name in values.keys() - fields.keys():
            raise unknown_name(f"{type(self).__name__} parameter", name, infos)
        for name, field in fields.items():
            value = values[name] if name in values else _default(field)
            setattr(self, name, infos[name].checked(name, value) if name in infos else value)

    def flows(self, y: State) -> Sequence[Flow]:
        """Every transfer at state `y`. Scheduled parameters arrive as their current values."""
        raise InputError(f"{type(self).__name__} must define flows(self, y).")

    def initial_state(self) -> Mapping[str, Any]:
        """The default start. Compartments left out are empty."""
        raise InputError(f"{type(self).__name__} must define initial_state(self).")

    def disease_free_state(self) -> Mapping[str, Any]:
        """The disease-free state or a guess at it. By default, the start with no one ever ill."""
        start = dict(self.initial_state())
        for first, *others in self.totals:
            start[first] = start.get(first, 0.0) + sum(start.pop(name, 0.0) for name in others)
        return {name: value for name, value in start.items() if name not in self.infected}

    def derived(self, y: State) -> Mapping[str, Any]:
        """Groups that are eliminated from the equations, such as S = N − I − R."""
        return {}

    def free_by_default(self) -> Mapping[str, tuple[float, float]]:
        """Parameters that fits free by default, with their prior's median and log-scale spread."""
        return {}

    def vector_field(self, t: Any, y: Array, args: Any = None) -> Array:
        """dy/dt for `y` in the order of `compartments`: `diffrax.ODETerm(model.vector_field)`."""
        return jnp.stack(self.at(t)._rates(t, tuple(y))[0])

    def _rates(self, t: Any, y: Sequence[Any]) -> tuple[tuple[Any, ...], dict[str, Any]]:
        """The change of each compartment and the rate of each flow, with schedules resolved."""
        change: dict[str | None, Any] = {}
        rates: dict[str, Any] = {}
        for flow in self.flows(named(self, y)):
            rate = jnp.asarray(flow.rate, jnp.result_type(y[0]))
            source, target, name = flow.source, flow.target, flow.name
            change[source] = change[source] - rate if source in change else -rate
            change[target] = change[target] + rate if target in change else rate
            rates[name] = rates[name] + rate if name in rates else rate
        return tuple(change.get(name, jnp.zeros_like(y[0])) for name in self.compartments), rates

    def at(self, t: Any) -> Self:
        """This model with every schedule held at its value at time `t`."""
        return with_values(self, {name: value(t) for name, value in schedules(self).items()})

    def state_vector(self, y0: Mapping[str, Any] | Sequence[Any] | None = None) -> Array:
        """The start as an array: `initial_state`, changed by `y0`."""
        return jnp.asarray(start_values(self, y0))

    @classmethod
    def parameter_info(cls) -> dict[str, ParameterInfo]:
        """Each parameter's `meaning`, `unit` and valid range from `low` to `high`."""
        return {
            field.name: field.metadata.get("info", ParameterInfo())
            for field in dataclasses.fields(cls)
            if not field.metadata.get("static")
        }

    def parameters(self) -> dict[str, Any]:
        """Every number in the model by name, such as `gamma`, `beta.mean` and `beta.cos[0]`."""
        flat = {}
        for name in self.parameter_info():
            for path, leaf in jax.tree.leaves_with_path(getattr(self, name)):
                label = name + jax.tree_util.keystr(path)
                if np.ndim(leaf) == 0:
                    flat[label] = leaf
                else:
                    flat |= {f"{label}[{i}]": entry for i, entry in enumerate(leaf.reshape(-1))}
        return flat

    def replace(self, changes: Mapping[str, Any] | None = None, /, **more: Any) -> Self:
        """A copy with parameters, or numbers named as in `parameters()`, changed."""
        infos = self.parameter_info()
        values: dict[str, Any] = {}
        for label, value in {**(changes or {}), **more}.items():
            if label in infos:
                values[label] = value
                continue
            known = with_values(self, values).parameters()
            match = _SCALAR_NAME.fullmatch(label)
            if not match or not (label in known or f"{label}[0]" in known):
                raise unknown_name(f"{type(self).__name__} parameter", label, {**infos, **known})
            name, part, index = match.groups()
            whole = values.get(name, getattr(self, name))
            if index is not None:
                entries = getattr(whole, part) if part else whole
                xp = jnp if is_traced((entries, value)) else np
                chosen = np.arange(entries.size).reshape(entries.shape) == int(index)
                value = xp.where(chosen, as_scalar(label, value), entries)
            values[name] = dataclasses.replace(whole, **{part: value}) if part else value
        return with_values(self, {name: infos[name].checked(name, v) for name, v in values.items()})

    def with_population(self, population: float) -> Self:
        """The same dynamics per person in a population of another size."""
        infos = self.parameter_info()
        if self.population not in infos:
            return self
        factor = population / getattr(self.at(0.0), self.population)
        powers = {name: info.scaling for name, info in infos.items()} | {self.population: 1}
        changes = {}
        for label, value in self.parameters().items():
            power = powers[parameter_of(label)]
            if power and ".frequency" not in label:
                changes[label] = value * factor**power
        return self.replace(changes)

    def __repr__(self) -> str:
        values = {name: getattr(self, name) for name in self.parameter_info()}
        shown = (f"{n}={v:g}" if isinstance(v, float) else f"{n}={v}" for n, v in values.items())
        return f"{type(self).__name__}({', '.join(shown)})"


def _default(field: dataclasses.Field) -> Any:
    if field.default_factory is not dataclasses.MISSING:
        return field.default_factory()
    if field.default is dataclasses.MISSING:
        raise InputError(f"Parameter {field.name} has no default. Give it a value.")
    return field.default


def parameter_of(label: str) -> str:
    """The parameter that a number belongs to: `beta` for `beta.cos[0]`."""
    return re.split(r"[.\[]", label)[0]


def named(model: Model, y: Any) -> State:
    return State(**dict(zip(model.compartments, y, strict=True)))


def schedules(model: Model) -> dict[str, Schedule]:
    values = {name: getattr(model, name) for name in model.parameter_info()}
    return {name: value for name, value in values.items() if isinstance(value, Schedule)}


def with_values(model: Any, values: Mapping[str, Any]) -> Any:
    """A copy with whole parameters swapped and nothing checked: for the engine's inner loops."""
    if not values:
        return model
    copy = object.__new__(type(model))
    for field in dataclasses.fields(model):
        object.__setattr__(copy, field.name, values.get(field.name, getattr(model, field.name)))
    return copy


def start_values(model: Model, y0: Any = None, t0: Any = 0.0) -> tuple[Any, ...]:
    """One number for each compartment at the start, checked where it is concrete."""
    names = model.compartments
    if y0 is not None and not isinstance(y0, Mapping):
        if not hasattr(y0, "__len__") or len(y0) != len(names):
            raise InputError(f"y0 must be a dict, or one value for each of {', '.join(names)}.")
        y0 = dict(zip(names, y0, strict=True))
    given = {name: as_scalar(f"Initial {name}", value) for name, value in (y0 or {}).items()}
    default = {} if given.keys() >= set(names) else dict(model.at(t0).initial_state())
    for name in (given | default).keys() - set(names):
        raise unknown_name(f"{type(model).__name__} compartment", name, names)
    start = dict.fromkeys(names, 0.0) | default | given
    for first, *others in model.totals:
        if first not in given:
            start[first] -= sum(given[n] - default.get(n, 0.0) for n in others if n in given)
    values = tuple(as_scalar(f"Initial {name}", start[name]) for name in names)
    if not is_traced((model, values, t0)):
        _check_start(start | dict(model.at(t0).derived(named(model, values))), given)
    return values


def _check_start(groups: Mapping[str, Any], given: Mapping[str, Any]) -> None:
    if is_traced(dict(groups)):
        return
    rounding = 1e-9 * max(abs(float(value)) for value in groups.values())
    for name, value in groups.items():
        if name in given and value < 0:
            raise InputError(f"Initial {name} is {value:g}. A compartment cannot be negative.")
        if value < -rounding:
            raise InputError(
                f"The initial state leaves {name} at {value:g}: it holds more than the whole "
                "population. Lower the other compartments, or raise the population."
            )


def apply_settings(model: Model, settings: Mapping[str, Any]) -> tuple[Model, dict[str, Any]]:
    """Split `settings` into a changed model and a `y0`: a compartment's name means its start."""
    y0 = {name: value for name, value in settings.items() if name in model.compartments}
    return model.replace({n: v for n, v in settings.items() if n not in y0}), y0


def from_vector_field(
    field: Any,
    *,
    initial_state: Mapping[str, float],
    parameters: Mapping[str, Any],
    time_unit: str = "day",
    name: str = "VectorField",
) -> type[Model]:
    """A model class from a plain `field(t, y, args) -> dy`.

    `y` is an array in the order of `initial_state`, and `args` a dict of the parameters, each given
    as a default or with `parameter(...)`. Having no flows, it has no incidence and no r0.
    """
    start = dict(initial_state)

    def rates(self: Model, t: Any, y: Sequence[Any]) -> tuple[tuple[Any, ...], dict[str, Any]]:
        change = field(t, jnp.stack(y), {key: getattr(self, key) for key in parameters})
        return tuple(jnp.asarray(entry, jnp.result_type(y[0])) for entry in change), {}

    namespace = {
        **parameters,
        "__annotations__": dict.fromkeys(parameters, Any),
        "__module__": getattr(field, "__module__", __name__),
        "compartments": tuple(start),
        "time_unit": time_unit,
        "initial_state": lambda self: start,
        "flows": lambda self, y: (),
        "_rates": rates,
    }
    return type(Model)(name, (Model,), namespace)  # type: ignore[misc]
