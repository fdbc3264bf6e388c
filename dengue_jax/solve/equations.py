"""A model's flows rearranged as a modeller would by hand, for the solvers' inner loops.

Constant factors are multiplied out once, flows that differ only in them become one term, and what
takes longest to compute is added last. The model's own sums are never regrouped, so nothing new
can cancel, and results change only by rounding.
"""

import collections
import dataclasses
import functools
import itertools
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var
from jax.typing import ArrayLike
from jaxtyping import Array, PyTree

from dengue_jax.model.cells import abstract_state, strata_of
from dengue_jax.model.definition import Model
from dengue_jax.model.evaluation import held, named, schedules
from dengue_jax.model.flows import Flow, counters
from dengue_jax.model.routes import arriving, axes_of, flows_of, is_direct, leaving
from dengue_jax.model.strata import Axes, shared_axes, summed
from dengue_jax.model.structure import structure
from dengue_jax.model.types import States, Time, Values

_SLOW = 4  # The time that a division or a function takes, in multiplications.


@dataclasses.dataclass(eq=False)
class _Varying:
    """A value that depends on the state or a schedule, and about how long it takes to find."""

    function: Callable[..., PyTree]
    operands: Sequence["_Operand"]
    delay: int


_Operand = _Varying | ArrayLike


class _Product(NamedTuple):
    constant: ArrayLike = 1.0
    above: tuple[_Varying, ...] = ()
    below: tuple[_Varying, ...] = ()

    def times(self, other: "_Product") -> "_Product":
        factors = [c for c in (self.constant, other.constant) if not _is_one(c)]
        constant = functools.reduce(operator.mul, factors or [1.0])
        return _Product(constant, self.above + other.above, self.below + other.below)

    def inverse(self) -> "_Product":
        constant = 1.0 if _is_one(self.constant) else jnp.reciprocal(self.constant)
        return _Product(constant, self.below, self.above)


class Equations:
    """`equations(t, states, scheduled)` gives each compartment's change, and for each entry of
    `counted` the sum of the flows that it names. `scheduled` holds the schedules' values at `t`.

    Each sum has the strata that its flows share, and `shapes` gives those.
    """

    def __init__(
        self,
        model: Model,
        counted: Mapping[str, Sequence[str]],
        dtype: jax.typing.DTypeLike = float,
    ) -> None:
        self._model, self._counted, self._names = model, counted, list(schedules(model))
        self._program: dict[object, _Varying] = {}
        self._inputs = [_Varying(lambda: None, (), 0) for _ in (*self._names, *model.compartments)]
        found = structure(model)
        axes = {
            key: shared_axes([found.flow_axes.get(n, ()) for n in ns])
            for key, ns in counted.items()
        }
        self.shapes = {key: strata_of(model).shape(own) for key, own in axes.items()}
        self._plain = not found.flows
        if self._plain:
            return
        flows: list[Flow] = []

        def rates(scheduled: list[Values], states: States) -> list[Values]:
            flows.extend(flows_of(self._held(scheduled), named(model, states)))
            return [jnp.asarray(flow.rate, dtype) for flow in flows]

        levels = [jax.ShapeDtypeStruct(found.levels[name], dtype) for name in self._names]
        traced = jax.make_jaxpr(rates)(levels, abstract_state(model, dtype))
        rated = list(zip(flows, self._products(traced.jaxpr, traced.consts), strict=True))
        self._changes = [
            self._sum([term for flow, rate in rated for term in self._terms(flow, rate, name)])
            for name in model.compartments
        ]
        each = counters(flows, model.mosquitoes, model.reported).each
        self._flows = {}
        for key, names in counted.items():
            adding = [pair for own, pair in zip(each, rated, strict=True) if set(own) & set(names)]
            self._flows[key] = self._sum([(1, self._counted_by(*x, axes[key])) for x in adding])

    def __call__(
        self, t: Time, states: States, scheduled: Mapping[str, Values]
    ) -> tuple[States, dict[str, Array]]:
        values = [scheduled[name] for name in self._names]
        if self._plain:
            return self._held(values)._rates(t, states)
        found: dict[_Varying, ArrayLike] = dict(zip(self._inputs, [*values, *states], strict=True))

        def read(x: _Operand) -> ArrayLike:
            return found[x] if isinstance(x, _Varying) else x

        for node in self._program.values():
            found[node] = node.function(*map(read, node.operands))
        results = tuple(self._changes), self._flows
        changes, flows = jax.tree.map(lambda x: jnp.asarray(read(x), states[0].dtype), results)
        # A compartment that no flow touches has a plain 0.
        pairs = zip(changes, states, strict=True)
        return tuple(x if x.shape == y.shape else jnp.zeros_like(y) for x, y in pairs), flows

    def _terms(self, flow: Flow, rate: _Product, name: str) -> list[tuple[int, _Product]]:
        """What a flow adds to one compartment, each with its sign."""
        if is_direct(flow):
            return [((flow.target == name) - (flow.source == name), rate)]
        ends = (-1, flow.source, leaving), (1, flow.target, arriving)
        return [
            (sign, self._mapped(functools.partial(place, flow), rate))
            for sign, end, place in ends
            if end == name
        ]

    def _counted_by(self, flow: Flow, rate: _Product, kept: Axes) -> _Product:
        if axes_of(flow) == kept:
            return rate
        return self._mapped(functools.partial(summed, axes=axes_of(flow), kept=kept), rate)

    def _mapped(self, function: Callable[[Array], ArrayLike], rate: _Product) -> _Product:
        return _as_product(self._apply(lambda x: function(jnp.asarray(x)), self._value(rate)))

    def _held(self, values: Sequence[Values]) -> Model:
        return held(self._model, dict(zip(self._names, values, strict=True)))

    def _apply(
        self, function: Callable[..., PyTree], *operands: _Operand, cost: int = 1
    ) -> _Operand:
        """Now if the operands are constants, and otherwise at each call."""
        delays = [x.delay for x in operands if isinstance(x, _Varying)]
        if not delays:
            return function(*operands)
        key = function, *map(id, operands)
        return self._program.setdefault(key, _Varying(function, operands, max(delays) + cost))

    def _products(self, jaxpr: Jaxpr, consts: Sequence[ArrayLike]) -> list[_Product]:
        """Each of the results, with its factors laid open."""
        reads = itertools.chain(jaxpr.outvars, *(equation.invars for equation in jaxpr.eqns))
        uses = collections.Counter(var for var in reads if isinstance(var, Var))
        given = zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *self._inputs], strict=True)
        found = {var: _as_product(value) for var, value in given}

        def read(var: Var | Literal) -> _Product:
            return found[var] if isinstance(var, Var) else _Product(_literal(var))

        for equation in jaxpr.eqns:
            name = equation.primitive.name
            if name in ("mul", "div") and _is_float_scalar(equation):
                (a, b), (result,) = map(read, equation.invars), equation.outvars
                product = a.times(b if name == "mul" else b.inverse())
                if uses[result] > 1:  # What several flows share is found only once.
                    shared = _as_product(self._varying_part(product))
                    product = shared.times(_Product(product.constant))
                found[result] = product
                continue
            variables = list(dict.fromkeys(v for v in equation.invars if isinstance(v, Var)))
            alone = jaxpr.replace(
                constvars=[],
                invars=variables,
                outvars=equation.outvars,
                eqns=[equation],
                debug_info=jaxpr.debug_info.with_unknown_names(),
            )
            operands = [self._value(found[var]) for var in variables]
            cost = 1 if name in ("add", "sub", "neg") else _SLOW
            results = self._apply(
                functools.partial(jax.core.eval_jaxpr, alone, []), *operands, cost=cost
            )
            for i, var in enumerate(equation.outvars):
                found[var] = _as_product(self._apply(operator.itemgetter(i), results, cost=0))
        return list(map(read, jaxpr.outvars))

    def _value(self, product: _Product) -> _Operand:
        def multiply(factors: Sequence[_Varying], *first: _Operand) -> _Operand:
            ordered = [*first, *sorted(factors, key=operator.attrgetter("delay"))]
            return functools.reduce(functools.partial(self._apply, operator.mul), ordered)

        scaled = [] if product.above and _is_one(product.constant) else [product.constant]
        value = multiply(product.above, *scaled)
        if product.below:
            return self._apply(operator.truediv, value, multiply(product.below), cost=_SLOW)
        return value

    def _varying_part(self, product: _Product) -> _Operand:
        return self._value(product._replace(constant=1.0))

    def _sum(self, signed: Sequence[tuple[int, _Product]]) -> _Operand:
        weights: dict[_Varying, ArrayLike] = {}
        constants: list[_Operand] = []
        for sign, product in (pair for pair in signed if pair[0]):
            weight = product.constant if sign == 1 else sign * product.constant
            if isinstance(part := self._varying_part(product), _Varying):
                weights[part] = weights[part] + weight if part in weights else weight
            else:
                constants.append(weight)
        parts = sorted(weights, key=operator.attrgetter("delay"))
        terms = [*constants, *(self._value(_Product(weights[part], (part,))) for part in parts)]
        # The later term stands first, where LLVM fuses its product into the sum.
        return functools.reduce(lambda a, b: self._apply(operator.add, b, a), terms or [0.0])


def _as_product(value: _Operand) -> _Product:
    return _Product(1.0, (value,)) if isinstance(value, _Varying) else _Product(value)


def _literal(literal: Literal) -> Values:
    return jnp.asarray(literal.val, literal.aval.dtype)  # type: ignore[attr-defined]


def _is_one(constant: ArrayLike) -> bool:
    return type(constant) is float and constant == 1


def _is_float_scalar(equation: JaxprEqn) -> bool:
    types = {(var.aval.shape, var.aval.dtype) for var in (*equation.invars, *equation.outvars)}  # type: ignore[attr-defined]
    return types in ({((), jnp.dtype("float64"))}, {((), jnp.dtype("float32"))})
