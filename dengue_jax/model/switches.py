"""Switches that a model writes for itself, as with `jnp.where`.

A solver can step over a brief one, and its derivatives miss a switch that moves. Those that compare
the time with constants or parameters are located, and solvers stop there. The rest are warned of.
"""

import functools
import itertools
import math
from collections.abc import Callable, Hashable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import ClosedJaxpr, JaxprEqn, Var
from jaxtyping import Array, Bool, Float, PyTree, Scalar, Shaped

from dengue_jax.errors import warn
from dengue_jax.model.abstract import AbstractModel, SomeModel
from dengue_jax.model.cells import joined, parted
from dengue_jax.model.jaxprs import LINEAR, Atom, Dependence, shape_of, truncates, values_of
from dengue_jax.model.types import Values
from dengue_jax.model.values import is_traced

# Labels of the varying inputs. Compartments go by their names.
TIME, SCHEDULE = 0, 1

_COMPARISONS = ("lt", "le", "gt", "ge")
_STEPPED = (*_COMPARISONS, "sign", "floor", "ceil", "round", "rem", "argmax", "argmin")
_PATHS, _BISECTIONS = 256, 44
_MOST_NUMBERS = 500_000  # In all the paths together.
# Which side of each switch every path is on.
_Sides = list[Shaped[np.ndarray, "path _"]]


class Switches:
    """Of rates that were `traced` from a model's leaves, then the time, then what else varies."""

    def __init__(self, traced: ClosedJaxpr, of: Callable[[Atom], Dependence]) -> None:
        self._traced, self._of = traced, of
        self._leaves = sum(not of(var).varying for var in traced.jaxpr.invars)
        equations = [e for e in traced.jaxpr.eqns if e.outvars and of(e.outvars[0]).varying]
        stepped = [e for e in equations if e.primitive.name in _STEPPED or truncates(e)]
        self._located = [e for e in stepped if self._compares_time(e, (*_COMPARISONS, "sign"))]
        # What changes only at a located switch brings no new one.
        free = {var for var in traced.jaxpr.invars if of(var).varying}
        for equation in equations:
            if equation not in self._located and _reads(equation, free):
                free.update(equation.outvars)
        self._others = [e for e in stepped if e.outvars[0] in free]
        self._instants = any(self._compares_time(e, ("eq",)) for e in equations)
        self.located = bool(self._located)
        # The leaves of the model that say when.
        self.deciding = {leaf for e in self._located for leaf in of(e.outvars[0]).fixed}

    def _compares_time(self, equation: JaxprEqn, names: Sequence[str]) -> bool:
        sides = map(self._of, equation.invars)
        return equation.primitive.name in names and all(
            side.varying <= {TIME} and not side.curved for side in sides
        )

    def known_ahead(self, model: AbstractModel) -> bool:
        leaves = jax.tree.leaves(model)
        return not is_traced([leaves[i] for i in self.deciding])

    def times(self, model: AbstractModel) -> Float[Array, " switch"]:
        """When each located switch flips; infinite for one that never does."""
        sides = [atom for equation in self._located for atom in equation.invars]
        unread = [None] * (len(self._traced.jaxpr.invars) - self._leaves - 1)

        def gaps(t: Scalar) -> Float[Array, " switch"]:
            values = iter(values_of(self._traced, sides, [*jax.tree.leaves(model), t, *unread]))
            parts = [next(values) - (next(values) if e.invars[1:] else 0) for e in self._located]
            return jnp.concatenate([jnp.ravel(part) for part in parts])

        gap, slope = jax.jvp(gaps, (jnp.zeros(()),), (jnp.ones(()),))
        return jnp.where(slope != 0, -gap / jnp.where(slope != 0, slope, 1.0), jnp.inf)

    @functools.cached_property
    def _jumping(self) -> list[frozenset[Hashable]]:
        """What each of the switches reads, that was not located and at which some rate jumps."""
        if not self._others or is_traced(self._traced.consts):
            return []
        with jax.core.eval_context():
            jumps = _find_jumps(self._traced, self._others, self._leaves)
        return [self._of(e.outvars[0]).varying for e in itertools.compress(self._others, jumps)]

    @property
    def hidden_in_time(self) -> bool:
        return self._instants or any(reads <= {TIME, SCHEDULE} for reads in self._jumping)

    @property
    def in_state(self) -> bool:
        return any(not reads <= {TIME, SCHEDULE} for reads in self._jumping)

    @functools.cached_property
    def may_hide_events(self) -> bool:
        """Whether something brief could pass unseen within a long step, as a bell curve may."""
        timed = {self._traced.jaxpr.invars[self._leaves]}
        for equation in self._traced.jaxpr.eqns:
            name = equation.primitive.name
            if not _reads(equation, timed) or name in ("sin", "cos") or equation in self._located:
                continue
            if name not in (*LINEAR, "mul", "div", "select_n") or truncates(equation):
                return True
            timed.update(equation.outvars)
        return bool(self._jumping)

    def watched(self, model: SomeModel, follows_located: bool) -> SomeModel:
        """`model`, which now warns if it is differentiated in a way that misses a switch."""
        if not self.in_state and (follows_located or not self.deciding):
            return model
        leaves, tree = jax.tree.flatten(model)
        missed = range(len(leaves)) if self.in_state else self.deciding
        reason = _STATE_SWITCH if self.in_state else _FIXED_SWITCH
        for i in missed:
            leaves[i] = _warns(f"{type(model).__name__} {reason}", leaves[i])
        return jax.tree.unflatten(tree, leaves)


def _reads(equation: JaxprEqn, variables: set[Var]) -> bool:
    return any(isinstance(atom, Var) and atom in variables for atom in equation.invars)


_STATE_SWITCH = (
    "has a rate that jumps when a compartment passes a threshold. Derivatives miss that the moment "
    "moves, and are wrong after it. Smooth the switch, say with jax.nn.sigmoid."
)
_FIXED_SWITCH = (
    "switches at a time that a parameter sets, and this solver's derivative by that parameter "
    "misses the switch. Use dj.simulate's default solver, or smooth it with jax.nn.sigmoid."
)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _warns(message: str, value: Values) -> Values:
    return value


@functools.partial(_warns.defjvp, symbolic_zeros=True)
def _warn_if_moved(message: str, primals: tuple[Values], tangents: PyTree) -> tuple[Values, PyTree]:
    if not isinstance(tangents[0], SymbolicZero):
        warn(message)
    return primals[0], tangents[0]


def _find_jumps(
    traced: ClosedJaxpr, switches: Sequence[JaxprEqn], leaves: int
) -> Bool[np.ndarray, " switch"]:
    """At which switches a rate jumps. At many, such as a cap or a guard against 0/0, none does.

    Paths between random states are bisected down to a switch. A jump stays as the bracket shrinks.
    """
    generator, variables = np.random.default_rng(0), traced.jaxpr.invars
    sizes = [math.prod(shape_of(variable)) for variable in variables]
    paths = int(np.clip(_MOST_NUMBERS // sum(sizes), 8, _PATHS))
    numbers = [generator.uniform(0.1, 0.9, (paths, *shape_of(v))) for v in variables[:leaves]]
    first, last = generator.uniform(-4, 8, (2, sum(sizes[leaves:]), paths))
    first[0], last[0] = first[0] / 2 + 1, last[0] / 2 + 1  # Times reach 1e5, and the rest 1e8.

    @jax.jit
    @jax.vmap
    def evaluate(inputs: list[Values]) -> tuple[list[Shaped[Array, " _"]], Float[Array, " rate"]]:
        # A remainder jumps where the quotient does.
        atoms = [
            a for e in switches for a in (e.invars if e.primitive.name == "rem" else e.outvars)
        ]
        values = iter(values_of(traced, [*atoms, *traced.jaxpr.outvars], inputs))
        sides = [
            next(values) // next(values) if e.primitive.name == "rem" else next(values)
            for e in switches
        ]
        return [jnp.ravel(side) for side in sides], joined(list(values))

    def at(share: Float[np.ndarray, " path"]) -> tuple[_Sides, Float[np.ndarray, "path rate"]]:
        varying = 10 ** (first + share * (last - first))
        shapes = [shape_of(variable) for variable in variables[leaves:]]
        return jax.device_get(evaluate([*numbers, *parted(varying.T, shapes)]))

    def flipped(a: _Sides, b: _Sides) -> Bool[np.ndarray, "switch path"]:
        return np.array([(x != y).any(axis=1) for x, y in zip(a, b, strict=True)])

    low, high = np.zeros(paths), np.ones(paths)
    origin = at(low)[0]
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        passed = flipped(origin, at(middle)[0]).any(axis=0)
        low, high = np.where(passed, low, middle), np.where(passed, middle, high)
    (before, near), (after, beyond) = at(low), at(high)
    with np.errstate(invalid="ignore"):
        narrow, wide = np.abs(beyond - near), np.abs(at(high + 1e-9)[1] - at(low - 1e-9)[1])
    jumps = ((narrow > 0.5 * wide) & (narrow > 1e-9 * np.abs(near))).any(axis=1)
    return (flipped(before, after) & jumps).any(axis=1)
