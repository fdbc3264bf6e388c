"""The posterior of fixed cycles as a `Target`, in the coordinates of its ridge."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Scalar

from dengue_jax.inference.cycles.optimise import POSTERIOR, loss_and_gradient, loss_at
from dengue_jax.inference.cycles.problem import Problem
from dengue_jax.inference.cycles.ridge import Ridge
from dengue_jax.inference.sampling.coordinates import Coordinates
from dengue_jax.inference.sampling.target import Target
from dengue_jax.model.types import Either
from dengue_jax.statespace.pointwise import pointwise
from dengue_jax.statespace.types import Point, Points


def _pull_back(both: Float[Either, " both"], ridge: Ridge) -> Point:
    """From x and the loss's gradient at its point, the potential's gradient at x."""
    x, gradient = jnp.split(both, 2)
    return jax.vjp(ridge.point, x)[1]((gradient, -jnp.ones(())))[0]


_pulled_back = pointwise(_pull_back)
_to_points = pointwise(lambda x, ridge: ridge.point(x))


class RidgeTarget(Target):
    coordinates: Coordinates
    problem: Problem
    ridge: Ridge

    @classmethod
    def of(cls, problem: Problem, ridge: Ridge) -> Self:
        return cls(Coordinates.identity(problem.size), problem, ridge)

    def potential(self, x: Point) -> tuple[Scalar, Point]:
        def value(x: Point) -> Scalar:
            point, log_volume = self.ridge.point(x)
            return loss_at(point, self.problem, POSTERIOR) - log_volume

        return jax.value_and_grad(value)(x)

    def evaluate(self, xs: Points) -> tuple[Float[np.ndarray, " draw"], Points]:
        # By the code that the search has compiled.
        points, log_volumes = _to_points(xs, self.ridge)
        losses, gradients = loss_and_gradient(points, self.problem, POSTERIOR)
        return losses - log_volumes, _pulled_back(np.c_[xs, gradients], self.ridge)

    def points(self, xs: Points) -> Points:
        return _to_points(xs, self.ridge)[0]

    def approximate(
        self, draws: int, rng: np.random.Generator
    ) -> tuple[Points, Float[np.ndarray, " draw"]]:
        return self.ridge.approximate(draws, rng)
