"""Every branch of equilibria over a range of one parameter."""

import itertools

import numpy as np
from scipy.optimize import brentq

from dengue_jax.analysis.bifurcations.arclength import LENGTH, Axis, Curve, Node, Position, distance
from dengue_jax.analysis.bifurcations.steady_states import steady_states
from dengue_jax.analysis.bifurcations.system import System, is_isolated
from dengue_jax.analysis.flows import Cells
from dengue_jax.errors import ComputationError

# Uneven, so that none falls on a round value at which a bifurcation is likely to sit.
_SEED_PLACES = LENGTH * np.array([0.0013, 0.1371, 0.3119, 0.4937, 0.6781, 0.8563, 0.9987])


class Survey:
    """Follows every equilibrium found at several values, and every branch that meets those.

    `branches` lists the nodes of each. Those with fewest compartments present are followed first,
    so that the points at which the others join them are known.
    """

    def __init__(self, system: System, axis: Axis, present_value: float) -> None:
        self.system, self.axis = system, axis
        self.branches: list[list[Node]] = []
        self.complete = True
        self._followed: list[tuple[Cells, list[Node]]] = []
        self._junctions: list[Node] = []
        self._joined: set[int] = set()
        places = list(_SEED_PLACES)
        if axis.value(places[0]) < present_value < axis.value(places[-1]):
            places.append(axis.place(present_value))
        with np.errstate(all="ignore"):
            self._sample_continuum()
            self._explore(places)
            # The list grows as branches are found.
            for index, junction in enumerate(self._junctions):
                self._branch_off(index, junction)

    def _explore(self, places: list[float]) -> None:
        seeds = []
        for place in places:
            states, complete = steady_states(self.system, self.axis.value(place))
            self.complete &= complete
            seeds += [(y, place) for y in states]
        for y, place in sorted(seeds, key=lambda seed: np.count_nonzero(seed[0])):
            curve = Curve(self.system, self.axis, y > 0)
            position = curve.position(y, place)
            alike = (nodes for present, nodes in self._followed if (present == curve.present).all())
            if all(distance(position, nodes) > 0.01 for nodes in alike):
                self._follow(curve, position)

    def _follow(self, curve: Curve, position: Position) -> None:
        start = curve.node(position, curve.along)
        if not is_isolated(start.eigenvalues) or self._junction(start, either_way=True):
            return
        if not (corrected := curve.correct(position, curve.along)):
            raise curve.failure(start, "Newton's method does not converge")
        onward, closed = curve.follow(corrected, self._junction)
        turned = corrected._replace(tangent=-corrected.tangent)
        back = [] if closed else curve.follow(turned, self._junction)[0]
        nodes = [*back[::-1], corrected, *onward]
        own = [node for node in nodes if node.position.size == position.size]
        self.branches.append(nodes)
        self._followed.append((curve.present, own))
        self._junctions += [node for node in own if node.event == "transcritical"]

    def _junction(self, here: Node, either_way: bool = False) -> Node | None:
        """The transcritical point that `here` is about to reach as compartments vanish."""
        for index, junction in enumerate(self._junctions):
            extra = (here.y > 0) & (junction.y == 0)
            # What rounding leaves uncertain of a place, which matters in a narrow range.
            blur = 1e-10 + 1e-11 * abs(self.axis.value(here.place) / self.axis.slope(here.place))
            if abs(here.place - junction.place) > max(1e-5, 100 * blur) or not extra.any():
                continue
            close = np.abs(here.y - junction.y) < 1e-4 * np.maximum(self.system.scale, junction.y)
            if close.all() and either_way:
                return junction
            if close.all() and _runs_straight_in(here, junction, extra, blur):
                self._joined.add(index)
                return junction._replace(event=None)
        return None

    def _branch_off(self, index: int, junction: Node) -> None:
        """Find the other branch through a transcritical point, if no seed lay on it."""
        for offset in (0.1, 1e-3):
            if index not in self._joined:
                places = [junction.place - offset, junction.place + offset]
                self._explore([place for place in places if 0 < place < LENGTH])
        if index not in self._joined and not junction.y[self.system.infected].any():
            raise ComputationError(
                f"The branch that leaves the transcritical point at {self.axis.name} = "
                f"{self.axis.value(junction.place):.6g} was not found. Equilibria may form a "
                "continuum there. Choose a range that leaves it out."
            )

    def _sample_continuum(self) -> None:
        """A closed epidemic's disease-free state is one of a continuum: tabulate it instead."""
        probes = map(self._disease_free, _SEED_PLACES[1:3])
        if any(node is None or is_isolated(node.eigenvalues) for node in probes):
            return

        def excess(place: float) -> float:
            return self.system.r0(self.axis.value(place)) - 1

        places = np.linspace(1e-6, LENGTH - 1e-6, 200)
        nodes = [self._disease_free(places[0])]
        for a, b in itertools.pairwise(places):
            if excess(a) * excess(b) < 0 and (node := self._disease_free(brentq(excess, a, b))):
                nodes.append(node._replace(event="transcritical"))
            nodes.append(self._disease_free(b))
        if not all(nodes):
            raise ComputationError(
                f"Some values of {self.axis.name} have no disease-free state. Narrow the range."
            )
        self.branches.append([node for node in nodes if node])

    def _disease_free(self, place: float) -> Node | None:
        y = self.system.disease_free(self.axis.value(place))
        if y is None:
            return None
        curve = Curve(self.system, self.axis, y > 0)
        return curve.node(curve.position(y, place), curve.along)


def _runs_straight_in(here: Node, junction: Node, vanishing: Cells, blur: float) -> bool:
    """Whether the distance left shrinks in step with what vanishes, so that no fold lies ahead."""
    fall = -here.tangent[:-1][vanishing[here.y > 0]].max()
    expected = fall * (junction.place - here.place)
    in_step = abs(here.tangent[-1] - expected) < 0.2 * abs(expected)
    return bool(fall > 0 and (in_step or abs(here.tangent[-1]) < blur))
