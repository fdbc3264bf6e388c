"""A bend in each of the sampler's coordinates, which makes a lopsided posterior nearly normal.

Counts often bound an unknown from one side only, as they do the noise: the density is a wall there
and the prior's long tail on the other side, and no one step size suits both.
"""

import itertools
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Array, Float

from dengue_jax.inference.shapes import Point, Points

_Place = TypeVar("_Place", np.ndarray, Array)
# One column may meet many trial bends.
_Draws = Float[np.ndarray, "draw #unknown"]

# The bends that are tried: a quantile of the draws, a share of their spread, and a lean.
_TRIALS = np.transpose(
    list(itertools.product((0.25, 0.5, 0.75), (0.3, 1.0), np.tanh(np.linspace(-1.2, 1.2, 12))))
)
_LEAST_GAIN = 0.1  # In the log of the misfit. Smaller ones come by chance.


class Skew(NamedTuple):
    """A hyperbola, whose slope turns from 1 − `lean` to 1 + `lean` within `width` of the `knee`."""

    knee: Point
    width: Point
    lean: Point

    @staticmethod
    def none(size: int) -> "Skew":
        return Skew(np.zeros(size), np.ones(size), np.zeros(size))

    def bent(self, even: _Place) -> _Place:
        return even + self.lean * self._reach(even)

    def stretch(self, even: _Place) -> _Place:
        """The derivative of `bent`."""
        return 1 + self.lean * (even - self.knee) / self._reach(even)

    def unbent(self, xs: _Draws) -> _Draws:
        offset, rest = xs - self.knee, 1 - self.lean**2
        return self.knee + (offset - self.lean * np.sqrt(offset**2 + rest * self.width**2)) / rest

    def pulled_back(self, even: _Draws, slopes: _Draws) -> _Draws:
        """A potential's gradient at `even`, from its `slopes` at the bent points."""
        return slopes * self.stretch(even) - self._crowding(even)

    def pushed_on(self, even: _Draws, slopes: _Draws) -> _Draws:
        """The inverse of `pulled_back`."""
        return (slopes + self._crowding(even)) / self.stretch(even)

    def _reach(self, even: _Place) -> _Place:
        return ((even - self.knee) ** 2 + self.width**2) ** 0.5

    def _crowding(self, even: _Draws) -> _Draws:
        """The derivative of the log of `stretch`."""
        return self.lean * self.width**2 / self._reach(even) ** 3 / self.stretch(even)


def fit_skew(xs: Points, slopes: Points) -> Skew:
    """The bends that bring draws and their potential's gradients nearest to a normal's.

    The determinants of their two covariances have a product of 1 for a normal, and more for
    anything else. Each coordinate in turn takes the bend that lowers it most.
    """
    skew = Skew.none(xs.shape[1])
    even, pulls = xs.copy(), slopes.copy()
    for i, (x, slope) in enumerate(zip(xs.T[:, :, None], slopes.T[:, :, None], strict=True)):
        if not x.std() > 0:
            continue
        quantiles, shares, leans = np.c_[_TRIALS, [0.5, 1.0, 0.0]]
        trials = Skew(np.quantile(x, quantiles), shares * x.std(), leans)
        # So that each bend has its knee at the draws' quantile, and not at that of their images.
        trials = trials._replace(knee=trials.knee - trials.lean * trials.width)
        evens = trials.unbent(x)
        pulled = trials.pulled_back(evens, slope)
        misfit = _log_unexplained(evens, even, i) + _log_unexplained(pulled, pulls, i)
        if misfit[best := np.argmin(misfit)] < misfit[-1] - _LEAST_GAIN:
            even[:, i], pulls[:, i] = evens[:, best], pulled[:, best]
            here, pairs = np.arange(xs.shape[1]) == i, zip(trials, skew, strict=True)
            skew = Skew(*(np.where(here, tried[best], old) for tried, old in pairs))
    return skew


def _log_unexplained(
    columns: Float[np.ndarray, "draw trial"], others: Points, left_out: int
) -> Float[np.ndarray, " trial"]:
    """The log of each column's sum of squares, after regression on all the others but one."""
    terms = np.linalg.qr(np.c_[np.ones(len(others)), np.delete(others, left_out, 1)])[0]
    return np.log(np.sum((columns - terms @ (terms.T @ columns)) ** 2, axis=0))
