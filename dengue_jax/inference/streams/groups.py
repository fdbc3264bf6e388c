"""Which strata each group of a stream stands for."""

import functools
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from jaxtyping import Bool

from dengue_jax.errors import InputError, unknown_name
from dengue_jax.inference.streams.kinds import EVERYONE, Group
from dengue_jax.inference.streams.problem import Members
from dengue_jax.model.cells import strata_of
from dengue_jax.model.definition import Model
from dengue_jax.model.strata import Axes, Strata

# By stratum, on the axes of the model or of one of its compartments or flows.
Chosen = Bool[np.ndarray, "..."]


def group_strata(
    model: Model, keys: Sequence[str], groups: Mapping[str, Group] | None
) -> dict[str, Chosen]:
    """For each key of a stream, a mark on the strata that it stands for, over all the axes."""
    strata, named = strata_of(model), {str(name): x for name, x in (groups or {}).items()}
    if not strata and (named or list(keys) != [EVERYONE]):
        raise InputError(
            f"It is by stratum ({', '.join(keys)}), and {type(model).__name__} has no strata. Use "
            "a model that has them, or give the total."
        )
    is_label = any(EVERYONE in labels for labels in strata.values())
    if EVERYONE not in named and not is_label:
        named[EVERYONE] = {}
    return {key: _chosen(strata, key, named.get(key, key)) for key in keys}


def _chosen(strata: Strata, key: str, group: object) -> Chosen:
    chosen = np.zeros(strata.shape(tuple(strata)), bool)
    if isinstance(group, Mapping):
        strata.checked(f"The group {key!r}", group)
        parts = ([f"{axis}={x}" for x in _labels(labels)] for axis, labels in group.items())
        return functools.reduce(np.logical_and, (_chosen(strata, key, x) for x in parts), ~chosen)
    for label in _labels(group):
        try:
            chosen[strata.index("the model", tuple(strata), label)] = True
        except InputError as error:
            advice = " To join several strata under one name, give groups=." * (label == key)
            raise InputError(f"{error}{advice}") from None
    if not chosen.any():
        raise InputError(f"The group {key!r} is empty. List its strata.")
    return chosen


def _labels(given: object) -> list[str]:
    if isinstance(given, str) or not isinstance(given, Iterable):
        return [str(given)]
    return list(map(str, given))


def check_apart(groups: Mapping[str, Chosen]) -> None:
    shared = sum(groups.values()) > 1
    if overlapping := [key for key, chosen in groups.items() if np.any(chosen & shared)]:
        raise InputError(
            f"The groups {', '.join(overlapping)} overlap, so some cases would count twice. Leave "
            "out any total."
        )


def members_of(
    model: Model,
    parts: Mapping[str, Chosen],
    axes: Mapping[str, Axes],
    groups: Mapping[str, Chosen],
) -> Members:
    """`parts` mark what is counted of each flow or compartment, which has only its own `axes`."""
    members = {}
    for name, part in parts.items():
        marks = np.stack(list(groups.values()))
        for place, axis in reversed(list(enumerate(strata_of(model), 1))):
            if axis not in axes.get(name, ()):
                if (marks.any(place) != marks.all(place)).any():
                    raise InputError(
                        f"{name} is not divided by {axis}, and the groups are. Observe something "
                        f"that is, or sum the data over {axis}."
                    )
                marks = marks.take(0, place)
        members[name] = (marks & part).reshape(len(groups), -1).astype(float)
    return members


def named_parts(model: Model, labels: Iterable[str], axes: Mapping[str, Axes]) -> dict[str, Chosen]:
    """What names such as `S` and `S[first]` pick, of the groups of people in `axes`."""
    strata = strata_of(model)
    parts: dict[str, Chosen] = {}
    for label in labels:
        name, _, text = label.partition("[")
        if name not in axes:
            raise unknown_name("group of people", name, axes)
        part = parts.setdefault(name, np.zeros(strata.shape(axes[name]), bool))
        part[strata.index(name, axes[name], text.removesuffix("]")) if text else ...] = True
    return parts
