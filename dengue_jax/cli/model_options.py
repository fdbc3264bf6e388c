"""The options of every command that takes a model."""

import re
import tomllib
from collections.abc import Iterable
from typing import TYPE_CHECKING, Annotated

import typer

from dengue_jax.errors import InputError
from dengue_jax.records import Record

if TYPE_CHECKING:
    from dengue_jax.model.definition import Model

_COMMA = r",(?![^\[]*\])"  # Not that of I[north,child].
_MODEL_HELP = "A built-in model (see `dengue-jax models`) or file.py:Class."

ModelArgument = Annotated[str, typer.Argument(metavar="MODEL", help=_MODEL_HELP)]
ModelOption = Annotated[str, typer.Option("--model", metavar="MODEL", help=_MODEL_HELP)]
SetOption = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        metavar="NAME=VALUE",
        help="Set a parameter, or a compartment's start, or one stratum of either. Repeatable. "
        "A schedule is a TOML table: "
        "'u4={kind=\"pulse\", height=0.02, period=14}'.",
    ),
]
SeedOption = Annotated[int, typer.Option("--seed", min=0, max=2**32 - 1, help="Random seed.")]


def split_pair(pair: str) -> tuple[str, str, str]:
    """As `partition("=")`, but for a name such as I[age=5]."""
    match = re.fullmatch(r"([^=\[]*\[[^\]]*\]\s*)(=?)(.*)", pair, re.S)
    return (
        (match[1], match[2], match[3])
        if match and (match[2] or not match[3])
        else pair.partition("=")
    )


def parse_pairs(pairs: Iterable[str] | None, flag: str) -> dict[str, str]:
    texts = {}
    for pair in pairs or ():
        name, equals, text = (part.strip() for part in split_pair(pair))
        if not equals:
            raise InputError(f"{flag} takes NAME=VALUE, not {pair!r}.")
        texts[name] = text
    return texts


def parse_settings(pairs: Iterable[str] | None, flag: str = "--set") -> Record:
    settings = {}
    for name, text in parse_pairs(pairs, flag).items():
        try:
            settings[name] = tomllib.loads(f"v = {text}")["v"] if text[:1] in "{[" else float(text)
        except ValueError:
            raise InputError(
                f"{flag} {name}: {text!r} is neither a number, such as 0.25, nor a TOML table."
            ) from None
    return settings


def model_arguments(name: str, pairs: Iterable[str] | None) -> tuple["Model", Record, Record]:
    """`--model` and `--set` as the `model`, `fixed` and `y0` of functions that take a series."""
    from dengue_jax.model.cells import is_start
    from dengue_jax.models.registry import find_model, values_from_data

    model = find_model(name)
    fixed = values_from_data(parse_settings(pairs), model)
    y0 = {each: fixed.pop(each) for each in list(fixed) if is_start(model, each)}
    return model, fixed, y0


def parse_range(text: str, flag: str) -> tuple[float, float]:
    low, _, high = text.partition(":")
    try:
        return float(low), float(high)
    except ValueError:
        raise InputError(
            f"{flag} takes a range as LOW:HIGH, such as 0:0.5, not {text!r}."
        ) from None


def parse_names(values: Iterable[str] | None) -> list[str] | None:
    """Names given by repeating a flag, or with commas, or both."""
    names = [
        name.strip() for value in values or () for name in re.split(_COMMA, value) if name.strip()
    ]
    return names or None
