"""TOML specs. They are data: nothing in one is evaluated."""

import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import NamedTuple

from dengue_jax.errors import InputError, unknown_name
from dengue_jax.records import Record
from dengue_jax.storage.files import PathLike

SPEC_VERSION = 1


class Expected(NamedTuple):
    """The types that a key's value may have, and how an error describes them."""

    types: tuple[type, ...]
    words: str


TEXT = Expected((str,), "text in quotes")
NAMES = Expected((str, list), "a name in quotes, or a list of them")
WHOLE = Expected((int,), "a whole number")
NUMBER = Expected((int, float), "a number")
FLAG = Expected((bool,), "true or false")
TABLE = Expected((dict,), "a table of keys and values")


def read_spec(path: PathLike) -> Record:
    """The spec's tables. One without `format_version` is of version 1, now and later."""
    try:
        spec = tomllib.loads(Path(path).read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise InputError(
            f"Cannot read the spec {path}: {error.strerror}. Check the path."
        ) from None
    except UnicodeDecodeError:
        raise InputError(f"{path} is not UTF-8 text. Save the spec as UTF-8.") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}.") from None
    version = spec.pop("format_version", 1)
    if version != SPEC_VERSION:
        raise InputError(
            f"{path} has format_version {version!r}, and this release reads {SPEC_VERSION}. "
            "Upgrade dengue-jax, or correct the number."
        )
    return spec


def check_keys(
    table: object, place: str, allowed: Iterable[str], required: Iterable[str] = ()
) -> None:
    """Refuse a table with a misspelt or absent key, naming the `place` where it is."""
    if not isinstance(table, Mapping):
        raise InputError(f"Expected a table of keys and values for {place}, not {table!r}.")
    allowed = list(allowed)
    for key in table:
        if key not in allowed:
            raise unknown_name(f"key in {place}:", key, allowed)
    for key in required:
        if key not in table:
            raise InputError(f"The key {key!r} is missing from {place}. Add it.")


def check_values(
    table: Record, place: str, expected: Mapping[str, Expected], required: Iterable[str] = ()
) -> None:
    """As `check_keys`, and refuse a value of the wrong type too."""
    check_keys(table, place, expected, required)
    for key, value in table.items():
        types, words = expected[key]
        parts = value if expected[key] is NAMES and isinstance(value, list) else ()
        if type(value) not in types or not all(isinstance(part, str) for part in parts):
            raise InputError(f"`{key}` in {place} must be {words}, not {value!r}.")
