"""A model is declared once, by its flows; everything else is derived from them."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, ScalarLike

from dengue_jax.errors import InputError, unknown_name, warn
from dengue_jax.model import declarations
from dengue_jax.model.abstract import AbstractModel, Rates, State
from dengue_jax.model.cells import is_start, joined, strata_of
from dengue_jax.model.clock import Date, as_date
from dengue_jax.model.evaluation import as_states, held, named, people_in, schedules
from dengue_jax.model.flows import Flow, counters
from dengue_jax.model.named_numbers import changed_values, checked_value, numbers
from dengue_jax.model.parameters import Parameter, ParameterInfo, Setting
from dengue_jax.model.routes import Rate, arriving, axes_of, counter_axes, flows_of, leaving
from dengue_jax.model.schedules import Schedule
from dengue_jax.model.start import start_values
from dengue_jax.model.strata import Strata, summed
from dengue_jax.model.types import (
    ArrayInput,
    ByName,
    Either,
    Scalar,
    StateInput,
    StateVector,
    ValueInput,
    Values,
)
from dengue_jax.model.uninfected import never_ill
from dengue_jax.model.values import by_label, is_traced, with_values

_Model = TypeVar("_Model", bound="Model")
_Setting = TypeVar("_Setting", bound=Setting)
_Changes = Array | Sequence[ArrayLike] | Mapping[str, ArrayLike]


class Model(AbstractModel):
    """A compartmental model, written as flows. Every analysis and fit is derived from them.

    Subclass it with a `parameter` field for each parameter, and the methods `flows` and
    `initial_state`; see *Your own model*. It may also declare `strata` and `axes`; see *Strata*.
    Call the class to make a model, with any parameter as a keyword: a number, a `Schedule`, or
    with strata an array or a dict by label. A model is immutable, and is a JAX pytree.

    Attributes:
        compartments: The names of the state's parts, in order.
        infected: The compartments that carry infection, incubating or not. r0 needs them.
        mosquitoes: The compartments that are not people.
        hospitalised: The compartments that take up beds.
        totals: Groups of compartments with a fixed total. The first of each makes room when `y0`
            changes the others.
        time_unit: "day", "week", "month" or "year", for all rates and times.
        transmission: The parameter that fits and forecasts let change with time.
        reported: The flows that surveillance counts; by default, new infections of people.
        off_in_forecasts: Parameters that forecasts set to 0 if they are left at their defaults,
            which assume full reporting.
        population: The parameter that holds the number of people.
        proportions: Whether the compartments are shares of a population, and not counts.
        stiff: Whether it needs the stiff solver. None judges that at the default parameters.
        citation: Where the model comes from.
    """

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        declarations.tidy(cls)

    def __init__(self, **values: Setting) -> None:
        declarations.check_parameter_names(type(self))
        names, infos = [field.name for field in dataclasses.fields(self)], self.parameter_info()
        for name in values.keys() - set(names):
            raise unknown_name(f"{type(self).__name__} parameter", name, infos)
        # Static fields come first, since the time unit may be one.
        for name in sorted(names, key=infos.__contains__):
            default = _default(self, name, required=name not in values)
            value = values.get(name, default)
            if name in infos:
                value = checked_value(self, name, value, default if name in values else None)
            elif isinstance(default, Strata) and value is not default:
                value = default.relabelled(value)
            setattr(self, name, value)

    def flows(self, y: State) -> Sequence[Flow]:
        """Every transfer at state `y`. Scheduled parameters arrive as their current values."""
        raise InputError(f"{type(self).__name__} must define flows(self, y).")

    def initial_state(self) -> Mapping[str, ValueInput]:
        """The default start. Compartments left out are empty."""
        raise InputError(f"{type(self).__name__} must define initial_state(self).")

    def disease_free_state(self) -> Mapping[str, ValueInput]:
        """The disease-free state or a guess at it. By default, the start with no one ever ill."""
        return never_ill(self.at(0.0))

    def derived(self, y: State) -> ByName:
        """Groups that are eliminated from the equations, such as S = N − I − R, at state `y`."""
        return {}

    def free_by_default(self) -> Mapping[str, tuple[Scalar, float]]:
        """Parameters that fits free by default, with their prior's median and log-scale spread."""
        return {}

    def vector_field(
        self, t: Scalar, y: Float[Either, " cell"], args: object = None
    ) -> StateVector:
        """dy/dt at time `t`, for `y` laid out as `state_vector`.

        `args` is not used. It is there for `diffrax.ODETerm(model.vector_field)`.
        """
        return joined(self.at(t)._rates(t, as_states(self, y))[0])

    def _rates(self, t: ScalarLike, y: Sequence[Values]) -> Rates:
        """Of a model whose schedules have been resolved."""
        change: dict[str | None, Rate] = {}
        rates: dict[str, Rate] = {}
        flows = flows_of(self, named(self, y))
        counted = counters(flows, self.mosquitoes, self.reported).each
        axes = counter_axes(flows, counted)
        for flow, names in zip(flows, counted, strict=True):
            rate = jnp.asarray(flow.rate, jnp.result_type(y[0]))
            source, target = flow.source, flow.target
            loss, gain = leaving(flow, rate), arriving(flow, rate)
            change[source] = change[source] - loss if source in change else -loss
            change[target] = change[target] + gain if target in change else gain
            for name in names:
                count = summed(rate, axes_of(flow), axes[name])
                rates[name] = rates[name] + count if name in rates else count
        each = zip(self.compartments, y, strict=True)
        return tuple(change.get(n, jnp.zeros_like(y[0], shape=np.shape(x))) for n, x in each), rates

    def at(self, t: ArrayInput) -> Self:
        """This model with every schedule held at its value at time `t`."""
        return held(self, {name: value(t) for name, value in schedules(self).items()})

    def state_vector(self, y0: StateInput | None = None) -> StateVector:
        """The start as a flat array: `initial_state`, changed by `y0` as in `simulate`."""
        start = start_values(self, y0)
        return joined(start) if strata_of(self) else jnp.asarray(start)

    @classmethod
    def parameter_info(cls) -> dict[str, ParameterInfo]:
        """Each parameter's `meaning`, `unit` and valid range from `low` to `high`."""
        return dict(declarations.parameter_infos(cls))

    def parameters(self) -> dict[str, Scalar]:
        """Every number in the model by name, such as `gamma`, `beta.mean` and `beta.cos[0]`."""
        return numbers(self)

    def replace(self, changes: Mapping[str, Setting] | None = None, /, **more: Setting) -> Self:
        """A copy with parameters, or numbers named as in `parameters()`, changed.

        Give them as keywords, `replace(gamma=0.2)`, or as a dict, `replace({"beta.mean": 0.3})`.
        """
        if (labelled := {} if changes is None else by_label("changes", changes)) is None:
            raise InputError(f"Give the changes by name, as a dict, not as {changes!r}.")
        asked = labelled | more
        model = _relabelled(self, asked) if strata_of(self) and "strata" in asked else self
        return with_values(model, changed_values(model, asked))

    def with_start(self, start: Date) -> Self:
        """A copy whose time 0 is the date `start`: the dates in its schedules become times."""
        date, dated = as_date("start", start), schedules(self).items()
        return with_values(self, {n: s._on_clock(self.time_unit, date) for n, s in dated})

    def with_population(self, population: float) -> Self:
        """A copy with the same dynamics per person, among `population` people.

        Each parameter is scaled as its `scaling` declares.
        """
        if (size := declarations.population_parameter(self)) is None:
            if not self.proportions:
                warn(
                    f"{type(self).__name__} keeps its size, since it has no parameter "
                    f'{self.population}. Declare which holds its people, as population = "Nh".'
                )
            return self
        factor = population / people_in(self)
        powers = {name: info.scaling for name, info in self.parameter_info().items()} | {size: 1}
        changes = {}
        for name, power in powers.items():
            for path, leaf in jax.tree.leaves_with_path(getattr(self, name)) if power else ():
                if ".frequency" not in (label := name + jax.tree_util.keystr(path)):
                    changes[label] = leaf * factor**power
        return self.replace(changes)

    def __repr__(self) -> str:
        values = {name: getattr(self, name) for name in self.parameter_info()}
        shown = (f"{n}={v:g}" if isinstance(v, float) else f"{n}={v}" for n, v in values.items())
        return f"{type(self).__name__}({', '.join(shown)})"


def _default(model: Model, name: str, required: bool) -> object:
    try:
        default = declarations.default_of(type(model), name)
    except InputError:
        if required:
            raise
        return None
    if name in model.parameter_info() and callable(default) and not isinstance(default, Schedule):
        return default(strata_of(model)) if strata_of(model) else default
    return default


def _relabelled(model: _Model, asked: dict[str, object]) -> _Model:
    """With the `strata` that it takes out of `asked`. Values by stratum are not carried over to
    other labels, unless they are the default or all alike."""
    old = strata_of(model)
    new = old.relabelled(asked.pop("strata"))
    moved = with_values(model, {"strata": new})
    values = {}
    for name, info in model.parameter_info().items():
        if all(old[axis] == new[axis] for axis in info.axes):
            continue
        value, default = getattr(model, name), _default(model, name, required=False)
        rest: object
        if isinstance(value, Schedule):
            rest = None if value._shape else value
        elif is_traced(value):
            rest = None
        elif _is_default(model, name, value, default):
            rest = _default(moved, name, required=False)
        else:
            rest = value.flat[0] if np.ptp(value) == 0 else None
        if rest is None and name not in asked:
            raise InputError(
                f"{name} has a value for each of the old strata. Give it for the new ones too."
            )
        values[name] = checked_value(moved, name, asked.pop(name, rest), rest)
    return with_values(moved, values)


def _is_default(model: Model, name: str, value: object, default: object) -> bool:
    try:
        return bool(np.array_equal(value, checked_value(model, name, default)))  # type: ignore[arg-type]
    except InputError:
        return False


def apply_settings(
    model: Model, settings: Mapping[str, _Setting]
) -> tuple[Model, dict[str, _Setting]]:
    """Split `settings` into a changed model and a `y0`: a compartment's name means its start."""
    y0 = {name: value for name, value in settings.items() if is_start(model, name)}
    return model.replace({n: v for n, v in settings.items() if n not in y0}), y0


def from_vector_field(
    field: Callable[[ScalarLike, Array, dict[str, Array]], _Changes],
    *,
    initial_state: Mapping[str, float],
    parameters: Mapping[str, Setting],
    time_unit: str = "day",
    name: str = "VectorField",
) -> type[Model]:
    """A model class from plain equations. Having no flows, it has no incidence and no r0.

    Args:
        field: `field(t, y, args)` gives dy/dt, where `y` is an array in the order of
            `initial_state` and `args` a dict of the parameters.
        initial_state: The start of each compartment, by name.
        parameters: Each one's default, or a `parameter(...)`, by name.
        time_unit: "day", "week", "month" or "year".
        name: The name of the class.
    """
    start, parameters = dict(initial_state), dict(parameters)

    for key in parameters.keys() & declarations.RESERVED:
        raise declarations.reserved_name(name, key)

    def rates(self: Model, t: ScalarLike, y: Sequence[Values]) -> Rates:
        given = field(t, jnp.stack(y), {key: getattr(self, key) for key in parameters})
        labelled = by_label("The vector field", given)
        change = given if labelled is None else [labelled[name] for name in start]
        return tuple(jnp.asarray(entry, jnp.result_type(y[0])) for entry in change), {}

    namespace = {
        **parameters,
        "__annotations__": dict.fromkeys(parameters, Parameter),
        "__module__": getattr(field, "__module__", __name__),
        "compartments": tuple(start),
        "time_unit": time_unit,
        "initial_state": lambda self: start,
        "flows": lambda self, y: (),
        "_rates": rates,
    }
    return type(Model)(name, (Model,), namespace)  # type: ignore[misc]
