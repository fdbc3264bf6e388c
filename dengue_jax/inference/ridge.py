"""Coordinates in which the posterior is close to a standard normal.

Counts pin down the growth of infection very tightly, while unknowns that affect growth, such as the
reporting fraction, stay loose. The posterior is then a thin, curved ridge, on which NUTS diverges
and a plain Laplace approximation is wrong. So the loose unknowns are warped to their quantiles and
put on a grid, the others get a Laplace approximation at each node, and the means and Cholesky
factors are interpolated. This is only a change of variables: NUTS is exact however good it is.
"""

from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.interpolate import PchipInterpolator
from scipy.special import ndtr

from dengue_jax.inference.nodes import Frame, Node, frame_at
from dengue_jax.inference.optimise import Optimum
from dengue_jax.inference.shapes import Point, Points, Position
from dengue_jax.machine import on_all_cores
from dengue_jax.model.types import Either

_MOST_NODES = 320
_SPACING = 0.75  # Of the grid, in warped standard deviations.
_DEPTH = 11.0  # The grid ends where the log density has fallen this far.
_WIDTH = 1.6  # Of the interpolating Gaussians, in spacings.
_KNOTS = np.arange(-2.0, 3.0)
_SOFTNESS = 0.5

_Cell = tuple[int, ...]


class Warp(NamedTuple):
    """For each loose unknown, a smooth rising curve from a standard normal to its quantiles."""

    offset: Float[np.ndarray, " loose"]
    slope: Float[np.ndarray, " loose"]
    bends: Float[np.ndarray, "loose knot"]  # The change of slope at each knot.

    def __call__(
        self, normal: Float[Either, " loose"], xp: ModuleType = np
    ) -> tuple[Float[Either, " loose"], Float[Either, ""]]:
        """The place, and the log of the volume that it stretches."""
        past = (normal[:, None] - _KNOTS[None]) / _SOFTNESS
        ramps = xp.logaddexp(past, 0.0)
        place = self.offset + self.slope * normal + _SOFTNESS * (self.bends * ramps).sum(1)
        return place, xp.log(self.slope + (self.bends * xp.exp(past - ramps)).sum(1)).sum()


class Ridge(NamedTuple):
    """Maps a standard vector, loose coordinates first, to a point of the problem."""

    mode: Position
    along: Float[np.ndarray, "unknown loose"]
    across: Float[np.ndarray, "unknown tight"]
    warp: Warp
    spacing: np.float64
    centre: Float[np.ndarray, " loose"]  # The mean of the loose coordinates on the grid,
    factor: Float[np.ndarray, "loose loose"]  # and a Cholesky factor of their covariance.
    cells: Float[np.ndarray, "node loose"]
    masses: Float[np.ndarray, " node"]
    trend: Float[np.ndarray, "loose+1 tight"]  # The shift's linear part.
    shifts: Float[np.ndarray, "node tight"]  # Interpolation weights for the rest of it,
    shapes: Float[np.ndarray, "node tight tight"]  # and for its Cholesky factor (log diagonal).

    def point(self, standard: Point) -> tuple[Point, Float[Array, ""]]:
        """The point, and the log Jacobian determinant up to a constant."""
        loose, tight = jnp.split(standard, [self.centre.size])
        cell = self.centre + self.factor @ loose
        place, stretch = self.warp(self.spacing * cell, jnp)
        nearness = jnp.exp(-jnp.sum((cell[None] - self.cells) ** 2, -1) / (2 * _WIDTH**2))
        shape = jnp.tensordot(nearness, self.shapes, 1)
        logs = jnp.diagonal(shape)
        mean = jnp.append(cell, 1.0) @ self.trend + nearness @ self.shifts
        shift = mean + jnp.tril(shape, -1) @ tight + jnp.exp(logs) * tight
        return self.mode + self.along @ place + self.across @ shift, stretch + logs.sum()

    def approximate(
        self, draws: int, rng: np.random.Generator
    ) -> tuple[Points, Float[np.ndarray, " draw"]]:
        """Standard vectors from the Laplace approximation, and their log density."""
        chosen = rng.choice(len(self.masses), draws, p=self.masses)
        cells = self.cells[chosen] + rng.uniform(-0.5, 0.5, (draws, self.centre.size))
        loose = (cells - self.centre) @ np.linalg.inv(self.factor).T
        tight = rng.standard_normal((draws, self.across.shape[1]))
        return np.hstack([loose, tight]), np.log(self.masses[chosen]) - (tight**2).sum(1) / 2


def trace_ridge(optimum: Optimum) -> Ridge:
    frame = frame_at(optimum)
    origin, loose = frame.origin(), frame.along.shape[1]
    curves = list(on_all_cores(lambda axis: _quantile_curve(frame, origin, axis), np.eye(loose)))
    table = np.reshape(curves, (loose, 2 + _KNOTS.size))
    warp, spacing = Warp(table[:, 0], table[:, 1], table[:, 2:]), _SPACING
    while (found := _flood(frame, origin, warp, spacing)) is None:
        spacing *= 1.4

    cells = np.array(list(found), float).reshape(len(found), loose)
    _, shifts, factors, log_masses = map(np.array, zip(*found.values(), strict=True))
    masses = np.exp(log_masses - log_masses.max())
    masses /= masses.sum()
    centre = masses @ cells
    spread = (cells - centre).T * masses @ (cells - centre) + np.eye(loose) / 12
    diagonal = np.arange(factors.shape[1])
    factors[:, diagonal, diagonal] = np.log(factors[:, diagonal, diagonal])
    linear = np.c_[cells, np.ones(len(cells))]
    trend = np.linalg.lstsq(linear, shifts)[0]
    kernel = np.exp(-((cells[:, None] - cells) ** 2).sum(-1) / (2 * _WIDTH**2))

    def weights(
        values: Float[np.ndarray, "found ..."], smoothing: float
    ) -> Float[np.ndarray, "node ..."]:
        # Far nodes are smoothed more, so that their wild values do not ring through the bulk.
        noise = np.diag(smoothing * (masses.max() / masses) ** 0.3)
        return _padded(np.tensordot(np.linalg.inv(kernel + noise), values, 1))

    return Ridge(
        *(frame.mode, frame.along, frame.across, warp, np.float64(spacing)),
        *(centre, np.linalg.cholesky(spread), _padded(cells), _padded(masses)),
        *(trend, weights(shifts - linear @ trend, 1e-7), weights(factors, 1e-4)),
    )


def _padded(values: Float[np.ndarray, " found *rest"]) -> Float[np.ndarray, " node *rest"]:
    """To one size, so that the sampler compiles once."""
    return np.concatenate([values, np.zeros((_MOST_NODES - len(values), *values.shape[1:]))])


def _quantile_curve(
    frame: Frame, origin: Node, axis: Float[np.ndarray, " loose"]
) -> Float[np.ndarray, " number"]:
    """A Warp's numbers for one loose unknown, from its density along a line through the mode."""
    density = {0.0: origin.log_density}
    for step in (-0.5, 0.5):
        near, far = origin, None
        for _ in range(40):
            node = frame.settle(near.place + step * axis, [(near, far)])
            if node is None:
                step /= 2
            else:
                density[node.place @ axis] = node.log_density
                step *= 1.4 if abs(node.log_density - near.log_density) < 0.7 else 1
                near, far = node, near
            if abs(step) < 0.05 or near.log_density < max(density.values()) - _DEPTH:
                break
    if len(density) < 4:
        return np.r_[0.0, 1.0, 0 * _KNOTS]
    places, logs = np.array(sorted(density.items())).T
    fine = np.linspace(places[0], places[-1], 4000)
    below = np.cumsum(np.exp(PchipInterpolator(places, logs - logs.max())(fine)))
    normals = np.r_[_KNOTS[0] - 1, _KNOTS, _KNOTS[-1] + 1]
    slopes = np.diff(quantiles := np.interp(ndtr(normals), below / below[-1], fine))
    centred = Warp(np.zeros(1), slopes[:1], np.diff(slopes)[None])(np.zeros(1))[0]
    return np.r_[quantiles[normals == 0] - centred, slopes[0], np.diff(slopes)]


def _flood(frame: Frame, origin: Node, warp: Warp, spacing: float) -> dict[_Cell, Node] | None:
    """The grid's nodes, outwards from the middle; None if there are too many."""
    found: dict[_Cell, Node] = {}

    def visit(cell: _Cell) -> Node | None:
        place, stretch = warp(spacing * np.array(cell, float))
        known = [near for near in _neighbours(cell) if near in found]
        lines = [(found[near], found.get(tuple(2 * np.array(near) - cell))) for near in known]
        lines.sort(key=lambda line: line[1] is not None)
        node = frame.settle(np.asarray(place), lines or [(origin, None)])
        return node and node._replace(log_density=node.log_density + float(stretch))

    middle = (0,) * origin.place.size
    found[middle] = visit(middle) or origin
    edge, tried = [middle], {middle}
    while edge:
        floor = max(node.log_density for node in found.values()) - _DEPTH
        cells = {c for cell in edge if found[cell].log_density > floor for c in _neighbours(cell)}
        edge = sorted(cells - tried)
        tried |= cells
        if len(tried) > _MOST_NODES:
            return None
        nodes = dict(zip(edge, list(on_all_cores(visit, edge)), strict=True))
        found |= {c: node for c, node in nodes.items() if node and node.log_density > floor - 30}
        edge = [cell for cell in edge if cell in found]
    return found


def _neighbours(cell: _Cell) -> list[_Cell]:
    return [
        (*cell[:axis], cell[axis] + move, *cell[axis + 1 :])
        for axis in range(len(cell))
        for move in (-1, 1)
    ]
