"""A model's flows rearranged as a modeller would by hand, for the solvers' inner loops.

Constant factors are multiplied out once, flows that differ only in them become one term, and what
takes longest to compute is added last. The model's own sums are never regrouped, so nothing new
can cancel, and results change only by rounding.
"""

import collections
import dataclasses
import functools
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var
from jax.typing import ArrayLike
from jaxtyping import Scalar

from dengue_jax.core.model import Flow, Model, named, schedules, with_values
from dengue_jax.core.structure import structure

States = tuple[Scalar, ...]
_SLOW = 4  # The time that a division or a function takes, in multiplications.


@dataclasses.dataclass(eq=False)
class _Varying:
    """A value that depends on the state or a schedule, and about how long it takes to find."""

    function: Callable[..., ArrayLike] | None
    operands: Sequence["_Operand"]
    delay: int


_Operand = _Varying | ArrayLike


class _Product(NamedTuple):
    constant: ArrayLike = 1.0
    above: tuple[_Varying, ...] = ()
    below: tuple[_Varying, ...] = ()


class Equations:
    """`equations(t, states, scheduled)` gives each compartment's change, and for each entry of
    `counted` the sum of the flows that it names. `scheduled` holds the schedules' values at `t`."""

    def __init__(
        self,
        model: Model,
        counted: Mapping[str, Sequence[str]],
        dtype: jax.typing.DTypeLike = float,
    ) -> None:
        self._model, self._counted, self._names = model, counted, list(schedules(model))
        self._program: dict[object, _Varying] = {}
        self._inputs = [_Varying(None, (), 0) for _ in (*self._names, *model.compartments)]
        self._plain = not structure(model).flows
        if self._plain:
            return
        flows: list[Flow] = []

        def rates(scheduled: list[Scalar], states: States) -> list[Scalar]:
            flows.extend(self._held(scheduled).flows(named(model, states)))
            return [jnp.asarray(flow.rate, dtype) for flow in flows]

        scalar = jax.ShapeDtypeStruct((), dtype)
        traced = jax.make_jaxpr(rates)(
            [scalar] * len(self._names), [scalar] * len(model.compartments)
        )
        rated = list(zip(flows, self._products(traced.jaxpr, traced.consts), strict=True))
        self._changes = [
            self._sum([((f.target == name) - (f.source == name), rate) for f, rate in rated])
            for name in model.compartments
        ]
        self._flows = {
            key: self._sum([(names.count(flow.name), rate) for flow, rate in rated])
            for key, names in counted.items()
        }

    def __call__(
        self, t: Scalar, states: States, scheduled: Mapping[str, Scalar]
    ) -> tuple[States, dict[str, Scalar]]:
        values = [scheduled[name] for name in self._names]
        if self._plain:
            return self._held(values)._rates(t, states)
        found: dict[_Varying, ArrayLike] = dict(zip(self._inputs, [*values, *states], strict=True))

        def read(x: _Operand) -> ArrayLike:
            return found[x] if isinstance(x, _Varying) else x

        for node in self._program.values():
            found[node] = node.function(*map(read, node.operands))  # type: ignore[misc]
        results = tuple(self._changes), self._flows
        return jax.tree.map(lambda x: jnp.asarray(read(x), states[0].dtype), results)

    def _held(self, values: Sequence[Scalar]) -> Model:
        return with_values(self._model, dict(zip(self._names, values, strict=True)))

    def _apply(
        self, function: Callable[..., ArrayLike], *operands: _Operand, cost: int = 1
    ) -> _Operand:
        """Now if the operands are constants, and otherwise at each call."""
        delays = [x.delay for x in operands if isinstance(x, _Varying)]
        if not delays:
            return function(*operands)
        key = function, *map(id, operands)
        return self._program.setdefault(key, _Varying(function, operands, max(delays) + cost))

    def _products(self, jaxpr: Jaxpr, consts: Sequence[ArrayLike]) -> list[_Product]:
        """Each of the results, with its factors laid open."""
        reads = (
            var for each in (*jaxpr.eqns, None) for var in (each.invars if each else jaxpr.outvars)
        )
        uses = collections.Counter(var for var in reads if isinstance(var, Var))
        given = zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *self._inputs], strict=True)
        found = {var: _as_product(value) for var, value in given}

        def read(var: Var | Literal) -> _Product:
            return _Product(var.val) if isinstance(var, Literal) else found[var]

        for equation in jaxpr.eqns:
            name, result = equation.primitive.name, equation.outvars[:1]
            if name in ("mul", "div") and _is_float_scalar(equation):
                product = _multiplied(*map(read, equation.invars), divide=name == "div")
                if uses[result[0]] > 1 and (product.above or product.below):  # Found only once.
                    product = _Product(
                        product.constant, (self._value(product._replace(constant=1.0)),)
                    )  # type: ignore[arg-type]
                found[result[0]] = product
                continue
            variables = list(dict.fromkeys(v for v in equation.invars if isinstance(v, Var)))
            alone = jaxpr.replace(
                constvars=[],
                invars=variables,
                outvars=equation.outvars,
                eqns=[equation],
                debug_info=jaxpr.debug_info.with_unknown_names(),
            )
            operands = [self._value(found[var], var) for var in variables]
            cost = 1 if name in ("add", "sub", "neg") else _SLOW
            results = self._apply(
                functools.partial(jax.core.eval_jaxpr, alone, []), *operands, cost=cost
            )
            for i, var in enumerate(equation.outvars):
                found[var] = _as_product(self._apply(operator.itemgetter(i), results, cost=0))
        return list(map(read, jaxpr.outvars))

    def _value(self, product: _Product, var: Var | None = None) -> _Operand:
        def multiply(factors: Sequence[_Varying], *first: _Operand) -> _Operand:
            ordered = [*first, *sorted(factors, key=operator.attrgetter("delay"))]
            return functools.reduce(functools.partial(self._apply, operator.mul), ordered)

        scaled = [] if product.above and _is_one(product.constant) else [product.constant]
        value = multiply(product.above, *scaled)
        if product.below:
            return self._apply(operator.truediv, value, multiply(product.below), cost=_SLOW)
        if var is not None and not product.above:
            return jnp.asarray(value, var.aval.dtype)  # type: ignore[attr-defined]
        return value

    def _sum(self, signed: Sequence[tuple[int, _Product]]) -> _Operand:
        weights: dict[_Varying | None, ArrayLike] = {}
        for sign, (constant, above, below) in (pair for pair in signed if pair[0]):
            part = self._value(_Product(1.0, above, below)) if above or below else None
            weight = constant if sign == 1 else sign * constant
            weights[part] = weights[part] + weight if part in weights else weight  # type: ignore[index]
        total = weights.pop(None, None)
        for part in sorted(weights, key=operator.attrgetter("delay")):
            term = self._value(_Product(weights[part], (part,)))  # type: ignore[arg-type]
            total = term if total is None else self._apply(operator.add, term, total)
        return 0.0 if total is None else total


def _as_product(value: _Operand) -> _Product:
    return _Product(1.0, (value,)) if isinstance(value, _Varying) else _Product(value)


def _is_one(constant: ArrayLike) -> bool:
    return type(constant) is float and constant == 1


def _is_float_scalar(equation: JaxprEqn) -> bool:
    types = {(var.aval.shape, var.aval.dtype) for var in (*equation.invars, *equation.outvars)}  # type: ignore[attr-defined]
    return types in ({((), jnp.dtype("float64"))}, {((), jnp.dtype("float32"))})


def _multiplied(a: _Product, b: _Product, divide: bool) -> _Product:
    if divide:
        constant = a.constant if _is_one(b.constant) else jnp.divide(a.constant, b.constant)
        return _Product(constant, a.above + b.below, a.below + b.above)
    constant = (
        a.constant
        if _is_one(b.constant)
        else b.constant
        if _is_one(a.constant)
        else a.constant * b.constant
    )
    return _Product(constant, a.above + b.above, a.below + b.below)
