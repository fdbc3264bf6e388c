"""What the engine learns about a model by tracing it once, and the checks of its declaration."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np

from dengue_jax.core.model import Model, named, start_values
from dengue_jax.errors import InputError, unknown_name
from dengue_jax.native import kernel
from dengue_jax.units import days_per

# Past this decay rate an explicit solver needs several steps for each unit of time.
_STIFF_RATE = 20.0


@dataclasses.dataclass(frozen=True)
class Structure:
    flows: tuple[str, ...]
    host_infections: tuple[str, ...]
    reported: tuple[str, ...]


def structure(model: Model) -> Structure:
    if not isinstance(model, Model):
        hint = " Call the class to make one." if isinstance(model, type) else ""
        raise InputError(f"Expected a model, such as dj.models.Ignorance(), not {model!r}.{hint}")
    leaves, tree = jax.tree.flatten(model)
    return _structure(tree, tuple(np.shape(leaf) for leaf in leaves))


@functools.lru_cache(maxsize=256)
def _structure(tree: Any, shapes: tuple[tuple[int, ...], ...]) -> Structure:
    model = jax.tree.unflatten(tree, [jax.ShapeDtypeStruct(shape, float) for shape in shapes])
    _check_declarations(model)
    scalar = jax.ShapeDtypeStruct((), float)
    y = (scalar,) * len(model.compartments)
    flows: list[Any] = []

    def collect(model: Model, y: tuple[Any, ...]) -> None:
        flows.extend(model.flows(named(model, y)))
        for flow in flows:
            for end in {flow.source, flow.target} - {None, *model.compartments}:
                raise unknown_name(f"compartment in flow {flow.name!r}:", end, model.compartments)
            if np.ndim(flow.rate):
                raise InputError(
                    f"Flow {flow.name!r} has {np.size(flow.rate)} rates where one is needed. "
                    "To run many parameter values, use jax.vmap or dj.sweep."
                )
        model.derived(named(model, y))
        start_values(model)

    try:
        frozen = jax.eval_shape(lambda model: model.at(0.0), model)
        jax.eval_shape(collect, frozen, y)
        change = jax.eval_shape(lambda model, t, y: model._rates(t, y)[0], frozen, scalar, y)
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"{type(model).__name__} cannot be evaluated: {type(error).__name__}: "
            f"{str(error).splitlines()[0] if str(error) else ''} Check the names in its methods, "
            "and use jax.numpy (jnp.where, not if) on compartments and parameters."
        ) from error
    if [value.shape for value in change] != [()] * len(y):
        raise InputError(f"The vector field must give one number for each of {model.compartments}.")

    names = tuple(dict.fromkeys(flow.name for flow in flows))
    for name in set(model.reported) - set(names):
        raise unknown_name("flow in `reported`:", name, names)
    in_hosts = (f.name for f in flows if f.infection and f.target not in model.mosquitoes)
    infections = tuple(dict.fromkeys(in_hosts))
    return Structure(names, infections, model.reported or infections)


def _check_declarations(model: Model) -> None:
    title, names, parameters = type(model).__name__, model.compartments, model.parameter_info()
    if not names or isinstance(names, str) or len(set(names)) < len(names):
        raise InputError(f'{title} needs distinct compartments, as in compartments = ("S", "I").')
    for name in set(names) & set(parameters):
        raise InputError(f"{title} has a compartment and a parameter named {name}. Rename one.")
    for group in (model.infected, model.mosquitoes, model.hospitalised, *model.totals):
        for name in set(group) - set(names):
            raise unknown_name(f"{title} compartment", name, names)
    if model.transmission is not None and model.transmission not in parameters:
        raise unknown_name("transmission parameter", model.transmission, parameters)
    for name in set(model.off_in_forecasts) - set(parameters):
        raise unknown_name("parameter in `off_in_forecasts`:", name, parameters)
    days_per(model.time_unit)


@functools.cache
def is_stiff(kind: type[Model]) -> bool:
    """As declared, else judged at the defaults, so that the choice is the same under jit."""
    if kind.stiff is not None:
        return kind.stiff
    with jax.core.eval_context():
        try:
            model = kind()
        except InputError:
            return False
        slopes = jax.jit(kernel(jax.jacfwd(lambda y: model.vector_field(0.0, y))))
        jacobian = slopes(np.array(start_values(model)))
    return bool(-np.linalg.eigvals(np.nan_to_num(jacobian)).real.min() > _STIFF_RATE)
