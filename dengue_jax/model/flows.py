"""A flow, and the names under which a model's flows are counted."""

import dataclasses
from collections.abc import Collection, Sequence
from typing import NamedTuple

from jax.typing import ArrayLike

from dengue_jax.model.types import Numbers

# Added to a name, for the counter of only some of the flows that share it.
IN_PEOPLE, NEW_IN_PEOPLE = "_in_people", "_new_in_people"
# The name of the second half of a flow by a matrix, which is counted by its first.
ARRIVALS = "(arrivals)"


@dataclasses.dataclass(frozen=True)
class Flow:
    """A transfer of individuals from one compartment to another.

    Attributes:
        name: What `Trajectory.incidence` counts it by. Flows that share a name are added up.
        source: The compartment that they leave, or None for the outside, as with births.
        target: The compartment that they enter, or None for the outside, as with deaths.
        rate: How many move in a unit of time: `gamma * y.I`, and not `gamma`.
        infection: Marks new infections, which define r0 and by default count as cases.
        offspring: Marks the births of mosquitoes, for `offspring_number`.
        along: An axis of strata. The flow then goes to the next stratum, as in ageing.
        matrix: With `along`, `rate[i] * matrix[i, j]` go from stratum i to j.
    """

    name: str
    source: str | None
    target: str | None
    rate: Numbers
    infection: bool = dataclasses.field(default=False, kw_only=True)
    offspring: bool = dataclasses.field(default=False, kw_only=True)
    along: str | None = dataclasses.field(default=None, kw_only=True)
    matrix: ArrayLike | None = dataclasses.field(default=None, kw_only=True)


class Counters(NamedTuple):
    """The counters that `each` flow adds to, and those that sum to two kinds of cases."""

    each: list[list[str]]
    host_infections: tuple[str, ...]
    reported: tuple[str, ...]


def counters(
    flows: Sequence[Flow], mosquitoes: Collection[str], reported: Sequence[str]
) -> Counters:
    """Each name has a counter. If only some of its flows are cases, those get another."""
    each = [[] if flow.name == ARRIVALS else [flow.name] for flow in flows]

    def counter(name: str, wanted: Sequence[bool], suffix: str) -> str:
        members = [i for i, flow in enumerate(flows) if flow.name == name]
        chosen = [i for i in members if wanted[i]]
        if len(chosen) in (0, len(members)):
            return name
        for i in chosen:
            each[i].append(name + suffix)
        return name + suffix

    people = [not any(end in mosquitoes for end in (f.source, f.target) if end) for f in flows]
    marked = [flow.infection and human for flow, human in zip(flows, people, strict=True)]
    # An infection that is written as a departure and an arrival is one case.
    arrivals = [m and flow.target is not None for flow, m in zip(flows, marked, strict=True)]
    new = arrivals if any(arrivals) else marked
    names = dict.fromkeys(flow.name for flow, is_new in zip(flows, new, strict=True) if is_new)
    infections = tuple(counter(name, new, NEW_IN_PEOPLE) for name in names)
    cases = tuple(counter(name, people, IN_PEOPLE) for name in reported)
    return Counters(each, infections, cases or infections)
