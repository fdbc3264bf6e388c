"""Coordinates in which the posterior is close to a standard normal.

Counts pin down the growth of infection very tightly, while unknowns that affect growth, such as the
reporting fraction, stay loose. The posterior is then a thin, curved ridge, on which NUTS diverges
and a plain Laplace approximation is wrong. So the loose unknowns are put on a grid, the others get
a Laplace approximation at each node, and the means and Cholesky factors are interpolated between
nodes. This is only a change of variables: NUTS stays exact however good it is.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from dengue_jax.inference.optimise import (
    POSTERIOR,
    descend,
    hessian,
    loss_and_gradient,
    whitening,
)
from dengue_jax.inference.pointwise import differences, on_all_cores
from dengue_jax.inference.problem import Problem

_MOST_LOOSE = 2
_MOST_NODES = 384
_SPACING = 0.7  # In standard deviations.
_DEPTH = 13.0  # The grid ends where the log density has fallen this far.
_WIDTH = 1.5  # Of the interpolating Gaussians, in spacings.


class Ridge(NamedTuple):
    """Maps a standard vector, loose coordinates first, to a point of the problem."""

    mode: Any
    along: Any  # The move of the point for one grid spacing of each loose unknown.
    across: Any  # A Cholesky factor of the other unknowns' covariance at the mode.
    centre: Any  # The mean of the loose coordinates on the grid...
    factor: Any  # ...and a Cholesky factor of their covariance.
    nodes: Any
    masses: Any
    shifts: Any  # Interpolation weights for the mean,
    shapes: Any  # and for the Cholesky factor, with its diagonal as a logarithm.

    def point(self, standard: Array) -> tuple[Array, Array]:
        """The point, and the log Jacobian determinant up to a constant."""
        loose, tight = jnp.split(standard, [self.centre.size])
        place = self.centre + self.factor @ loose
        nearness = jnp.exp(-jnp.sum((place[None] - self.nodes) ** 2, -1) / (2 * _WIDTH**2))
        shape = jnp.tensordot(nearness, self.shapes, 1)
        logs = jnp.diagonal(shape)
        offset = nearness @ self.shifts + jnp.tril(shape, -1) @ tight + jnp.exp(logs) * tight
        return self.mode + self.along @ place + self.across @ offset, logs.sum()

    def approximate(self, draws: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Standard vectors from the Laplace approximation, and their log density."""
        chosen = rng.choice(len(self.masses), draws, p=self.masses)
        places = self.nodes[chosen] + rng.uniform(-0.5, 0.5, (draws, self.centre.size))
        loose = (places - self.centre) @ np.linalg.inv(self.factor).T
        tight = rng.standard_normal((draws, self.across.shape[1]))
        return np.hstack([loose, tight]), np.log(self.masses[chosen]) - (tight**2).sum(1) / 2


class _Node(NamedTuple):
    shift: np.ndarray
    factor: np.ndarray
    log_mass: float


def trace_ridge(problem: Problem, mode: np.ndarray) -> Ridge:
    basis = whitening(hessian(problem, POSTERIOR, mode), floor=0.5)
    covariance = basis @ basis.T
    columns: list[np.ndarray] = []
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
    across = np.eye(mode.size)[:, tight] @ np.linalg.cholesky(covariance[np.ix_(tight, tight)])
    along = np.reshape(columns, (-1, mode.size)).T * _SPACING
    while (found := _flood(problem, mode, along, across)) is None:
        along = along * 1.4

    nodes = np.array(list(found), float).reshape(len(found), len(columns))
    shifts, factors, log_masses = map(np.array, zip(*found.values(), strict=True))
    masses = np.exp(log_masses - log_masses.max())
    masses /= masses.sum()
    centre = masses @ nodes
    spread = (nodes - centre).T * masses @ (nodes - centre) + np.eye(len(columns)) / 12
    diagonal = np.arange(across.shape[1])
    factors[:, diagonal, diagonal] = np.log(factors[:, diagonal, diagonal])
    kernel = np.exp(-((nodes[:, None] - nodes) ** 2).sum(-1) / (2 * _WIDTH**2))
    # Far nodes are smoothed more, so that their wild values do not ring through the bulk.
    inverse = np.linalg.inv(kernel + np.diag(1e-6 * (masses.max() / (masses + 1e-30)) ** 0.4))

    def full(values: np.ndarray) -> np.ndarray:
        """Padded to one size, so that the sampler compiles once."""
        return np.concatenate([values, np.zeros((_MOST_NODES - len(values), *values.shape[1:]))])

    return Ridge(
        *(mode, along, across, centre, np.linalg.cholesky(spread), full(nodes), full(masses)),
        *(full(np.tensordot(inverse, values, 1)) for values in (shifts, factors)),
    )


def _loss(problem: Problem, points: np.ndarray) -> np.ndarray:
    return loss_and_gradient(points, problem, POSTERIOR)[0]


def _bends(problem: Problem, mode: np.ndarray, move: np.ndarray) -> bool:
    """Whether a straight line leaves the ridge: three deviations should cost only 4.5."""
    return bool(np.ptp(_loss(problem, mode + np.outer([-3, 0, 3], move))) > 3 * 4.5)


def _flood(
    problem: Problem, mode: np.ndarray, along: np.ndarray, across: np.ndarray
) -> dict[tuple[int, ...], _Node] | None:
    """The grid's nodes, outwards from the mode; None if there are too many."""
    size, origin = across.shape[1], (0,) * along.shape[1]
    start = _Node(np.zeros(size), np.eye(size), 0.0)
    found = {origin: _settle(problem, mode, across, [start.shift], start) or start}

    def visit(place: tuple[int, ...]) -> _Node | None:
        known = [near for near in _neighbours(place) if near in found]
        guesses = [found[near].shift for near in known]
        for near in known:
            if (far := tuple(2 * np.array(near) - place)) in found:
                guesses.append(2 * found[near].shift - found[far].shift)
        parent = max((found[near] for near in known), key=lambda node: node.log_mass)
        return _settle(problem, mode + along @ place, across, guesses, parent)

    edge, tried = [origin], {origin}
    while edge:
        floor = max(node.log_mass for node in found.values()) - _DEPTH
        places = {
            near for place in edge if found[place].log_mass > floor for near in _neighbours(place)
        }
        edge = sorted(places - tried)
        tried |= places
        if len(tried) > _MOST_NODES:
            return None
        nodes = dict(zip(edge, list(on_all_cores(visit, edge)), strict=True))
        found |= {p: node for p, node in nodes.items() if node and node.log_mass > floor - _DEPTH}
        edge = [place for place in edge if place in found]
    return found


def _neighbours(place: tuple[int, ...]) -> list[tuple[int, ...]]:
    return [
        (*place[:axis], place[axis] + move, *place[axis + 1 :])
        for axis in range(len(place))
        for move in (-1, 1)
    ]


def _settle(
    problem: Problem, base: np.ndarray, across: np.ndarray, guesses: list[np.ndarray], near: _Node
) -> _Node | None:
    """The Laplace approximation over base + across @ shift, or None where it has no optimum."""
    basis = across @ near.factor
    points = base + np.array(guesses) @ across.T
    point = points[np.argmin(_loss(problem, points))]
    point = descend(
        problem, POSTERIOR, point, np.pad(basis, [(0, 0), (0, base.size - len(basis.T))])
    )

    def slope(x: np.ndarray) -> np.ndarray:
        return loss_and_gradient(point + x @ basis.T, problem, POSTERIOR)[1] @ basis

    curvature, value = differences(slope, np.zeros(len(basis.T))), _loss(problem, point)
    if not (np.isfinite(curvature).all() and np.isfinite(value)):
        return None
    scaled = near.factor @ whitening((curvature + curvature.T) / 2, floor=0.1)
    factor = np.linalg.cholesky(scaled @ scaled.T)
    shift = np.linalg.lstsq(across, point - base)[0]
    return _Node(shift, factor, np.log(np.diag(factor)).sum() - value)
