"""The checks and benchmarks around the package still work."""

import importlib
import pkgutil
from collections.abc import Mapping, Sequence

import numpy as np
import pytest
import shape_checks
from jaxtyping import Float

import benchmarks

Row = Float[np.ndarray, " n"]


@pytest.mark.parametrize(
    ("rows", "result", "wrong"),
    [
        ({"a": [np.ones(2), np.ones(2)]}, np.ones(2), set()),
        ({"a": [np.ones(2)]}, None, set()),
        ({"a": [np.ones(2)] * 9 + [np.ones(3)]}, None, {"rows"}),
        ({"a": [np.ones(2)], "b": [np.ones(2, int)]}, None, {"rows"}),
        ({"a": [np.ones(2)]}, np.ones(3), {"return"}),
        ({"a": [np.ones(2)]}, "text", {"return"}),
    ],
)
def test_a_shape_that_belies_its_annotation_is_noticed(monkeypatch, rows, result, wrong):
    def function(rows: Mapping[str, Sequence[Row]]) -> Row | None:
        return result

    with monkeypatch.context() as patch:
        patch.setattr(shape_checks, "mismatches", found := {})
        shape_checks.checked(function)(rows)
    assert {where.split(": ")[1] for where in found} == wrong


@pytest.mark.parametrize("name", [x.name for x in pkgutil.iter_modules(benchmarks.__path__)])
def test_each_benchmark_finds_what_it_takes_from_the_package(name):
    try:
        assert importlib.import_module(f"benchmarks.{name}").__doc__
    except ModuleNotFoundError as error:
        if error.name.startswith(("dengue_jax", "benchmarks")):
            raise
        pytest.skip(f"{error.name} is not installed")
