"""Resizing a model to a series' population, with a word when it will not go."""

import math

import numpy as np
from jaxtyping import Bool, Float

from dengue_jax.errors import warn
from dengue_jax.model.cells import state_shapes
from dengue_jax.model.declarations import population_parameter
from dengue_jax.model.definition import Model
from dengue_jax.model.evaluation import named, people_in
from dengue_jax.model.routes import flows_of
from dengue_jax.model.start import start_values
from dengue_jax.model.structure import structure
from dengue_jax.model.types import ByName

# Sizes within this factor are the same population, counted another way.
_ALIKE = 1.25


def warn_unless_resized(original: Model, final: Model, y0: ByName, population: float) -> None:
    """`final` and `y0` are meant to be `original` in `population` people, with some settings."""
    if final.proportions:
        return
    title, size = type(final).__name__, population_parameter(final)
    before, after = _start(original, {}), _start(final, y0)
    people = np.array([name not in final.mosquitoes for name in final.compartments])
    if size is None:
        _warn_of_size(final, y0, people, population)
        return
    factor = population / float(people_in(original))
    if _alike(factor, 1):
        return
    healthy = np.array([name not in final.infected for name in final.compartments])
    # A few seeds of infection need not grow with the population, but the bulk of it must.
    groups = [people] if before[people].sum() > population / factor / 2 else []
    groups += [] if y0.keys() & set(final.mosquitoes) else [~people & healthy]
    stuck = [
        f"the start of {final.compartments[np.argmax(before * group)]}"
        for group in groups
        if before[group].any() and _alike(after[group].sum(), before[group].sum())
    ]
    if stuck := stuck + _unscaled_flows(original, final, population, factor):
        warn(
            f"{title} was resized from {population / factor:,.0f} to {population:,.0f} people, but "
            f"these did not follow: {', '.join(stuck)}. Write them in terms of {size}, or declare "
            "their parameters with scaling=1 (a number of mosquitoes, births a day) or scaling=-1 "
            "(a rate for each pair)."
        )


def _warn_of_size(
    model: Model, y0: ByName, people: Bool[np.ndarray, " compartment"], population: float
) -> None:
    counted, start = _start(model, y0)[people].sum(), named(model, start_values(model, y0))
    derived = [float(np.sum(x)) for x in dict(model.at(0.0).derived(start)).values()]
    totals = [counted, counted + sum(derived), *(counted + x for x in derived)]
    values = {name: float(x) for name, x in model.parameters().items()}
    # A model that has eliminated its susceptibles holds only a few of its people.
    eliminated = not any(f.infection and f.source for f in structure(model).outline)
    if any(_alike(x, population) for x in (*totals, *(values.values() if eliminated else ()))):
        return
    likely = next((n for n, x in values.items() if any(_alike(x, t) for t in totals)), None)
    # A plain vector field may be any curve, with no people in it.
    if not structure(model).outline and (likely is None or max(totals) < _ALIKE):
        return
    likely = likely or "Nh"
    remedy = (
        "If its compartments are shares, declare proportions = True."
        if max(totals) < _ALIKE
        else f'Declare the parameter that holds its people, as in population = "{likely}".'
    )
    warn(
        f"{type(model).__name__} has no parameter {model.population}, so it keeps its own "
        f"{max(totals):,.6g} people, where the series' population is {population:,.0f}. {remedy}"
    )


def _unscaled_flows(original: Model, final: Model, population: float, factor: float) -> list[str]:
    """Those whose rate for each person has changed, and that no setting has had a say in."""
    y = population / factor * np.linspace(0.1, 0.2, len(final.compartments))
    before = factor * _rates(original, y)
    resized, after = (_rates(m, factor * y) for m in (original.with_population(population), final))
    names = [
        f"the flow {flow.name!r}"
        for flow, old, new, last in zip(
            structure(final).outline, before, resized, after, strict=True
        )
        # Imported cases are rightly so many a day.
        if (flow.source or flow.reads.varying or flow.target not in final.infected)
        and new == last
        and abs(new - old) > (_ALIKE - 1) * min(abs(new), abs(old))
    ]
    return list(dict.fromkeys(names))


def _start(model: Model, y0: ByName) -> Float[np.ndarray, " state"]:
    """Each compartment's total."""
    return np.array(list(map(np.sum, start_values(model, y0))), float)


def _rates(model: Model, y: Float[np.ndarray, " state"]) -> Float[np.ndarray, " flow"]:
    """Each flow's total, with each compartment's spread evenly over its strata."""
    pairs = zip(y, state_shapes(model), strict=True)
    state = named(model, [np.full(shape, total / math.prod(shape))[()] for total, shape in pairs])
    return np.array([np.sum(flow.rate) for flow in flows_of(model.at(0.0), state)], float)


def _alike(a: float, b: float) -> bool:
    return bool(b / _ALIKE <= a <= b * _ALIKE)
