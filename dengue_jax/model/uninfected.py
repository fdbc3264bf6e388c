"""A model's start with no one ever ill: the ill and the recovered go back where they came from.

The rule reads only where flows go and how fast, so names, order and `totals` do not matter.
"""

import dataclasses
import functools
import itertools
from collections.abc import Collection, Iterable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool

from dengue_jax.model.abstract import AbstractModel
from dengue_jax.model.cells import compartment_axes, state_shapes, strata_of
from dengue_jax.model.evaluation import named
from dengue_jax.model.flows import ARRIVALS
from dengue_jax.model.routes import Outline, arriving, axes_of, flows_of, leaving, shape_of
from dengue_jax.model.start import whole_groups
from dengue_jax.model.strata import shared_axes, summed, widened
from dengue_jax.model.structure import structure
from dengue_jax.model.types import Values

_Moves = Sequence[tuple[str, str]]


def never_ill(model: AbstractModel) -> dict[str, Values]:
    axes, own = compartment_axes(model), whole_groups(model, model.initial_state())
    start = {name: own.get(name, np.zeros(strata_of(model).shape(axes[name]))) for name in axes}
    flows = _joined(structure(model).outline)
    moves = [(str(flow.source), str(flow.target)) for flow in flows]
    susceptible = {str(f.source) for f in flows if f.infection and f.source not in model.infected}
    # The compartments that infections enter, each with those that they come from.
    entries: dict[str, list[str]] = {}
    for flow, (source, target) in zip(flows, moves, strict=True):
        if flow.infection and source in susceptible and source not in entries.get(target, ()):
            entries.setdefault(target, []).append(source)

    guess: dict[str, Values] = {
        name: value for name, value in start.items() if name not in model.infected
    }
    backward = [(target, source) for source, target in moves if source not in susceptible]

    def returned(people: Values, name: str, source: str) -> Values:
        """In the strata of `source`. Along an axis that they lack, they spread as it does."""
        common = shared_axes([axes[name], axes[source]])
        people = widened(summed(people, axes[name], common), common, axes[source])
        if common == axes[source]:
            return people
        sizes = start[source] + 1e-100
        return people * sizes / widened(summed(sizes, axes[source], common), common, axes[source])

    shares = None
    for name in _ever_ill(moves, model.infected, susceptible):
        earlier = {name} if name in entries else _reached([name], backward, entries)
        ways = [(s, entry) for entry in entries if entry in earlier for s in entries[entry]]
        if not ways or (not isinstance(start[name], jax.Array) and not start[name].any()):
            continue
        weights: dict[str, Values] = {source: np.zeros(()) for source, _ in ways}
        if len(weights) == 1:
            source = ways[0][0]
            guess[source] = guess[source] + returned(start[name], name, source)
        else:
            shares = shares or _shares(model, start, entries)
            for source, entry in ways:
                weights[source] = jnp.maximum(weights[source], shares[source, entry])
            common = shared_axes([axes[name], *(axes[source] for source in weights)])
            sizes = {source: summed(w, axes[source], common) for source, w in weights.items()}
            for source, size in sizes.items():
                part = start[name] * widened(size, common, axes[name])
                part = part / widened(jnp.asarray(sum(sizes.values())), common, axes[name])
                guess[source] = guess[source] + returned(part, name, source)
        if name in guess:
            guess[name] = np.zeros(np.shape(start[name]))
    return guess


def never_infected(model: AbstractModel) -> dict[str, Bool[np.ndarray, "..."]]:
    """The strata of each compartment that no flow leads to from an infection."""
    outline, shapes = structure(model).outline, state_shapes(model)
    later = {
        name: np.full(shape, name in model.infected or not model.infected)
        for name, shape in zip(model.compartments, shapes, strict=True)
    }
    direct = [flow for flow in outline if flow.source and flow.target]
    # What is written in two halves may go from any stratum to any.
    halves = [(f.source, f.target) for f in _joined(outline) if all(f is not d for d in direct)]
    halves += [(a.source, b.target) for a, b in itertools.pairwise(outline) if b.name == ARRIVALS]
    reached = -1
    while reached < (reached := sum(np.sum(marks) for marks in later.values())):
        for flow in direct:
            back = jax.linear_transpose(functools.partial(leaving, flow), np.ones(shape_of(flow)))
            (moving,) = back(np.asarray(later[str(flow.source)], float))
            later[str(flow.target)] |= np.asarray(arriving(flow, moving)) > 0
        for source, target in halves:
            later[str(target)] |= later[str(source)].any()
    return {name: ~marks for name, marks in later.items()}


def _joined(outline: Sequence[Outline]) -> list[Outline]:
    """The flows between compartments, with those written as a departure and an arrival."""
    departures = [f for f in outline if not f.target and f.source in f.reads.varying]
    pairs = [
        dataclasses.replace(arrival, source=departure.source)
        for arrival in outline
        for departure in departures
        if not arrival.source and arrival.reads == departure.reads
    ]
    return [
        flow
        for flow in (*outline, *pairs)
        if flow.source and flow.target not in (None, flow.source)
    ]


def _reached(starts: Iterable[str], moves: _Moves, stops: Collection[str] = ()) -> set[str]:
    """Where `moves` lead from `starts`, going no further than any of `stops`."""
    found: set[str] = set()
    edge = set(starts)
    while new := {target for source, target in moves if source in edge} - found:
        found |= new
        edge = new - set(stops)
    return found


def _ever_ill(moves: _Moves, infected: Sequence[str], susceptible: Collection[str]) -> list[str]:
    """The infected, those who leave them, and later stages that no one else enters."""
    left = {target for source, target in moves if source in infected} - set(susceptible)
    others = [(source, target) for source, target in moves if target not in (*infected, *left)]
    later = _reached(left, others, susceptible) - {*susceptible, *_reached(susceptible, others)}
    return sorted({*infected, *left, *later})


def _shares(
    model: AbstractModel, start: dict[str, Values], entries: dict[str, list[str]]
) -> dict[tuple[str, str], Values]:
    """Each source's weight in each entry: its size if it is the most susceptible, and else 0."""
    axes = compartment_axes(model)
    trace = 1e-9 * sum(summed(x, axes[name], ()) for name, x in start.items()) + 1e-100
    sizes = {name: start[name] + trace for name in model.compartments}
    flows = [f for f in flows_of(model, named(model, list(sizes.values()))) if f.infection]
    shares: dict[tuple[str, str], Values] = {}
    for entry, sources in entries.items():
        ways = [[f for f in flows if f.source == s and f.target in (entry, None)] for s in sources]
        rates = [sum(summed(jnp.asarray(f.rate), axes_of(f), ()) for f in way) for way in ways]
        counts = jnp.array([summed(sizes[source], axes[source], ()) for source in sources])
        risks = jax.lax.stop_gradient(jnp.array(rates) / counts)
        lesser = risks < risks.max() * (1 - 1e-9)
        shares |= {(s, entry): jnp.where(lesser[i], 0.0, sizes[s]) for i, s in enumerate(sources)}
    return shares
