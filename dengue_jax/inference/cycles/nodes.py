"""Laplace approximations of the tight unknowns, given the loose ones. See ridge.py."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from dengue_jax.inference.cycles.optimise import (
    POSTERIOR,
    Limits,
    Optimum,
    descend,
    loss_and_gradient,
    whitening,
)
from dengue_jax.inference.cycles.problem import Problem
from dengue_jax.statespace.pointwise import differences
from dengue_jax.statespace.types import Points, Position

_MOST_LOOSE = 2
_LIMITS = Limits(tolerance=0.02, iterations=30)

_Place = Float[np.ndarray, " loose"]
_Factor = Float[np.ndarray, "tight tight"]


class Node(NamedTuple):
    place: _Place
    shift: Float[np.ndarray, " tight"]
    factor: _Factor  # A Cholesky factor of the shift's covariance.
    log_density: float  # Of the place, with the shift integrated out.


class Frame(NamedTuple):
    """A point is mode + along @ place + across @ shift, each in standard deviations at the mode."""

    problem: Problem
    mode: Position
    along: Float[np.ndarray, "unknown loose"]
    across: Float[np.ndarray, "unknown tight"]
    tangent: Float[np.ndarray, "tight loose"]  # How the best shift moves with the place, at first.

    def origin(self) -> Node:
        loose, tight = self.along.shape[1], self.across.shape[1]
        guess = Node(np.zeros(loose), np.zeros(tight), np.eye(tight), 0.0)
        return self.settle(guess.place, [(guess, None)]) or guess

    def settle(self, place: _Place, lines: list[tuple[Node, Node | None]]) -> Node | None:
        """The node at `place`, or None if it has no optimum. Each of `lines` is a neighbour, and
        the node beyond it if there is one."""
        guesses = []
        for near, far in lines:
            move = place - near.place
            guesses += [near.shift, near.shift + self.tangent @ move]
            if far is not None:
                ratio = np.linalg.norm(move) / np.linalg.norm(near.place - far.place)
                guesses.append(near.shift + ratio * (near.shift - far.shift))
        factor = max((near for near, _ in lines), key=lambda node: node.log_density).factor
        base = self.mode + self.along @ place
        points = base + np.array(guesses) @ self.across.T
        losses = _loss(self.problem, points)
        if not np.isfinite(losses[-1]):
            # The best guess explodes, so look for the ridge along its thinnest direction.
            directions, widths, _ = np.linalg.svd(self.across @ factor, full_matrices=False)
            reach = widths[-1] * np.geomspace(2, 2000, 12)
            points = np.vstack(
                [points, points[-1] + np.outer([*reach, *-reach], directions[:, -1])]
            )
            losses = _loss(self.problem, points)
        point = points[np.argmin(losses)]
        for _ in range(2):
            point, factor, loss, steepness = self._polish(point, factor)
            if not np.isfinite(loss):
                break
            if steepness < 0.3:
                shift = np.linalg.lstsq(self.across, point - base)[0]
                return Node(place, shift, factor, np.log(np.diag(factor)).sum() - loss)
        return None

    def _polish(self, point: Position, factor: _Factor) -> tuple[Position, _Factor, float, float]:
        basis = self.across @ factor
        square = np.pad(basis, [(0, 0), (0, self.along.shape[1])])
        point = descend(self.problem, POSTERIOR, point, square, _LIMITS)

        def slopes(moves: Float[np.ndarray, "draw tight"]) -> Float[np.ndarray, "draw tight"]:
            return loss_and_gradient(point + moves @ basis.T, self.problem, POSTERIOR)[1] @ basis

        loss, slope = loss_and_gradient(point, self.problem, POSTERIOR)
        curvature = differences(slopes, np.zeros(len(factor)))
        if not np.isfinite(curvature).all():
            return point, factor, np.inf, np.inf
        scaled = factor @ whitening((curvature + curvature.T) / 2, floor=0.1)
        factor = np.linalg.cholesky(scaled @ scaled.T)
        return point, factor, float(loss), float(np.linalg.norm(slope @ self.across @ factor))


def frame_at(optimum: Optimum) -> Frame:
    """The loose unknowns are the least certain ones along which the ridge bends."""
    problem, mode = optimum.problem, optimum.point
    basis = whitening(optimum.curvature, floor=0.5)
    covariance = basis @ basis.T
    columns: list[Position] = []
    tight = np.ones(mode.size, bool)
    while len(columns) < min(_MOST_LOOSE, mode.size - 1):
        by_spread = [i for i in np.argsort(-np.diag(covariance)) if tight[i]]
        moves = {i: covariance[i] / np.sqrt(covariance[i, i]) for i in by_spread}
        loosest = next((i for i in by_spread if _bends(problem, mode, moves[i])), None)
        if loosest is None:
            break
        columns.append(moves[loosest])
        covariance = covariance - np.outer(columns[-1], columns[-1])
        tight[loosest] = False
    factor = np.linalg.cholesky(covariance[np.ix_(tight, tight)])
    moves_by_column = np.reshape(columns, (-1, mode.size)).T
    along, across = moves_by_column * ~tight[:, None], np.eye(mode.size)[:, tight] @ factor
    return Frame(problem, mode, along, across, np.linalg.solve(factor, moves_by_column[tight]))


def _loss(problem: Problem, points: Points) -> Float[np.ndarray, " draw"]:
    return loss_and_gradient(points, problem, POSTERIOR)[0]


def _bends(problem: Problem, mode: Position, move: Position) -> bool:
    """Whether a straight line leaves the ridge: three deviations should cost only 4.5."""
    return not np.ptp(_loss(problem, mode + np.outer([-3, 0, 3], move))) < 3 * 4.5
