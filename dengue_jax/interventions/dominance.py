"""Which options are worth considering at some willingness to pay, and which never are."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

_ByOption: TypeAlias = Float[np.ndarray, " option"]


class Standing(NamedTuple):
    """`incremental` is the cost of each further case averted, over the next cheaper option that
    is not dominated."""

    dominated_by: tuple[str, ...] = ()
    incremental: float = np.nan


def standings(names: Sequence[str], cost: _ByOption, averted: _ByOption) -> list[Standing]:
    """An option is dominated by one that is no dearer and no worse, or by a mix of two (extended
    dominance). An option whose cost is NaN takes no part."""
    x, y = _rounded(averted), _rounded(cost)
    priced = sorted(np.flatnonzero(~np.isnan(cost)).tolist(), key=lambda i: (y[i], -x[i]))
    frontier: list[int] = []
    for i in priced:
        if frontier and x[i] <= x[frontier[-1]]:
            continue
        while len(frontier) > 1 and _above(x, y, frontier[-2], frontier[-1], i):
            frontier.pop()
        frontier.append(i)

    steps = {b: (cost[b] - cost[a]) / (averted[b] - averted[a]) for a, b in pairwise(frontier)}
    result = [Standing()] * len(names)
    for i in priced:
        if twins := [j for j in frontier if (x[j], y[j]) == (x[i], y[i])]:
            result[i] = Standing(incremental=steps.get(twins[0], np.nan))
        elif better := [
            j for j in priced if x[j] >= x[i] and y[j] <= y[i] and x[j] - x[i] > y[j] - y[i]
        ]:
            result[i] = Standing((names[max(better, key=lambda j: x[j])],))
        else:
            a, b = next((a, b) for a, b in pairwise(frontier) if x[a] < x[i] < x[b])
            result[i] = Standing((names[a], names[b]))
    return result


def _above(x: _ByOption, y: _ByOption, left: int, middle: int, right: int) -> bool:
    return bool(
        (y[middle] - y[left]) * (x[right] - x[left]) > (y[right] - y[left]) * (x[middle] - x[left])
    )


def _rounded(values: _ByOption) -> _ByOption:
    """To nine digits, so that two equal budgets are not told apart by rounding error."""
    return np.array([float(f"{value:.9g}") for value in values])
