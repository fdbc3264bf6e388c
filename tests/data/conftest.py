"""Every table written in these tests is synthetic."""

import textwrap
import warnings

import pytest

from dengue_jax import read_cases


@pytest.fixture(autouse=True)
def strict_and_offline(monkeypatch, tmp_path):
    """An unexpected warning fails the test, and the default OpenDengue address is never used."""
    monkeypatch.setenv("DENGUE_JAX_OPENDENGUE", str(tmp_path / "absent.zip"))
    monkeypatch.setenv("DENGUE_JAX_CACHE", str(tmp_path / "cache"))
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        warnings.simplefilter("error", RuntimeWarning)
        yield


@pytest.fixture
def write(tmp_path):
    """Writes a table, given as indented lines or with " | " between its rows."""

    def write_table(text, encoding="utf-8"):
        path = tmp_path / "synthetic.csv"
        text = textwrap.dedent(text).lstrip("\n").replace(" | ", "\n")
        path.write_bytes(text.encode(encoding))
        return path

    return write_table


@pytest.fixture
def read(write):
    return lambda text, **options: read_cases(write(text), **options)


@pytest.fixture
def brief():
    """A series as (frequency, first day, counts with None for missing)."""

    def describe(series):
        counts = [
            c if seen else None for c, seen in zip(series.cases, series.observed, strict=True)
        ]
        return series.frequency, str(series.starts[0]), counts

    return describe
