"""Noticing that something a model's code reads has been edited since it was compiled.

JAX keeps compiled code for each class, with the globals, closures and class attributes of its
methods built in. In a notebook those change, so they are compared at each use.
"""

import contextlib
import dis
import functools
import sys
import sysconfig
import types
import weakref
from collections.abc import Callable, Hashable, Iterator, Mapping
from pathlib import Path
from typing import TypeVar

import jax
import numpy as np

_Result = TypeVar("_Result")
_Snapshot = dict[Hashable, Hashable]

_LIBRARIES = (
    *{sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")},
    str(Path(np.__file__).parents[1]),
)
_OURS = str(Path(__file__).parents[1] / "_")[:-1]
_MOST_DEPTH = 8
# Where methods, properties and partial functions keep what they call.
_WRAPPED = ("__func__", "__self__", "fget", "func", "args", "keywords", "method")
_clearers: list[Callable[[], None]] = []
_seen: weakref.WeakKeyDictionary[type, _Snapshot] = weakref.WeakKeyDictionary()
# What the model's own code changes as it runs, such as a count of calls, is no edit.
_restless: weakref.WeakKeyDictionary[type, set[Hashable]] = weakref.WeakKeyDictionary()


def until_edited(function: Callable[..., _Result]) -> Callable[..., _Result]:
    """A cache for what is learnt by tracing a model."""
    cached = functools.lru_cache(maxsize=256)(function)
    _clearers.append(cached.cache_clear)
    return cached


def notice_edits(kind: type) -> None:
    """If anything that `kind` reads has changed, forget all that was compiled."""
    if _is_ours(kind):
        return
    now = _snapshot(kind)
    before, _seen[kind] = _seen.get(kind, now), now
    if now != before and _changed(before, now) - _restless.get(kind, set()):
        jax.clear_caches()
        for clear in _clearers:
            clear()


@contextlib.contextmanager
def running(kind: type) -> Iterator[None]:
    yield
    if kind in _seen:
        _restless.setdefault(kind, set()).update(_changed(_seen[kind], _snapshot(kind)))


def _changed(before: _Snapshot, now: _Snapshot) -> set[Hashable]:
    return {key for key in {*before, *now} if before.get(key) != now.get(key)}


def _snapshot(kind: type) -> _Snapshot:
    reader = _Reader()
    reader.content(kind, frozenset())
    return reader.found


class _Reader:
    """Follows what a user's code reads. `names` are the attributes that the code mentions."""

    def __init__(self) -> None:
        self.found: _Snapshot = {}
        self._visited: dict[int, object] = {}

    def content(self, value: object, names: frozenset[str], depth: int = 0) -> Hashable:
        if value is None or isinstance(value, str | int | float):
            return value if value == value else "nan"
        if depth > _MOST_DEPTH or isinstance(value, jax.core.Tracer):
            return None
        if isinstance(value, tuple | list | set | frozenset | Mapping):
            items = value.items() if isinstance(value, Mapping) else value
            return tuple([self.content(item, names, depth + 1) for item in items])
        if isinstance(value, types.ModuleType):
            if _is_users(value):
                own = {name: vars(value).get(name) for name in names}
                return self.content(sorted(own.items()), names, depth + _MOST_DEPTH // 2)
            return None
        if hasattr(value, "__array__") and not isinstance(value, type):
            array = np.asarray(value)
            return hash(str(array.tolist()) if array.dtype == object else array.tobytes())
        is_new = id(value) not in self._visited
        self._visited[id(value)] = value
        if isinstance(value, types.FunctionType | type):
            if is_new:
                self._read_class(value) if isinstance(value, type) else self._read_function(value)
            return id(value)
        return self._attributes(value, names, depth) if is_new else None

    def _attributes(self, value: object, names: frozenset[str], depth: int) -> Hashable:
        own = getattr(value, "__dict__", {})
        module = sys.modules.get(type(value).__module__)
        if not (isinstance(value, types.SimpleNamespace) or _is_users(module)):
            own = {name: own[name] for name in sorted((names | {"__wrapped__"}) & own.keys())}
        wrapped = (getattr(value, name) for name in _WRAPPED if hasattr(type(value), name))
        parts = [type(value), *own.values(), *wrapped]
        return self.content(parts, names, depth + 1)

    def _note(self, owner: int, values: Mapping[str, object], names: frozenset[str]) -> None:
        for name, value in values.items():
            with contextlib.suppress(Exception):  # It may be anything, and need not bear reading.
                self.found[owner, name] = self.content(value, names)

    def _read_class(self, kind: type) -> None:
        for base in kind.__mro__:
            # A model that was made by calling `type` claims a library's module.
            is_model = hasattr(base, "compartments") and not _is_ours(base)
            if is_model or _is_users(sys.modules.get(base.__module__)):
                own = {n: x for n, x in vars(base).items() if n[:2] != "__" or n == "__call__"}
                codes = (x.__code__ for x in own.values() if hasattr(x, "__code__"))
                self._note(id(base), own, frozenset().union(*(_names_in(c)[0] for c in codes)))

    def _read_function(self, function: types.FunctionType) -> None:
        code = function.__code__
        if code.co_filename.startswith(_LIBRARIES) and not code.co_filename.startswith(_OURS):
            self._note(id(function), {"": getattr(function, "__wrapped__", None)}, frozenset())
            return
        names, outer = _names_in(code)
        read: dict[str, object] = {"": (function.__defaults__, function.__kwdefaults__)}
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            with contextlib.suppress(ValueError):  # Its name may have no value yet.
                read[name] = cell.cell_contents
        if not code.co_filename.startswith(_OURS):
            read |= {name: function.__globals__.get(name) for name in outer}
        self._note(id(function), read, names)


def _is_ours(kind: type) -> bool:
    return kind.__module__.startswith("dengue_jax.")


def _is_users(module: types.ModuleType | None) -> bool:
    if module is None or module.__name__ in sys.builtin_module_names:
        return module is None
    return not (getattr(module, "__file__", None) or "").startswith((*_LIBRARIES, _OURS))


@functools.lru_cache(maxsize=1024)
def _names_in(code: types.CodeType) -> tuple[frozenset[str], frozenset[str]]:
    """All the names that it mentions, and those that are globals."""
    names = frozenset(code.co_names)
    outer = frozenset(x.argval for x in dis.get_instructions(code) if x.opname == "LOAD_GLOBAL")
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            names, outer = names | _names_in(inner)[0], outer | _names_in(inner)[1]
    return names, outer
