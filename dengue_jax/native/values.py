"""One number of a kernel, whose operators write LLVM instructions."""

import dataclasses
import operator
import struct
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from dengue_jax.native.code import Code

BOOL, BYTE, INDEX = np.dtype(bool), np.dtype(np.uint8), np.dtype(np.int64)
TYPES: dict[np.dtype, str] = {
    BOOL: "i1",
    np.dtype(np.float32): "float",
    np.dtype(np.float64): "double",
    **{np.dtype(f"{kind}{size}"): f"i{8 * size}" for kind in "iu" for size in (1, 2, 4, 8)},
}

_FOLDS: dict[str, Callable[..., np.generic]] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "xor")},
    **{name: getattr(operator, name) for name in ("eq", "ne", "lt", "le", "gt", "ge")},
    **{"and": operator.and_, "or": operator.or_},
}
_IDENTITIES = {"add": 0, "sub": 0, "mul": 1}


class Unsupported(Exception):
    """Why a jaxpr is left to XLA."""


@dataclasses.dataclass(slots=True, eq=False)
class Value:
    """A `wide` value is a vector with a run in each lane. A constant is `known`.

    Results are those of XLA: a product may fuse with a sum, and nothing is reordered.
    """

    code: "Code"
    text: str
    dtype: np.dtype
    wide: bool = False
    known: np.generic | None = None

    @staticmethod
    def constant(code: "Code", number: float | np.generic, dtype: np.dtype) -> "Value":
        known = dtype.type(number)
        if dtype.kind == "f":
            return Value(code, f"0x{struct.pack('>d', known).hex()}", dtype, False, known)
        return Value(code, str(known).lower(), dtype, False, known)

    @property
    def type(self) -> str:
        return self.code.type(self.dtype, self.wide)

    def __str__(self) -> str:
        return f"{self.type} {self.text}"

    def like(self, other: "Value | float") -> "Value":
        return other if isinstance(other, Value) else Value.constant(self.code, other, self.dtype)

    def spread(self, wide: bool = True) -> "Value":
        """The same in every lane."""
        if self.wide or not wide:
            return self
        if self.known is not None:
            return Value(self.code, f"splat ({self})", self.dtype, True, self.known)
        vector, mask = self.code.type(self.dtype, True), f"<{self.code.lanes} x i32>"
        first = self.code.emit(f"insertelement {vector} poison, {self}, i32 0", self.dtype, True)
        text = f"shufflevector {first}, {vector} poison, {mask} zeroinitializer"
        return self.code.emit(text, self.dtype, True)

    def lane(self, index: int) -> "Value":
        return self.code.emit(f"extractelement {self}, i32 {index}", self.dtype, False)

    def instruction(self, opcode: str, other: "Value | float", dtype: np.dtype) -> "Value":
        other = self.like(other)
        wide = self.wide or other.wide
        text = f"{opcode} {self.spread(wide)}, {other.spread(wide).text}"
        return self.code.emit(text, dtype, wide)

    def _apply(self, name: str, opcode: str, other: "Value | float", dtype: np.dtype) -> "Value":
        # Folding constants here is what lets an index that is known pick its entry at no cost.
        other = self.like(other)
        if self.known is not None and other.known is not None:
            with np.errstate(all="ignore"):
                return Value.constant(self.code, _FOLDS[name](self.known, other.known), dtype)
        if name in _IDENTITIES and other.known == _IDENTITIES[name]:
            return self
        if name in ("add", "mul") and self.known == _IDENTITIES[name]:
            return other
        return self.instruction(opcode, other, dtype)

    def _arithmetic(self, name: str, other: "Value | float") -> "Value":
        if self.dtype == BOOL:  # True plus True is True in XLA, and False in LLVM.
            raise Unsupported("it does arithmetic on booleans")
        opcode = f"f{name} contract" if self.dtype.kind == "f" else name
        return self._apply(name, opcode, other, self.dtype)

    def compare(self, relation: str, other: "Value | float") -> "Value":
        if self.dtype.kind == "f":
            opcode = f"fcmp {'u' if relation == 'ne' else 'o'}{relation}"
        else:
            sign = "" if relation in ("eq", "ne") else "s" if self.dtype.kind == "i" else "u"
            opcode = f"icmp {sign}{relation}"
        return self._apply(relation, opcode, other, BOOL)

    def pick(self, yes: "Value", no: "Value | float") -> "Value":
        """`yes` where this is true."""
        no = yes.like(no)
        if self.known is not None or yes is no:
            return yes if self.known else no
        wide = self.wide or yes.wide or no.wide
        text = f"select {self}, {yes.spread(wide)}, {no.spread(wide)}"
        return self.code.emit(text, yes.dtype, wide)

    def reinterpret(self, opcode: str, dtype: np.dtype) -> "Value":
        text = f"{opcode} {self} to {self.code.type(dtype, self.wide)}"
        return self.code.emit(text, dtype, self.wide)

    def cast(self, dtype: np.dtype) -> "Value":
        source, target = self.dtype, dtype
        if source == target:
            return self
        if target == BOOL:
            return self.compare("ne", 0)
        if source.kind == "f" and target.kind != "f":
            return self.code.intrinsic(
                f"fpto{'s' if target.kind == 'i' else 'u'}i.sat", self, dtype
            )
        if self.known is not None:
            with np.errstate(all="ignore"):
                return Value.constant(self.code, self.known.astype(dtype), dtype)
        longer, signed = source == BOOL or target.itemsize > source.itemsize, source.kind == "i"
        if source.kind == "f":
            return self.reinterpret("fpext" if longer else "fptrunc", dtype)
        if target.kind == "f":
            return self.reinterpret("sitofp" if signed else "uitofp", dtype)
        if TYPES[source] == TYPES[target]:
            return dataclasses.replace(self, dtype=dtype)
        return self.reinterpret(("sext" if signed else "zext") if longer else "trunc", dtype)

    def __add__(self, other: "Value | float") -> "Value":
        return self._arithmetic("add", other)

    def __sub__(self, other: "Value | float") -> "Value":
        return self._arithmetic("sub", other)

    def __mul__(self, other: "Value | float") -> "Value":
        return self._arithmetic("mul", other)

    __radd__, __rmul__ = __add__, __mul__

    def __and__(self, other: "Value | float") -> "Value":
        return self._apply("and", "and", other, self.dtype)

    def __or__(self, other: "Value | float") -> "Value":
        return self._apply("or", "or", other, self.dtype)

    def __xor__(self, other: "Value | float") -> "Value":
        return self._apply("xor", "xor", other, self.dtype)

    def __lt__(self, other: "Value | float") -> "Value":
        return self.compare("lt", other)

    def __gt__(self, other: "Value | float") -> "Value":
        return self.compare("gt", other)
