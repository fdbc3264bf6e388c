"""Habits of the package's source, put in terms that mkdocstrings understands."""

import inspect
import re

import griffe


class Habits(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        if obj.docstring:
            # Arguments may share a line: "chains, draws: ...". A space there would start a type.
            text = re.sub(
                r"^ {4}\w+(, \w+)+:",
                lambda names: names[0].replace(", ", ",\N{NO-BREAK SPACE}"),
                obj.docstring.value,
                flags=re.M,
            )
            obj.docstring.value = re.sub(r"(?<![`/])docs/([\w-]+\.md)", r"[\g<0>](../\1)", text)

    def on_function_instance(self, *, func: griffe.Function, **_: object) -> None:
        """A default is shown by its value, since readers cannot see the constant that holds it."""
        named = (griffe.ExprName, griffe.ExprAttribute)
        for parameter in (each for each in func.parameters if isinstance(each.default, named)):
            function = griffe.dynamic_import(func.path)
            value = inspect.signature(function).parameters[parameter.name].default
            if isinstance(value, str | int | float | tuple):
                parameter.default = repr(value)
