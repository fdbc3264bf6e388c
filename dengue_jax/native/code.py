"""The text of one LLVM function as it is written: instructions, loops, branches and buffers."""

import contextlib
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from dengue_jax.native.values import BOOL, INDEX, TYPES, Unsupported, Value

# LLVM's time grows faster than the code does.
MOST_INSTRUCTIONS = 120_000
_GUESSED_TRIPS = 4
# LLVM would take a loop to be long, and clear the registers for it at each entry.
_EVEN_ODDS = ', !prof !{!"branch_weights", i32 1, i32 1}'

Values = list[Value]


class Code:
    def __init__(self, lanes: int) -> None:
        self.lanes = lanes
        self.lines = ["entry:"]
        self.globals: dict[str, str] = {}
        self.buffers: dict[str, int] = {}  # The bytes of each that the kernel writes.
        self.work = 0  # About how many instructions one call executes.
        self.longest_loop = 0  # In instructions, of those that hold no other.
        self._trips, self._block, self._last_loop = 1, "entry", 0
        self._computed: dict[str, Values] = {}

    def type(self, dtype: np.dtype, wide: bool) -> str:
        return f"<{self.lanes} x {TYPES[dtype]}>" if wide else TYPES[dtype]

    def index(self, number: Value | int) -> Value:
        return number if isinstance(number, Value) else Value.constant(self, number, INDEX)

    def emit(self, text: str, dtype: np.dtype, wide: bool) -> Value:
        """The result of an instruction that depends on its operands alone."""
        return self.once(text, lambda: [Value(self, self.assign(text), dtype, wide)])[0]

    def assign(self, text: str) -> str:
        name = f"%v{len(self.lines)}"
        self.write(f"{name} = {text}")
        return name

    def write(self, line: str) -> None:
        if len(self.lines) > MOST_INSTRUCTIONS:
            raise Unsupported(f"it is too large, at over {MOST_INSTRUCTIONS:,} instructions")
        self.lines.append(line)
        self.work += self._trips

    def call(self, name: str, arguments: Sequence[Value], dtype: np.dtype, wide: bool) -> Value:
        """Of a function with no side effects."""
        returned, types = self.type(dtype, wide), ", ".join(x.type for x in arguments)
        declaration = f"declare {returned} @{name}({types}) memory(none) nounwind willreturn"
        self.globals.setdefault(name, declaration)
        return self.emit(f"call {returned} @{name}({', '.join(map(str, arguments))})", dtype, wide)

    def intrinsic(self, name: str, x: Value, dtype: np.dtype | None = None) -> Value:
        def suffix(of: np.dtype) -> str:
            scalar = f"f{8 * of.itemsize}" if of.kind == "f" else TYPES[of]
            return f"v{self.lanes}{scalar}" if x.wide else scalar

        types = [x.dtype] if dtype is None else [dtype, x.dtype]
        return self.call(".".join(["llvm", name, *map(suffix, types)]), [x], types[0], x.wide)

    def any_lane(self, test: Value) -> Value:
        name = f"llvm.vector.reduce.or.v{self.lanes}i1"
        return self.call(name, [test], BOOL, False) if test.wide else test

    def once(self, key: str, compute: Callable[[], Values]) -> Values:
        """For values that depend on `key` alone."""
        if key not in self._computed:
            self._computed[key] = compute()
        return self._computed[key]

    def loop(
        self,
        initial: Values,
        proceed: Callable[[Values], Value],
        advance: Callable[[Values], Values],
        trips: int | None = None,
    ) -> Values:
        """The values once `proceed` is false. A lane that is done waits for the others."""
        wide = [value.wide for value in initial]
        while True:
            before = len(self.lines), self.work, self._block, dict(self.buffers)
            with self._scope(trips or _GUESSED_TRIPS):
                final, following = self._loop_as(wide, initial, proceed, advance, trips is None)
            if [value.wide for value in following] == wide:
                return final
            # Some values turned out to differ between lanes, so the loop is written again.
            wide = [value.wide for value in following]
            length, self.work, self._block, self.buffers = before
            del self.lines[length:]

    def repeat(
        self, count: int, initial: Values, advance: Callable[[Value, Values], Values]
    ) -> Values:
        def counted(values: Values) -> Values:
            return [values[0] + 1, *advance(values[0], values[1:])]

        return self.loop([self.index(0), *initial], lambda v: v[0] < count, counted, count)[1:]

    def _loop_as(
        self,
        wide: Sequence[bool],
        initial: Values,
        proceed: Callable[[Values], Value],
        advance: Callable[[Values], Values],
        may_be_short: bool,
    ) -> tuple[Values, Values]:
        initial = list(map(Value.spread, initial, wide))
        entry, label = self._block, f"loop{len(self.lines)}"
        self._leave(f"br label %{label}", label)
        first = self._last_loop = len(self.lines)
        current = [Value(self, self.assign("phi"), x.dtype, x.wide) for x in initial]
        active = proceed(current)
        going = self.any_lane(active)
        odds = _EVEN_ODDS if may_be_short else ""
        self._leave(f"br {going}, label %{label}.body, label %{label}.end{odds}", f"{label}.body")
        following = advance(current)
        if active.wide:
            following = list(map(active.pick, following, current))
        following = list(map(Value.spread, following, wide))
        for line, (now, a, b) in enumerate(zip(current, initial, following, strict=True), first):
            sources = f"[{a.text}, %{entry}], [{b.text}, %{self._block}]"
            self.lines[line] = f"{now.text} = phi {now.type} {sources}"
        if self._last_loop == first:
            self.longest_loop = max(self.longest_loop, len(self.lines) - first)
        self._leave(f"br label %{label}", f"{label}.end")
        return current, following

    def branch(self, test: Value, yes: Callable[[], Values], no: Callable[[], Values]) -> Values:
        """Where lanes may disagree, both sides are computed."""
        if test.known is not None:
            return yes() if test.known else no()
        if test.wide:
            return list(map(test.pick, yes(), no()))
        label = f"if{len(self.lines)}"
        self.write(f"br {test}, label %{label}.yes, label %{label}.no")
        sides = {}
        for name, side in ((f"{label}.yes", yes), (f"{label}.no", no)):
            self._enter(name)
            with self._scope():
                sides[f"{name}.end"] = side()
            self.write(f"br label %{name}.end")
        # Only now is it known which results must be wide.
        wide = [a.wide or b.wide for a, b in zip(*sides.values(), strict=True)]
        for name, values in sides.items():
            self._enter(name)
            with self._scope():
                values[:] = map(Value.spread, values, wide)
            self.write(f"br label %{label}.end")
        self._enter(f"{label}.end")
        phi = f"phi {{}} [{{}}, %{label}.yes.end], [{{}}, %{label}.no.end]".format
        return [
            Value(self, self.assign(phi(a.type, a.text, b.text)), a.dtype, a.wide)
            for a, b in zip(*sides.values(), strict=True)
        ]

    def _enter(self, label: str) -> None:
        self.write(f"{label}:")
        self._block = label

    def _leave(self, jump: str, next_label: str) -> None:
        self.write(jump)
        self._enter(next_label)

    @contextlib.contextmanager
    def _scope(self, trips: int = 1) -> Iterator[None]:
        """What is computed inside cannot be reused after it."""
        outside = self._computed, self._trips
        self._computed, self._trips = dict(self._computed), self._trips * trips
        yield
        self._computed, self._trips = outside
