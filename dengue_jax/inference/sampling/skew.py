"""A bend in each of the sampler's coordinates, which makes a lopsided posterior nearly normal.

Counts often bound an unknown from one side only, as they do the noise: the density is a wall there
and the prior's long tail on the other side, and no one step size suits both.
"""

import itertools
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Array, Float

from dengue_jax.statespace.types import Point, Points

Vectors = TypeVar("Vectors", np.ndarray, Array)
# One column may meet many trial bends.
_Draws = Float[np.ndarray, "draw #unknown"]

# The bends that are tried: a quantile of the draws, a share of their spread, and a lean.
_TRIALS = np.transpose(
    list(itertools.product((0.25, 0.5, 0.75), (0.3, 1.0), np.tanh(np.linspace(-1.2, 1.2, 12))))
)
_LEAST_GAIN = 0.1  # In the log of the misfit. Smaller ones come by chance.


class Skew(NamedTuple):
    """x = u + lean · √((u − knee)² + width²), in each coordinate.

    It is a hyperbola, whose slope turns from 1 − lean to 1 + lean within `width` of the `knee`.
    """

    knee: Point
    width: Point
    lean: Point

    @staticmethod
    def none(size: int) -> "Skew":
        return Skew(np.zeros(size), np.ones(size), np.zeros(size))

    def forward(self, u: Vectors) -> Vectors:
        return u + self.lean * self._radius(u)

    def derivative(self, u: Vectors) -> Vectors:
        """The derivative of `forward`."""
        return 1 + self.lean * (u - self.knee) / self._radius(u)

    def inverse(self, xs: _Draws) -> _Draws:
        offset, rest = xs - self.knee, 1 - self.lean**2
        return self.knee + (offset - self.lean * np.sqrt(offset**2 + rest * self.width**2)) / rest

    def pull_back(self, u: Vectors, gradients: Vectors) -> Vectors:
        """The gradient of the potential of u, from the `gradients` of the potential of x."""
        return gradients * self.derivative(u) - self._log_derivative_slope(u)

    def push_forward(self, u: _Draws, gradients: _Draws) -> _Draws:
        """The inverse of `pull_back`."""
        return (gradients + self._log_derivative_slope(u)) / self.derivative(u)

    def _radius(self, u: Vectors) -> Vectors:
        return ((u - self.knee) ** 2 + self.width**2) ** 0.5

    def _log_derivative_slope(self, u: Vectors) -> Vectors:
        """The derivative of the log of `derivative`."""
        return self.lean * self.width**2 / self._radius(u) ** 3 / self.derivative(u)


def fit_skew(xs: Points, gradients: Points) -> Skew:
    """The bends that bring draws and their potential's gradients nearest to a normal's.

    The determinants of their two covariances have a product of 1 for a normal, and more for
    anything else. Each coordinate in turn takes the bend that lowers it most.
    """
    skew = Skew.none(xs.shape[1])
    u, scores = xs.copy(), gradients.copy()
    for i, (x, gradient) in enumerate(zip(xs.T[:, :, None], gradients.T[:, :, None], strict=True)):
        if not x.std() > 0:
            continue
        quantiles, shares, leans = np.c_[_TRIALS, [0.5, 1.0, 0.0]]
        trials = Skew(np.quantile(x, quantiles), shares * x.std(), leans)
        # So that each bend has its knee at the draws' quantile, and not at that of their images.
        trials = trials._replace(knee=trials.knee - trials.lean * trials.width)
        unskewed = trials.inverse(x)
        pulled = trials.pull_back(unskewed, gradient)
        misfit = _log_unexplained(unskewed, u, i) + _log_unexplained(pulled, scores, i)
        if misfit[best := np.argmin(misfit)] < misfit[-1] - _LEAST_GAIN:
            u[:, i], scores[:, i] = unskewed[:, best], pulled[:, best]
            here, pairs = np.arange(xs.shape[1]) == i, zip(trials, skew, strict=True)
            skew = Skew(*(np.where(here, tried[best], old) for tried, old in pairs))
    return skew


def _log_unexplained(
    columns: Float[np.ndarray, "draw trial"], others: Points, left_out: int
) -> Float[np.ndarray, " trial"]:
    """The log of each column's sum of squares, after regression on all the others but one."""
    terms = np.linalg.qr(np.c_[np.ones(len(others)), np.delete(others, left_out, 1)])[0]
    return np.log(np.sum((columns - terms @ (terms.T @ columns)) ** 2, axis=0))
