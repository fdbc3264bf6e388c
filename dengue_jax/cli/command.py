"""Turns a plain function into a command, with shared option groups and uniform errors."""

import dataclasses
import functools
import inspect
import sys
import warnings
from collections.abc import Callable
from typing import Any

import typer

from dengue_jax.cli.devices import Device, DeviceOption, select_device
from dengue_jax.errors import ComputationError, DengueWarning, InputError

_KEYWORD = inspect.Parameter.KEYWORD_ONLY


def as_command(function: Callable[..., None], on_device: bool) -> Callable[..., None]:
    """Wrap `function` for Typer. An argument typed as a dataclass becomes one option a field."""
    groups: dict[str, Any] = {}
    parameters: list[inspect.Parameter] = []
    for parameter in inspect.signature(function).parameters.values():
        if dataclasses.is_dataclass(parameter.annotation):
            groups[parameter.name] = parameter.annotation
            parameters += inspect.signature(groups[parameter.name]).parameters.values()
        else:
            parameters.append(parameter)
    if on_device:
        device = inspect.Parameter("device", _KEYWORD, default=Device.cpu, annotation=DeviceOption)
        parameters.append(device)

    @functools.wraps(function)
    def command(**given: Any) -> None:
        built = {
            name: group(
                **{field.name: given.pop(field.name) for field in dataclasses.fields(group)}
            )
            for name, group in groups.items()
        }
        with warnings.catch_warnings():
            warnings.simplefilter("default", DengueWarning)
            warnings.showwarning = _show_warning
            try:
                if on_device:
                    select_device(given.pop("device"), clustered=bool(given.get("coordinator")))
                function(**built, **given)
            except (InputError, ComputationError) as error:
                print(f"Error: {error}", file=sys.stderr)
                raise typer.Exit(2 if isinstance(error, InputError) else 1) from None
            except BrokenPipeError:
                raise
            except OSError as error:
                print(f"Error: {error}. Check the path, and the free space.", file=sys.stderr)
                raise typer.Exit(1) from None

    keywords = [p.replace(kind=_KEYWORD) for p in parameters]
    command.__signature__ = inspect.Signature(keywords)  # type: ignore[attr-defined]
    command.__annotations__ = {p.name: p.annotation for p in keywords}
    return command


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"Warning: {message}", file=sys.stderr)
