"""A constant model as NumPy functions, for searches whose course is decided on the host.

One small kernel is compiled for each model class, and serves every parameter and every search.
"""

import functools
import math
from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, Int, PyTreeDef, Real

from dengue_jax.analysis.flows import Cells, among, check_infections, has_infections
from dengue_jax.analysis.thresholds.reproduction import Thresholds, raise_fault, thresholds
from dengue_jax.errors import ComputationError, InputError
from dengue_jax.model.cells import cell_names, check_size, strata_of
from dengue_jax.model.declarations import population_parameter
from dengue_jax.model.definition import Model
from dengue_jax.model.evaluation import named
from dengue_jax.model.start import shares_of
from dengue_jax.model.strata import Shape
from dengue_jax.model.structure import structure
from dengue_jax.model.types import Either, StateVector

_BATCH = 32
_FEW_CELLS, _MOST_CELLS = 48, 500
# An eigenvalue this much smaller than the largest cannot be told from zero.
_NEUTRAL = 2e-14

Point = Float[np.ndarray, " cell"]
Points = Float[np.ndarray, "point cell"]
Jacobian = Float[np.ndarray, "cell cell"]
Eigenvalues = Inexact[np.ndarray, " _mode"]
_Derived = dict[str, Float[np.ndarray, " point"]]
_Amounts = Float[np.ndarray, " total"]
_Totals = Float[np.ndarray, "total cell"]
# A model is its form and one vector of its numbers.
_Form = tuple[PyTreeDef, tuple[Shape, ...]]
_Numbers = Float[Array, " number"]
# For each cell its change, its drift and then its row of the Jacobian; and the derived groups.
_Table = tuple[Float[Array, "*point cell cell+2"], dict[str, Float[Array, "..."]]]


class Linearisation(NamedTuple):
    """At each of several states. `drift` is the derivative by the parameter being varied."""

    change: Points
    jacobian: Float[np.ndarray, "point cell cell"]
    drift: Points
    derived: _Derived


def _rebuilt(form: _Form, numbers: Real[Either, " number"]) -> Model:
    tree, shapes = form
    leaves, first = [], 0
    for shape in shapes:
        end = first + math.prod(shape)
        leaves.append(numbers[first:end].reshape(shape) if shape else numbers[first])
        first = end
    return tree.unflatten(leaves)


def _numbers(model: Model) -> Float[np.ndarray, " number"]:
    return np.concatenate([np.empty(0), *map(np.ravel, jax.tree.leaves(model))])


@functools.partial(jax.jit, static_argnums=0)
def _linearise(
    form: _Form, numbers: _Numbers, varied: _Numbers, ys: Float[Array, "*point cell"]
) -> _Table:
    def field(numbers: _Numbers, y: StateVector) -> StateVector:
        return _rebuilt(form, numbers).vector_field(0.0, y)

    def at(y: StateVector) -> _Table:
        change, drift = jax.jvp(lambda numbers: field(numbers, y), (numbers,), (varied,))
        model = _rebuilt(form, numbers)
        derived = {n: jnp.asarray(v, float) for n, v in model.derived(named(model, y)).items()}
        return jnp.column_stack([change, drift, jax.jacfwd(field, 1)(numbers, y)]), derived

    return jax.vmap(at)(ys)


@functools.partial(jax.jit, static_argnums=0)
def _changes(
    form: _Form, numbers: _Numbers, ys: Float[Array, "point cell"]
) -> Float[Array, "point cell"]:
    return jax.vmap(_rebuilt(form, numbers).vector_field, (None, 0))(0.0, ys)


@jax.jit
def _start(model: Model) -> StateVector:
    return model.state_vector()


def check_searchable(model: Model) -> None:
    check_size(model, _MOST_CELLS, "a search for equilibria", ", or simulate until it settles")


class System:
    """`model`, with the parameter `vary`, if any, left free: methods take its `value`."""

    def __init__(self, model: Model, vary: str | None = None) -> None:
        check_searchable(model)
        self.model, self.names = model, cell_names(model)
        self.size = len(self.names)
        self.is_large = bool(strata_of(model)) and self.size > _FEW_CELLS
        self.infected = among(model, model.infected)
        self.mosquitoes = among(model, model.mosquitoes)
        leaves, tree = jax.tree.flatten(model)
        self._form = tree, tuple(np.shape(leaf) for leaf in leaves)
        self._numbers = _numbers(model)
        positions = _rebuilt(self._form, np.arange(self._numbers.size)).parameters()
        self._varied = np.arange(self._numbers.size) == (positions[vary] if vary else -1)
        self._has_r0 = has_infections(model)
        if self._has_r0:
            check_infections(model)
            found = thresholds(self.at(None))
            unlisted = found.faults["unlisted"] & ~found.faults["imported"]
            raise_fault(model, "r0", {"unlisted": unlisted}, state=found.disease_free)
        self.scale = self._typical_sizes()
        self.totals, self.tallies = self._conserved()
        if not structure(model).outline:
            self._check_autonomous()

    def _check_autonomous(self) -> None:
        """A plain vector field may use the time, where flows need a schedule to."""
        times, y = np.r_[0.0, np.geomspace(0.013, 1e5, 15)], self.scale / (self.size + 0.3)
        changes = np.asarray(jax.vmap(self.model.vector_field, (0, None))(times, y))
        if not np.allclose(changes, changes[0], rtol=1e-12, atol=0):
            raise InputError(
                f"{type(self.model).__name__} depends on the time, so it has no equilibria. "
                "Make what changes a parameter, and give it one value."
            )

    def at(self, value: float | None) -> Model:
        return _rebuilt(self._form, self._with(value))

    def _with(self, value: float | None) -> Float[np.ndarray, " number"]:
        return self._numbers if value is None else np.where(self._varied, value, self._numbers)

    def linearise(self, ys: Points, value: float | None = None) -> Linearisation:
        batch = 4 if self.is_large else _BATCH
        padded = np.resize(ys, (-(-len(ys) // batch), batch, self.size))
        numbers, varied = self._with(value), self._varied.astype(float)
        parts = [_linearise(self._form, numbers, varied, each) for each in padded]

        def joined(arrays: Iterable[Array]) -> Float[np.ndarray, "point ..."]:
            return np.concatenate([np.asarray(array) for array in arrays])[: len(ys)]

        table = joined(part[0] for part in parts)
        strata, axes = strata_of(self.model), structure(self.model).axes
        derived: _Derived = {}
        for name in parts[0][1]:
            values = joined(part[1][name] for part in parts)
            each = values.reshape(len(ys), -1).T if axes[name] else [values]
            derived.update(zip(strata.names(name, axes[name]), each, strict=True))
        return Linearisation(table[:, :, 0], table[:, :, 2:], table[:, :, 1], derived)

    def changes(self, ys: Points, value: float | None = None) -> Points:
        if not self.is_large:  # Its linearisation is cheap, and compiled already.
            return self.linearise(ys, value).change
        padded = np.resize(ys, (-(-len(ys) // _BATCH), _BATCH, self.size))
        parts = [_changes(self._form, self._with(value), batch) for batch in padded]
        return np.concatenate(parts)[: len(ys)]

    def thresholds(self, value: float | None = None) -> Thresholds | None:
        return thresholds(self.at(value)) if self._has_r0 else None

    def r0(self, value: float | None = None) -> float:
        found = self.thresholds(value)
        return float(found.r0) if found else np.nan

    def disease_free(self, value: float | None = None) -> Point | None:
        found = self.thresholds(value)
        if not found or found.faults["unsettled"] or found.faults["imported"]:
            return None
        return np.asarray(found.disease_free)

    def reference(self, value: float | None = None) -> Point:
        """A typical state, which also sets the conserved totals."""
        state = self.disease_free(value)
        return np.asarray(_start(self.at(value))) if state is None else state

    def _typical_sizes(self) -> Point:
        """For each cell, the size of the population it belongs to."""
        ys = np.array([self.reference(), _start(self.at(None))])
        others = [values[0] for values in self.linearise(ys).derived.values()]
        if not self.model.proportions:
            others.append(self.model.parameters().get(population_parameter(self.model) or "", 0.0))
        people = np.nanmax(np.abs([0.0, *(ys @ ~self.mosquitoes), *others])) or 1.0
        sizes = np.where(self.mosquitoes, (ys @ self.mosquitoes).max() or people, people)
        if not strata_of(self.model):
            return sizes
        # A stratum holds only its share of them, and one that is empty now may fill.
        groups = vars(named(self.model, np.abs(ys).sum(0)))
        shares = [np.ravel(shares_of(self.model, name, groups, own=False)) for name in groups]
        return sizes * np.concatenate([np.where(x > 0, x, 1 / x.size) for x in shares])

    def _conserved(self) -> tuple[_Totals, Cells]:
        """Weighted sums that never change, and compartments that only count what flows in."""
        shares = np.random.default_rng(0).uniform(
            0.02, 1, (4 if self.is_large else _BATCH, self.size)
        )
        at = self.linearise(self.scale * shares / self.size)
        columns = np.concatenate([*at.jacobian, at.change.T], axis=1)
        if not np.isfinite(columns).all():
            raise ComputationError(
                f"The rates of {type(self.model).__name__} are not numbers at ordinary states. "
                "Check for a division by a parameter that is zero."
            )
        sizes = np.abs(columns).max(axis=0)
        directions, strengths, _ = np.linalg.svd(
            columns / np.where(sizes > 0, sizes, 1.0), full_matrices=False
        )
        totals = _echelon(directions.T[strengths < 1e-12])
        return totals, np.asarray(~at.jacobian.any(axis=(0, 1)) & ~totals.any(axis=0))

    def amounts(self, value: float | None = None) -> _Amounts:
        return self.totals @ self.reference(value) if self.totals.size else np.empty(0)

    def pivots(self, ys: Points) -> Int[np.ndarray, "total point"]:
        """For each total and each state, the compartment that the total is left to determine."""
        free = np.ones_like(ys)
        chosen = np.empty((len(self.totals), len(ys)), int)
        for row, weights in zip(chosen, self.totals, strict=True):
            row[:] = np.argmax(np.abs(weights) * (ys + 1e-300) * free, axis=1)
            free[np.arange(len(ys)), row] = 0
        return chosen

    def equations(self, ys: Points, value: float | None, amounts: _Amounts) -> Linearisation:
        """Conditions that fix an equilibrium: each total stands in for one redundant rate."""
        at, each = self.linearise(ys, value), np.arange(len(ys))
        for weights, amount, rows in zip(self.totals, amounts, self.pivots(ys), strict=True):
            at.change[each, rows] = amount - ys @ weights
            at.jacobian[each, rows] = -weights
            at.drift[each, rows] = 0.0
        for row in np.flatnonzero(self.tallies):
            at.change[:, row], at.drift[:, row] = -ys[:, row], 0.0
            at.jacobian[:, row] = -np.eye(self.size)[row]
        return at

    def eigenvalues(self, y: Point, jacobian: Jacobian) -> Eigenvalues:
        """For disturbances that keep the conserved totals, with the largest real part first."""
        pivots, rest = self.pivots(y[None])[:, 0], ~self.tallies
        rest[pivots] = False
        reduced = jacobian[rest][:, rest]
        if pivots.size:
            following = np.linalg.solve(self.totals[:, pivots], self.totals[:, rest])
            reduced = reduced - jacobian[rest][:, pivots] @ following
        values = np.linalg.eigvals(reduced).astype(complex)
        return values[np.lexsort((-values.imag, -values.real))]

    def is_valid(self, ys: Points, derived: _Derived) -> Bool[np.ndarray, " point"]:
        """Which states leave no group negative, eliminated ones included."""
        groups = np.column_stack([ys, *derived.values()])
        return (groups >= -1e-10 * np.abs(groups).max(axis=1, keepdims=True)).all(axis=1)


def _echelon(rows: _Totals) -> _Totals:
    """The same span, recombined so that separate populations get separate rows."""
    rows = rows.copy()
    for i in range(len(rows)):
        column = np.argmax(np.abs(rows[i]))
        pivot = rows[i] / rows[i, column]
        rows -= np.outer(rows[:, column], pivot)
        rows[i] = pivot
    whole = np.round(rows)
    return np.where(np.abs(rows - whole) < 1e-8, whole, rows)


def rounding_of(eigenvalues: Eigenvalues) -> float:
    return _NEUTRAL * np.abs(eigenvalues).max(initial=0.0)


def count_unstable(eigenvalues: Eigenvalues) -> int:
    return int((eigenvalues.real > rounding_of(eigenvalues)).sum())


def is_isolated(eigenvalues: Eigenvalues) -> bool:
    return bool((np.abs(eigenvalues) > rounding_of(eigenvalues)).all())
