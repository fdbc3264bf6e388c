"""Two habits of the package's docstrings, put in terms that mkdocstrings understands."""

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
