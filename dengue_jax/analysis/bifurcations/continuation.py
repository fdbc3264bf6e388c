"""`bifurcate`: how the equilibria change with one parameter."""

import contextlib
from collections.abc import Sequence

import numpy as np

from dengue_jax.analysis.bifurcations.arclength import LENGTH, Axis, Node, critical
from dengue_jax.analysis.bifurcations.branches import Survey
from dengue_jax.analysis.bifurcations.diagram import BifurcationPoint, Branch, Diagram
from dengue_jax.analysis.bifurcations.direction import (
    direction_at_threshold,
    info_of,
)
from dengue_jax.analysis.bifurcations.steady_states import kind_of
from dengue_jax.analysis.bifurcations.system import System, count_unstable
from dengue_jax.analysis.elasticity import one_value
from dengue_jax.analysis.flows import constant_model
from dengue_jax.errors import ComputationError, InputError, warn
from dengue_jax.model.cells import strata_of
from dengue_jax.model.definition import Model
from dengue_jax.model.evaluation import schedules
from dengue_jax.model.structure import structure
from dengue_jax.model.values import as_floats
from dengue_jax.models.registry import find_model

_EVENTS = ("transcritical", "fold", "hopf")


def bifurcate(model: Model | str, vary: str, *, between: Sequence[float] | None = None) -> Diagram:
    """Follow every branch of equilibria in the parameter `vary`, and locate its bifurcations.

    Args:
        model: A model, or the name of one.
        vary: A name as in `model.parameters()`.
        between: Its range, as `(low, high)`. By default this holds the present value, the nearest
            crossings of r0 = 1, and every bifurcation found within a factor of 100 of those.

    Raises:
        ComputationError: If a branch cannot be followed to its end.
    """
    model = find_model(model)
    if isinstance(vary, str) and vary in schedules(model):
        model = model.replace({vary: np.asarray(getattr(model, vary)(0.0))})
    model = constant_model(model, "A bifurcation diagram")
    one_value(model, vary)
    present = float(model.parameters()[vary])
    axis = _chosen_axis(model, vary, present) if between is None else _axis(model, vary, between)
    survey = _survey(model, axis, present)
    if not survey.branches:
        raise ComputationError(
            f"No isolated equilibrium was found for {vary} from {axis.low:g} to {axis.high:g}. "
            "The model may grow without limit, or have a continuum of them."
        )
    if not survey.complete:
        warn(f"For some values of {vary}, an equilibrium may have been missed, and its branch too.")
    branches = [_branch(survey, nodes) for nodes in survey.branches]
    points = [_point(survey, node) for nodes in survey.branches for node in nodes if node.event]
    points.sort(key=lambda p: (_EVENTS.index(p.kind), not p.is_threshold, p.value))
    direction = _direction(points, branches, present) or direction_at_threshold(model)
    return Diagram(model, vary, (axis.low, axis.high), direction, points, branches)


def _survey(model: Model, axis: Axis, present: float) -> Survey:
    # From inside the range, since a rate of 0 at its end can conserve what is elsewhere not.
    inside = model.replace({axis.name: axis.value(0.47 * LENGTH)})
    return Survey(System(inside, axis.name), axis, present)


def _axis(model: Model, vary: str, between: Sequence[float]) -> Axis:
    ends, info = as_floats("between", between), info_of(model, vary)
    if ends.shape != (2,) or not ends[1] - ends[0] > 1e-6 * np.abs(ends).max():
        raise InputError(
            f"The range of {vary} must be a low and a distinctly higher value, not {between}."
        )
    if ends[0] < info.low or ends[1] > info.high:
        raise InputError(
            f"{ends[0]:g} to {ends[1]:g} leaves the valid range of {vary}, {info.range_text}. "
            "Give a range inside it."
        )
    return Axis(vary, *ends.tolist())


def _chosen_axis(model: Model, vary: str, present: float) -> Axis:
    info = info_of(model, vary)
    signed = info.low < 0 and present <= 0

    def around(values: list[float], factor: float) -> Axis:
        if signed:
            margin = max(np.ptp(values), *np.abs(values)) * np.sqrt(factor) / 2 or factor / 2
            low, high = min(values) - margin, max(values) + margin
        else:
            positive = [value for value in values if value > 0] or [min(info.high, 1.0) / 2]
            low, high = min(positive) / factor, max(positive) * factor
        return Axis(vary, max(low, info.low), min(high, info.high))

    landmarks = [present, *_crossings(System(model, vary), around([present], 1e9), present)]
    # Only the range is at stake here: the diagram itself is then made afresh, and in full.
    for factor in (100, 10):
        with contextlib.suppress(ComputationError):
            wide = around(landmarks if any(landmarks) else [1e-9, 1.0], factor)
            branches = _survey(model, wide, present).branches
            landmarks += [wide.value(n.place) for nodes in branches for n in nodes if n.event]
            break
    axis = around(landmarks, 2 if len(landmarks) > 1 else 5)
    return Axis(vary, min(axis.low, present), axis.high)


def _crossings(system: System, axis: Axis, present: float) -> list[float]:
    """Roughly, the nearest value on each side of the present one at which r0 passes 1."""
    values = np.array([axis.value(place) for place in np.linspace(0, LENGTH, 300)])
    excess = np.array([system.r0(value) for value in values]) - 1
    crosses = np.flatnonzero((excess[:-1] * excess[1:] <= 0) & (np.abs(np.diff(excess)) > 1e-9))
    found = (values[crosses] + values[crosses + 1]) / 2
    return [*found[found <= present][-1:].tolist(), *found[found > present][:1].tolist()]


def _groups(system: System, node: Node) -> dict[str, float]:
    y = np.where(system.tallies, np.nan, node.y)
    return dict(zip(system.names, y.tolist(), strict=True)) | node.derived


def _branch(survey: Survey, nodes: list[Node]) -> Branch:
    system, values = survey.system, np.array([survey.axis.value(node.place) for node in nodes])
    rows = [_groups(system, node) for node in nodes]
    stable = np.array([count_unstable(node.eigenvalues) == 0 for node in nodes])
    # A junction belongs to the other branch, whose stability is not this one's.
    fullest = max(nodes, key=lambda node: node.position.size)
    for end, neighbour in ((0, 1), (-1, -2)):
        if nodes[end].position.size < fullest.position.size:
            stable[end] = stable[neighbour]
    return Branch(
        kind_of(system, fullest.y),
        values,
        np.array([system.r0(value) for value in values]),
        stable,
        {name: np.array([row[name] for row in rows]) for name in rows[0]},
        strata_of(system.model),
        structure(system.model).axes,
    )


def _point(survey: Survey, node: Node) -> BifurcationPoint:
    system, value = survey.system, survey.axis.value(node.place)
    pairs = node.inward[node.inward.imag > 0]
    period = 2 * np.pi / critical(pairs).imag if node.event == "hopf" and pairs.size else None
    kind, state = kind_of(system, node.y), _groups(system, node)
    r0 = system.r0(value)
    # Where mosquitoes die out, r0 is the square root of a rounding error.
    r0 = 0.0 if kind == "mosquito-free" and r0 < 1e-3 else r0
    return BifurcationPoint(str(node.event), value, r0, kind, state, period)


def _direction(
    points: list[BifurcationPoint], branches: list[Branch], present: float
) -> str | None:
    """Read from the side of r0 = 1 on which the endemic branch sets out."""
    crossings = (point for point in points if point.is_threshold)
    for point in sorted(crossings, key=lambda p: abs(p.value - present)):
        for branch in branches:
            for way in (1, -1):
                if branch.kind == "endemic" and branch.values[::way][0] == point.value:
                    *_, near, further = branch.r0[::way][:3]
                    return "backward" if further < near else "forward"
    return None
