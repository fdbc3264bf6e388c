"""A model at one time and state: its schedules held, its compartments named, its people counted."""

from collections.abc import Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from dengue_jax.errors import InputError
from dengue_jax.model import declarations
from dengue_jax.model.abstract import AbstractModel, SomeModel, State
from dengue_jax.model.cells import parted, state_shapes, strata_of
from dengue_jax.model.schedules import Schedule, Sinusoid
from dengue_jax.model.start import start_values
from dengue_jax.model.types import Either, Times, Values
from dengue_jax.model.values import is_traced, with_values


def held(model: SomeModel, levels: Mapping[str, Values]) -> SomeModel:
    """With schedules at these `levels`. One level serves every stratum of its parameter."""
    if strata := strata_of(model):
        levels = dict(levels)
        for name, level in levels.items():
            if axes := declarations.parameter_infos(type(model))[name].axes:
                levels[name] = strata.array(f"The schedule of {name}", level, axes)
    return with_values(model, levels)


def at_means(model: SomeModel, ts: Times) -> SomeModel:
    """With each schedule held at its mean over `ts`, and a sinusoid at its own."""
    means = {}
    for name, schedule in schedules(model).items():
        each_time = jax.vmap(schedule) if strata_of(model) else schedule
        means[name] = schedule.mean if isinstance(schedule, Sinusoid) else each_time(ts).mean(0)
    return held(model, means)


def people_in(model: AbstractModel) -> Values:
    """The population at time 0, over all strata."""
    size = getattr(model, str(declarations.population_parameter(model)))
    size = size(0.0) if isinstance(size, Schedule) else size
    if not strata_of(model):
        return size
    if np.ndim(size):
        return size.sum()
    return size * copies_of(model, 1.0 if model.proportions else size)


def copies_of(model: AbstractModel, size: Values | float) -> Int[Either, ""]:
    """How many strata each hold `size` people at the start; 1 if they hold that many together."""
    y = named(model, start_values(model))
    people = [x for name, x in vars(y).items() if name not in model.mosquitoes]
    # Where the susceptible are eliminated, they are the largest of the derived groups.
    totals = [sum(x.sum() for x in people), *map(jnp.sum, dict(model.at(0.0).derived(y)).values())]
    xp = jnp if is_traced((totals, size)) else np
    ratio = xp.maximum(xp.max(xp.array(totals)) / size, 1.0)
    copies = np.unique([1, *map(np.size, people), *map(len, strata_of(model).values())])
    return xp.asarray(copies)[xp.argmin(abs(xp.log(copies / ratio)))]


def check_shares(model: AbstractModel) -> None:
    """People are counted by adding up strata, which shares of each stratum do not allow."""
    if model.proportions and strata_of(model) and copies_of(model, 1.0) > 1:
        raise InputError(
            f"{type(model).__name__}'s compartments are shares of each stratum, so they do not add "
            "up to people. Write it in counts, or in shares of the whole population."
        )


def leaf_owners(model: AbstractModel) -> list[str]:
    """The parameter that each leaf of the model belongs to."""
    return [name for name in model.parameter_info() for _ in jax.tree.leaves(getattr(model, name))]


def as_states(model: AbstractModel, y: Sequence[Values] | Values) -> tuple[Values, ...]:
    """An array for each compartment, from those or from the flat vector."""
    is_flat = hasattr(y, "ndim") and strata_of(model)
    return parted(y, state_shapes(model)) if is_flat else tuple(y)  # type: ignore[arg-type]


def named(model: AbstractModel, y: Sequence[Values] | Values) -> State:
    return State(**dict(zip(model.compartments, as_states(model, y), strict=True)))


def schedules(model: AbstractModel) -> dict[str, Schedule]:
    values = {name: getattr(model, name) for name in model.parameter_info()}
    return {name: value for name, value in values.items() if isinstance(value, Schedule)}
