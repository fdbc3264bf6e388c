"""Checks the package's jaxtyping annotations on every call of its functions and methods.

jaxtyping's own hook checks every type, and raises. This one leaves other types to mypy, so that
bad input still meets the package's own errors. It lists what it finds, since code that survives a
failed task would swallow an exception.
"""

import ast
import functools
import inspect
import sys
import types
import typing
from collections.abc import Collection, Mapping
from importlib.machinery import PathFinder, SourceFileLoader

import jax
import numpy as np
from jaxtyping import AbstractArray, jaxtyped

mismatches = {}


def _has_shape(hint):
    if isinstance(hint, type) and not typing.get_args(hint):
        return issubclass(hint, AbstractArray) or _has_shape(getattr(hint, "leaftype", None))
    return any(map(_has_shape, typing.get_args(hint)))


def _fits(value, hint):
    kind, parts = typing.get_origin(hint), typing.get_args(hint)
    if not _has_shape(hint):
        return True
    if kind in (typing.Union, types.UnionType):
        return any(_fits(value, x) if _has_shape(x) else _is_instance(value, x) for x in parts)
    if kind is None:
        # NumPy's arithmetic turns an array of no axes into a scalar.
        return isinstance(np.asarray(value) if isinstance(value, np.generic) else value, hint)
    if not isinstance(value, kind):
        return False
    if kind is tuple and parts[-1] is not Ellipsis:
        return len(value) == len(parts) and all(map(_fits, value, parts))
    if issubclass(kind, Mapping):
        return all(_fits(item, parts[1]) for item in value.values())
    # An iterator or a function cannot be looked into.
    return not issubclass(kind, Collection) or all(_fits(item, parts[0]) for item in value)


def _is_instance(value, hint):
    try:
        return isinstance(value, {float: int | float}.get(hint, typing.get_origin(hint) or hint))
    except TypeError:  # A protocol or a quoted name, which is left to mypy.
        return True


def _described(leaf):
    shape = f" {leaf.dtype}{list(np.shape(leaf))}" if hasattr(leaf, "dtype") else ""
    return type(leaf).__name__ + shape


def checked(function):
    hints = {name: hint for name, hint in function.__annotations__.items() if _has_shape(hint)}
    if not hints:
        return function
    signature = inspect.signature(function)
    for name, parameter in signature.parameters.items():
        if name in hints and parameter.kind == parameter.VAR_POSITIONAL:
            hints[name] = tuple[hints[name], ...]
        elif name in hints and parameter.kind == parameter.VAR_KEYWORD:
            hints[name] = dict[str, hints[name]]

    def check(name, value):
        if name in hints and not _fits(value, hints[name]):
            where = f"{function.__module__}.{function.__qualname__}: {name}"
            mismatches[where] = str(jax.tree.map(_described, value))[:200]

    @functools.wraps(function)
    def checking(*args, **keywords):
        with jaxtyped("context"):
            for name, value in signature.bind(*args, **keywords).arguments.items():
                check(name, value)
            result = function(*args, **keywords)
            check("return", result)
            return result

    return checking


class _Loader(SourceFileLoader):
    def get_code(self, name):
        tree = ast.parse(self.get_source(name))
        classes = [node for node in tree.body if isinstance(node, ast.ClassDef)]
        for scope in (tree, *classes):
            for node in scope.body:
                if isinstance(node, ast.FunctionDef):
                    # Innermost, so that it sees one run's shapes under `vmap`.
                    decorator = ast.copy_location(ast.Name("__checked__", ast.Load()), node)
                    node.decorator_list.append(decorator)
        return compile(tree, self.path, "exec", dont_inherit=True)

    def exec_module(self, module):
        module.__checked__ = checked
        super().exec_module(module)


class _Finder(PathFinder):
    @classmethod
    def find_spec(cls, name, path=None, target=None):
        spec = super().find_spec(name, path, target) if name.startswith("dengue_jax.") else None
        if spec:
            spec.loader = _Loader(name, spec.origin)
        return spec


sys.meta_path.insert(0, _Finder)
