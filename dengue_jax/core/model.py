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

from dengue_jax.core import declarations
from dengue_jax.core.clock import Date, as_date
from dengue_jax.core.flows import Flow, counters
from dengue_jax.core.parameters import ParameterInfo
from dengue_jax.core.schedules import Schedule
from dengue_jax.core.values import as_scalar, by_label, is_traced, with_values
from dengue_jax.errors import InputError, unknown_name, warn

State = SimpleNamespace
"""The compartments by name, as a model's methods receive them: `y.S`, `y.I`."""

_SCALAR_NAME = re.compile(r"(\w+)(?:\.(\w+))?(?:\[(\d+)\])?")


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

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        declarations.tidy(cls)

    def __init__(self, **values: Any) -> None:
        declarations.check_parameter_names(type(self))
        names, infos = [field.name for field in dataclasses.fields(self)], self.parameter_info()
        for name in values.keys() - set(names):
            raise unknown_name(f"{type(self).__name__} parameter", name, infos)
        # Static fields come first, since the time unit may be one.
        for name in sorted(names, key=infos.__contains__):
            value = values[name] if name in values else declarations.default_of(type(self), name)
            setattr(self, name, _checked(self, name, value) if name in infos else value)

    def flows(self, y: State) -> Sequence[Flow]:
        """Every transfer at state `y`. Scheduled parameters arrive as their current values."""
        raise InputError(f"{type(self).__name__} must define flows(self, y).")

    def initial_state(self) -> Mapping[str, Any]:
        """The default start. Compartments left out are empty."""
        raise InputError(f"{type(self).__name__} must define initial_state(self).")

    def disease_free_state(self) -> Mapping[str, Any]:
        """The disease-free state or a guess at it. By default, the start with no one ever ill."""
        from dengue_jax.core.origins import never_ill  # It traces this class, so imports it.

        return never_ill(self.at(0.0))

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
        flows = list(self.flows(named(self, y)))
        counted = counters(flows, self.mosquitoes, self.reported).each
        for flow, names in zip(flows, counted, strict=True):
            rate = jnp.asarray(flow.rate, jnp.result_type(y[0]))
            source, target = flow.source, flow.target
            change[source] = change[source] - rate if source in change else -rate
            change[target] = change[target] + rate if target in change else rate
            for name in names:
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
        return dict(declarations.parameter_infos(cls))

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
        if (labelled := {} if changes is None else by_label("changes", changes)) is None:
            raise InputError(f"Give the changes by name, as a dict, not as {changes!r}.")
        for label, value in (labelled | more).items():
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
        return with_values(self, {name: _checked(self, name, v) for name, v in values.items()})

    def with_start(self, start: Date) -> Self:
        """A copy whose time 0 is the date `start`: the dates in its schedules become times."""
        date, dated = as_date("start", start), schedules(self).items()
        return with_values(self, {n: s._on_clock(self.time_unit, date) for n, s in dated})

    def with_population(self, population: float) -> Self:
        """The same dynamics per person in a population of another size."""
        if (size := declarations.population_parameter(self)) is None:
            if not self.proportions:
                warn(
                    f"{type(self).__name__} keeps its size, since it has no parameter "
                    f'{self.population}. Declare which holds its people, as population = "Nh".'
                )
            return self
        present = getattr(self, size)
        factor = population / (present(0.0) if isinstance(present, Schedule) else present)
        powers = {name: info.scaling for name, info in self.parameter_info().items()} | {size: 1}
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


def _checked(model: Model, name: str, value: object) -> Any:
    if isinstance(value, Schedule):
        value = value._on_clock(model.time_unit)
    return declarations.parameter_infos(type(model))[name].checked(name, value)


def leaf_owners(model: Model) -> list[str]:
    """The parameter that each leaf of the model belongs to."""
    return [name for name in model.parameter_info() for _ in jax.tree.leaves(getattr(model, name))]


def parameter_of(label: str) -> str:
    """The parameter that a number belongs to: `beta` for `beta.cos[0]`."""
    return re.split(r"[.\[]", label)[0]


def named(model: Model, y: Any) -> State:
    return State(**dict(zip(model.compartments, y, strict=True)))


def schedules(model: Model) -> dict[str, Schedule]:
    values = {name: getattr(model, name) for name in model.parameter_info()}
    return {name: value for name, value in values.items() if isinstance(value, Schedule)}


def start_by_name(model: Model, y0: Any) -> dict[str, Any]:
    """`y0` as a dict: by its labels if it has any, and otherwise in the order of compartments."""
    names = model.compartments
    if (labelled := {} if y0 is None else by_label("y0", y0)) is not None:
        # The row of a table has other columns too, such as the time.
        is_row = not isinstance(y0, dict) and labelled.keys() >= set(names)
        return {name: labelled[name] for name in names} if is_row else labelled
    if isinstance(y0, set) or not hasattr(y0, "__len__") or len(y0) != len(names):
        raise InputError(f"y0 must be a dict, or one value for each of {', '.join(names)}.")
    return dict(zip(names, y0, strict=True))


def start_values(model: Model, y0: Any = None, t0: Any = 0.0) -> tuple[Any, ...]:
    """One number for each compartment at the start, checked where it is concrete."""
    names = model.compartments
    given = {n: as_scalar(f"Initial {n}", x) for n, x in start_by_name(model, y0).items()}
    default = {} if given.keys() >= set(names) else dict(model.at(t0).initial_state())
    for name in (given | default).keys() - set(names):
        raise unknown_name(f"{type(model).__name__} compartment", name, names)
    start = dict.fromkeys(names, 0.0) | default | given
    moved = dict(given)
    # Small groups make room first, or one that holds them would make it a second time.
    for first, *others in sorted(model.totals, key=len) if given else model.totals:
        if first not in given:
            group = (first, *others)
            excess = sum(moved[n] - default.get(n, 0.0) for n in group if n in moved)
            moved[first] = start[first] = start[first] - excess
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
    start, parameters = dict(initial_state), dict(parameters)

    for key in parameters.keys() & declarations.RESERVED:
        raise declarations.reserved_name(name, key)

    def rates(self: Model, t: Any, y: Sequence[Any]) -> tuple[tuple[Any, ...], dict[str, Any]]:
        change = field(t, jnp.stack(y), {key: getattr(self, key) for key in parameters})
        if (labelled := by_label("The vector field", change)) is not None:
            change = [labelled[name] for name in start]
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
