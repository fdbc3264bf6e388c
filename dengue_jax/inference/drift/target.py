"""The drifting model's posterior density, its mode, and a normal approximation to it."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Scalar
from scipy import optimize

from dengue_jax.inference.drift.kalman import log_posterior
from dengue_jax.inference.drift.problem import DriftProblem
from dengue_jax.inference.drift.skew import Skew, fit_skew
from dengue_jax.inference.pointwise import pointwise
from dengue_jax.inference.problem import REPORTING
from dengue_jax.inference.shapes import OneOrMore, Point, Points, Square
from dengue_jax.native import kernel

# One batch size for the search and for the usual four chains, which then share a kernel.
LANES = 4
_NUDGE = 1e-5
_FLATTEST = 0.5  # The prior alone gives a curvature of 1.


@functools.partial(jax.jit, static_argnums=2)
def _evaluate(x: Point, problem: DriftProblem, steps: int) -> tuple[Scalar, Point]:
    def potential(x: Point, problem: DriftProblem) -> Scalar:
        return -log_posterior(problem.straightened(x), problem, steps)

    return kernel(jax.value_and_grad(potential))(x, problem)


_evaluate_lanes = jax.jit(jax.vmap(_evaluate, (0, None, None)), static_argnums=2)
_straightened = pointwise(kernel(lambda x, problem: problem.straightened(x)))


def evaluate(
    problem: DriftProblem, steps: int, xs: Points
) -> tuple[Float[np.ndarray, " draw"], Points]:
    """Minus the log density at each of `xs` (infinite if the filter breaks down), and its slope."""
    batches = np.resize(xs, (-(-len(xs) // LANES), LANES, xs.shape[1]))
    found = [_evaluate_lanes(batch, problem, steps) for batch in batches]
    values, slopes = (np.concatenate(x)[: len(xs)] for x in zip(*found, strict=True))
    return np.where(np.isfinite(values + slopes.sum(1)), values, np.inf), slopes


class Normal(eqx.Module):
    """Approximates the posterior by centre + basis @ standard, bent by `skew`, where `standard` is
    Normal(0, 1)."""

    problem: DriftProblem
    centre: Point
    basis: Square
    skew: Skew
    steps: int = eqx.field(static=True)

    def _even(self, standards: OneOrMore) -> OneOrMore:
        return self.centre + standards @ self.basis.T

    def potential(self, standard: Point) -> Scalar:
        # The gradient comes from the kernel that has it, so that nothing is traced again.
        even = jnp.asarray(self._even(standard))
        x = self.skew.bent(even)
        still = jax.lax.stop_gradient(x)
        value, slope = _evaluate(still, self.problem, self.steps)
        return value + slope @ (x - still) - jnp.log(self.skew.stretch(even)).sum()

    def evaluate(self, standards: Points) -> tuple[Float[np.ndarray, " draw"], Points]:
        even = np.asarray(self._even(standards))
        values, slopes = evaluate(jax.device_put(self.problem), self.steps, self.skew.bent(even))
        values -= np.log(self.skew.stretch(even)).sum(1)
        return values, self.skew.pulled_back(even, slopes) @ self.basis

    def points(
        self, standards: Float[np.ndarray, "*draw unknown"]
    ) -> Float[np.ndarray, "*draw unknown"]:
        xs = self.skew.bent(np.asarray(self._even(standards))).reshape(-1, self.centre.size)
        return _straightened(xs, self.problem).reshape(standards.shape)

    def fitted(self, standards: Points, slopes: Points) -> "tuple[Normal, Points]":
        """The one that best matches draws and their gradients, and the draws in its coordinates.

        Its covariance is the geometric mean of the draws' and the inverse of the gradients', which
        needs far fewer draws than either.
        """
        even, unmix = np.asarray(self._even(standards)), np.linalg.inv(self.basis)
        xs, slopes = self.skew.bent(even), self.skew.pushed_on(even, slopes @ unmix)
        skew = fit_skew(xs, slopes)
        even = skew.unbent(xs)
        centre = even.mean(0)
        # In the old coordinates, where a little of the identity is a fair guess at both.
        standards, slopes = (even - centre) @ unmix.T, skew.pulled_back(even, slopes) @ self.basis
        spread, pull = (np.cov(x.T) + 0.02 * np.eye(x.shape[1]) for x in (standards, slopes))
        root = _power(pull, 0.5)
        basis = _power(
            np.linalg.solve(root, np.linalg.solve(root, _power(root @ spread @ root, 0.5)).T), 0.5
        )
        moved = Normal(self.problem, centre, self.basis @ basis, skew, self.steps)
        return moved, np.linalg.solve(basis, standards.T).T


def find_mode(problem: DriftProblem, steps: int) -> tuple[Normal, bool] | None:
    """Laplace's approximation, and whether the search converged. None if it cannot begin."""
    held = jax.device_put(problem)
    starts = np.zeros((2 * LANES, problem.size))
    if REPORTING in problem.priors:  # A low one can use up the susceptible.
        starts[:, problem.places[REPORTING]] = np.linspace(-1, 6, len(starts))[:, None]
    values = evaluate(held, steps, starts)[0]
    if np.isinf(worst := values.min()):
        return None

    def objective(x: Point) -> tuple[float, Point]:
        (value,), (slope,) = evaluate(held, steps, np.atleast_2d(x))
        return (value, slope) if np.isfinite(value) else (worst + 1e3, 0 * x)

    options = {"maxcor": 40, "gtol": 0.02, "ftol": 1e-9, "maxfun": 600}
    start = starts[values.argmin()]
    mode = optimize.minimize(objective, start, jac=True, method="L-BFGS-B", options=options).x
    slopes = evaluate(held, steps, mode + _NUDGE * np.eye(mode.size + 1, mode.size, -1))[1]
    curvature = np.nan_to_num(slopes[1:] - slopes[0]) / _NUDGE
    basis = _power((curvature + curvature.T) / 2, -0.5, _FLATTEST)
    converged = bool(np.linalg.norm(slopes[0] @ basis) < 0.5)
    return Normal(problem, mode, basis, Skew.none(mode.size), steps), converged


def _power(matrix: Square, exponent: float, least: float = 1e-12) -> Square:
    sizes, directions = np.linalg.eigh(matrix)
    return directions * np.maximum(np.abs(sizes), least) ** exponent @ directions.T
