"""Pseudo-arclength continuation of one branch of equilibria.

A position holds the logs of the compartments that are present, then the parameter. In logs every
compartment is followed to its own precision, and no step can slip on to the disease-free branch.
"""

import dataclasses
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from dengue_jax.analysis.bifurcations.faces import invaders, inward_eigenvalues, outward_block
from dengue_jax.analysis.bifurcations.system import Eigenvalues, Point, System, rounding_of
from dengue_jax.analysis.flows import Cells
from dengue_jax.errors import ComputationError

# The parameter's range is as long as this many e-folds of a compartment.
LENGTH = 20.0
_LONGEST, _SHORTEST = 0.25, 1e-8
_STRAIGHT = np.cos(0.15)
_MOST_STEPS = 20_000

Position = Float[np.ndarray, " coordinate"]


@dataclasses.dataclass(frozen=True)
class Axis:
    """The range of the parameter `name`, laid on 0 to LENGTH, by logs if it spans decades."""

    name: str
    low: float
    high: float

    @property
    def logarithmic(self) -> bool:
        return self.low > 0 and self.high > 100 * self.low

    def value(self, place: float) -> float:
        if self.logarithmic:
            return self.low * (self.high / self.low) ** (place / LENGTH)
        return self.low + (self.high - self.low) * place / LENGTH

    def place(self, value: float) -> float:
        if self.logarithmic:
            return LENGTH * np.log(value / self.low) / np.log(self.high / self.low)
        return LENGTH * (value - self.low) / (self.high - self.low)

    def slope(self, place: float) -> float:
        if self.logarithmic:
            return self.value(place) * np.log(self.high / self.low) / LENGTH
        return (self.high - self.low) / LENGTH


class Node(NamedTuple):
    """A point of a branch. `event` names the bifurcation there, if any.

    `inward` are the eigenvalues of what is present, and `invaders` tell what absent could grow.
    """

    position: Position
    tangent: Position
    y: Point
    derived: dict[str, float]
    eigenvalues: Eigenvalues
    inward: Eigenvalues
    invaders: tuple[bool, ...]
    event: str | None = None

    @property
    def place(self) -> float:
        return float(self.position[-1])

    @property
    def growing(self) -> int:
        return int((self.inward.real > rounding_of(self.eigenvalues)).sum())


class Curve:
    """The equilibria at which exactly the compartments marked `present` are not empty."""

    def __init__(self, system: System, axis: Axis, present: Cells) -> None:
        self.system, self.axis, self.present = system, axis, present
        self.along = np.eye(present.sum() + 1)[-1]

    def position(self, y: Point, place: float) -> Position:
        return np.append(np.log(y[self.present]), place)

    def _state(self, position: Position) -> Point:
        y = np.zeros(self.system.size)
        y[self.present] = np.exp(position[:-1])
        return y

    def _equations(
        self, position: Position
    ) -> tuple[Float[np.ndarray, " present"], Float[np.ndarray, "present coordinate"]]:
        system, axis, y, place = self.system, self.axis, self._state(position), position[-1]
        amounts = system.amounts(axis.value(place))
        at = system.equations(y[None], axis.value(place), amounts)
        drift = at.drift[0] * axis.slope(place)
        if amounts.size:
            nudge = 1e-6 if place < LENGTH / 2 else -1e-6
            moved = system.amounts(axis.value(place + nudge))
            drift[system.pivots(y[None])[:, 0]] = (moved - amounts) / nudge
        matrix = (at.jacobian[0] * y)[self.present][:, self.present]
        matrix = np.column_stack([matrix, drift[self.present]])
        sizes = np.abs(matrix).sum(axis=1)
        return at.change[0, self.present] / sizes, matrix / sizes[:, None]

    def correct(self, guess: Position, normal: Position) -> Node | None:
        """The equilibrium on the plane through `guess` across `normal`, if one is near."""
        position = guess
        try:
            for _ in range(8):
                residual, matrix = self._equations(position)
                bordered = np.vstack([matrix, normal])
                step = np.linalg.solve(bordered, np.append(-residual, 0.0))
                position, size = position + step, np.abs(step).max()
                if not size < 1:
                    return None
                if size < (1e-6 if np.abs(residual).max(initial=0) < 1e-14 else 1e-9):
                    return self.node(position, np.linalg.solve(bordered, self.along))
        except np.linalg.LinAlgError:
            return None
        return None

    def node(self, position: Position, tangent: Position) -> Node:
        y = self._state(position)
        at = self.system.linearise(y[None], self.axis.value(position[-1]))
        derived = {name: float(values[0]) for name, values in at.derived.items()}
        eigenvalues = self.system.eigenvalues(y, at.jacobian[0])
        block = outward_block(self.system, y, at.jacobian[0])
        stability = (
            inward_eigenvalues(eigenvalues, block),
            invaders(block, rounding_of(eigenvalues)),
        )
        return Node(
            position, tangent / np.linalg.norm(tangent), y, derived, eigenvalues, *stability
        )

    def follow(
        self, start: Node, junction: Callable[[Node], Node | None]
    ) -> tuple[list[Node], bool]:
        """The nodes after `start` up to the branch's end, and whether it came round to `start`.

        `junction` gives the point of another branch that a node has all but reached, if any.
        """
        nodes: list[Node] = []
        here, length = start, _LONGEST / 4
        for _ in range(_MOST_STEPS):
            if end := junction(here):
                return [*nodes, end], False
            room = LENGTH - here.place if here.tangent[-1] > 0 else here.place
            if room < 1e-6 or self._has_left(here):
                return nodes, False
            ahead, length = self._step(here, length, room)
            closes = len(nodes) > 8 and distance(start.position, [here, ahead]) < 0.02 * length
            ahead = start if closes else ahead
            nodes += [*self._events(here, ahead), ahead]
            if closes:
                return nodes, True
            here, length = ahead, min(1.6 * length, _LONGEST)
        raise self.failure(here, f"it has not ended after {_MOST_STEPS:,} steps")

    def _step(self, here: Node, length: float, room: float) -> tuple[Node, float]:
        while length > _SHORTEST:
            reach = abs(here.tangent[-1]) * length
            # Land just short of the range's end, where the model may be singular.
            lands = reach > room - 5e-7
            taken = length * (room - 5e-7) / reach if lands else length
            guess = here.position + taken * here.tangent
            ahead = self.correct(guess, self.along * here.tangent if lands else here.tangent)
            if (
                ahead
                and 0 < ahead.place < LENGTH
                and ahead.tangent @ here.tangent > _STRAIGHT
                and np.linalg.norm(ahead.position - guess) < 0.15 * taken + 1e-8
            ):
                return ahead, length
            length = taken / 2
        return self._round_corner(here), 1e-4

    def _round_corner(self, here: Node) -> Node:
        """Get past a kink, such as a cap on treatment makes, where no step is short enough."""
        matrix = self._equations(here.position + 1e-6 * here.tangent)[1]
        if np.isfinite(matrix).all():
            beyond = np.linalg.svd(np.vstack([matrix, 0 * self.along]))[2][-1]
            for tangent in (beyond, -beyond) if abs(beyond @ here.tangent) < 1 - 1e-9 else ():
                ahead = self.correct(here.position + 1e-4 * tangent, tangent)
                if ahead and ahead.tangent @ tangent > abs(ahead.tangent @ here.tangent):
                    return ahead
        raise self.failure(here, "Newton's method does not converge, however short the step")

    def _has_left(self, here: Node) -> bool:
        """Whether a group has run out, beyond which equilibria mean nothing."""
        shares = (here.y / self.system.scale)[self.present]
        if (shares > 1e15).any():
            raise self.failure(here, "a compartment grows without limit")
        vanishing = ((shares < 1e-14) & (here.tangent[:-1] < -0.01)).any()
        derived = {name: np.array([value]) for name, value in here.derived.items()}
        valid = self.system.is_valid(here.y[None], derived)[0]
        return bool(vanishing and abs(here.tangent[-1]) < 1e-7) or not valid

    def _events(self, a: Node, b: Node, turns: bool | None = None) -> Iterator[Node]:
        """Where eigenvalues cross the imaginary axis between two nodes, found by bisection.

        Of those that lead off the face, only a leading one brings a branch with no negative group.
        """
        crossing = abs(a.growing - b.growing)
        if not crossing and a.invaders == b.invaders:
            return
        turns = a.tangent[-1] * b.tangent[-1] < 0 if turns is None else turns
        chord = b.position - a.position
        gap = np.linalg.norm(chord)
        normal = chord / gap if gap > 1e-5 else a.tangent
        middle = self.correct(a.position + chord / 2, normal) if gap > 1e-11 else None
        if middle and np.linalg.norm(middle.position - a.position - chord / 2) < gap / 4:
            yield from self._events(a, middle, turns)
            yield from self._events(middle, b, turns)
        elif gap > 1e-3:
            raise self.failure(a, "a change of stability cannot be located")
        elif crossing and crossing % 2 == 0 and critical(b.inward).imag:
            yield a._replace(event="hopf")
        else:
            yield a._replace(event="fold" if turns and crossing else "transcritical")

    def failure(self, here: Node, reason: str) -> ComputationError:
        return ComputationError(
            f"A branch of equilibria cannot be followed past {self.axis.name} = "
            f"{self.axis.value(here.place):.6g}: {reason}. Choose a range that stops short of it."
        )


def critical(eigenvalues: Eigenvalues) -> complex:
    """The eigenvalue nearest the imaginary axis."""
    return complex(eigenvalues[np.argmin(np.abs(eigenvalues.real))])


def distance(position: Position, nodes: list[Node]) -> float:
    """From `position` to the line through `nodes`."""
    corners = np.array([node.position for node in (*nodes, nodes[-1])])
    edges, offsets = np.diff(corners, axis=0), position - corners[:-1]
    shares = (edges * offsets).sum(axis=1) / np.maximum((edges**2).sum(axis=1), 1e-300)
    return np.linalg.norm(offsets - shares.clip(0, 1)[:, None] * edges, axis=1).min()
