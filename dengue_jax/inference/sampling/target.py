"""What a sampler needs of a posterior."""

import abc
from typing import ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Float, Scalar

from dengue_jax.inference.sampling.coordinates import Coordinates
from dengue_jax.statespace.types import Point, Points


class Target(eqx.Module):
    """A density of vectors x, each of which stands for a point of a problem.

    It is nearly a standard normal in its `coordinates`. If it `is_one_kernel`, XLA does almost none
    of the work of its `potential`.
    """

    coordinates: eqx.AbstractVar[Coordinates]
    is_one_kernel: ClassVar[bool] = False

    @abc.abstractmethod
    def potential(self, x: Point) -> tuple[Scalar, Point]:
        """Minus the log density, up to a constant, and its gradient. It can be traced."""

    @abc.abstractmethod
    def evaluate(self, xs: Points) -> tuple[Float[np.ndarray, " draw"], Points]:
        """The `potential` of each row. It is infinite where the model breaks down."""

    @abc.abstractmethod
    def points(self, xs: Points) -> Points:
        """The problem's points that the rows stand for."""

    @abc.abstractmethod
    def approximate(
        self, draws: int, rng: np.random.Generator
    ) -> tuple[Points, Float[np.ndarray, " draw"]]:
        """Draws of x from the Laplace approximation, and their log density under it."""
