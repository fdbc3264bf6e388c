"""A model's start with no one ever ill: the ill and the recovered go back where they came from.

The rule reads only where flows go and how fast, so names, order and `totals` do not matter.
"""

import dataclasses
from collections.abc import Collection, Iterable, Sequence

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from dengue_jax.core.flows import Flow
from dengue_jax.core.model import Model, named
from dengue_jax.core.structure import structure

_Moves = Sequence[tuple[str, str]]


def never_ill(model: Model) -> dict[str, ArrayLike]:
    start = dict.fromkeys(model.compartments, 0.0) | dict(model.initial_state())
    flows = _joined(structure(model).outline)
    moves = [(str(flow.source), str(flow.target)) for flow in flows]
    susceptible = {str(f.source) for f in flows if f.infection and f.source not in model.infected}
    # The compartments that infections enter, each with those that they come from.
    entries: dict[str, list[str]] = {}
    for flow, (source, target) in zip(flows, moves, strict=True):
        if flow.infection and source in susceptible and source not in entries.get(target, ()):
            entries.setdefault(target, []).append(source)

    guess = {name: value for name, value in start.items() if name not in model.infected}
    backward = [(target, source) for source, target in moves if source not in susceptible]
    shares = None
    for name in _ever_ill(moves, model.infected, susceptible):
        earlier = {name} if name in entries else _reached([name], backward, entries)
        ways = [(s, entry) for entry in entries if entry in earlier for s in entries[entry]]
        if not ways or (isinstance(start[name], int | float) and start[name] == 0):
            continue
        weights: dict[str, ArrayLike] = dict.fromkeys((source for source, _ in ways), 0.0)
        if len(weights) == 1:
            guess[ways[0][0]] = guess[ways[0][0]] + start[name]
        else:
            shares = shares or _shares(model, start, entries)
            for source, entry in ways:
                weights[source] = jnp.maximum(weights[source], shares[source, entry])
            for source, weight in weights.items():
                guess[source] = guess[source] + start[name] * weight / sum(weights.values())
        if name in guess:
            guess[name] = 0.0
    return guess


def never_infected(model: Model) -> list[str]:
    """The compartments that no flow leads to from an infection."""
    moves = [(str(flow.source), str(flow.target)) for flow in _joined(structure(model).outline)]
    later = {*model.infected, *_reached(model.infected, moves)}
    return [name for name in model.compartments if name not in later] if model.infected else []


def _joined(outline: Sequence[Flow]) -> list[Flow]:
    """The flows between compartments, with those written as a departure and an arrival."""
    departures = [f for f in outline if not f.target and f.source in f.rate.varying]
    pairs = [
        dataclasses.replace(arrival, source=departure.source)
        for arrival in outline
        for departure in departures
        if not arrival.source and arrival.rate == departure.rate
    ]
    return [flow for flow in (*outline, *pairs) if flow.source and flow.target]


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
    model: Model, start: dict[str, float], entries: dict[str, list[str]]
) -> dict[tuple[str, str], ArrayLike]:
    """Each source's weight in each entry: its size if it is the most susceptible, and else 0."""
    trace = 1e-9 * sum(start.values()) + 1e-100
    sizes = {name: start[name] + trace for name in model.compartments}
    flows = [f for f in model.flows(named(model, sizes.values())) if f.infection]
    shares: dict[tuple[str, str], ArrayLike] = {}
    for entry, sources in entries.items():
        ways = [((s, entry), (s, None)) for s in sources]
        rates = [sum(f.rate for f in flows if (f.source, f.target) in way) for way in ways]
        counts = jnp.array([sizes[source] for source in sources])
        risks = jax.lax.stop_gradient(jnp.array(rates) / counts)
        weights = jnp.where(risks < risks.max() * (1 - 1e-9), 0.0, counts)
        shares |= {(source, entry): weights[i] for i, source in enumerate(sources)}
    return shares
