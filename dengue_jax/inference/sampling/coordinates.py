"""The coordinates in which NUTS samples: an affine map of a standard normal, and then a skew."""

from typing import NamedTuple, Self

import numpy as np

from dengue_jax.inference.sampling.skew import Skew, Vectors, fit_skew
from dengue_jax.statespace.types import Points, Position, Square


class Coordinates(NamedTuple):
    """x = skew(centre + basis · z), where z should be near Normal(0, I)."""

    centre: Position
    basis: Square
    skew: Skew

    @classmethod
    def identity(cls, size: int) -> Self:
        return cls(np.zeros(size), np.eye(size), Skew.none(size))

    def forward(self, standards: Vectors) -> tuple[Vectors, Vectors]:
        """x, and the skew's derivative, whose product is the volume's change up to a constant."""
        affine = self._affine(standards)
        return self.skew.forward(affine), self.skew.derivative(affine)

    def inverse(self, xs: Points) -> Points:
        return np.linalg.solve(self.basis, (self.skew.inverse(xs) - self.centre).T).T

    def pull_back(self, standards: Vectors, gradients: Vectors) -> Vectors:
        """The gradient by z of the potential of z, from the `gradients` of the potential of x."""
        return self.skew.pull_back(self._affine(standards), gradients) @ self.basis

    def fitted(self, standards: Points, gradients: Points) -> Self:
        """Those that best match draws of z and the gradients of their potential.

        The covariance Σ solves Σ cov(gradients) Σ = cov(draws). That minimises the Fisher
        divergence from a normal, and needs far fewer draws than either covariance alone. It is the
        rule of the nutpie sampler.
        """
        affine, unmix = self._affine(standards), np.linalg.inv(self.basis)
        xs, gradients = self.skew.forward(affine), self.skew.push_forward(affine, gradients @ unmix)
        skew = fit_skew(xs, gradients)
        affine = skew.inverse(xs)
        centre = affine.mean(0)
        # In the old coordinates, where a little of the identity is a fair guess at both.
        both = (affine - centre) @ unmix.T, skew.pull_back(affine, gradients) @ self.basis
        covariance, precision = (np.cov(x.T) + 0.02 * np.eye(x.shape[1]) for x in both)
        root = matrix_power(precision, 0.5)
        middle = matrix_power(root @ covariance @ root, 0.5)
        mean = np.linalg.solve(root, np.linalg.solve(root, middle).T)
        return type(self)(centre, self.basis @ matrix_power(mean, 0.5), skew)

    def _affine(self, standards: Vectors) -> Vectors:
        return self.centre + standards @ self.basis.T


def matrix_power(matrix: Square, exponent: float, least: float = 1e-12) -> Square:
    """Of a symmetric matrix, with each eigenvalue's size taken as at least `least`."""
    sizes, directions = np.linalg.eigh(matrix)
    return directions * np.maximum(np.abs(sizes), least) ** exponent @ directions.T
