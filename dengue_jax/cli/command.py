"""Turns a plain function into a command, with shared option groups and uniform errors."""

import contextlib
import dataclasses
import functools
import inspect
import re
import sys
import warnings
from collections import Counter
from collections.abc import Callable
from typing import Any, NoReturn

import typer
from typer.core import TyperCommand

from dengue_jax.cli.devices import CACHE_FAULT, Device, DeviceOption, discard, select_device
from dengue_jax.errors import ComputationError, DengueWarning, InputError
from dengue_jax.storage.files import NO_ROOM

_KEYWORD = inspect.Parameter.KEYWORD_ONLY


class StrictCommand(TyperCommand):
    """Refuses a second value for an option that takes one. Typer would keep the last."""

    def parse_args(self, ctx: typer.Context, args: list[str]) -> list[str]:  # type: ignore[override]
        values, _, order = self.make_parser(ctx).parse_args(args=list(args))
        for option, times in Counter(order).items():
            flag = option.opts[0]
            if times < 2 or getattr(option, "is_flag", True):
                continue
            if not option.multiple:
                _fail(f"{flag} takes one value, and was given {times} times. Keep one.")
            # --where alone takes several values for one name.
            if "=" in (option.metavar or "") and flag != "--where":
                names = Counter(text.partition("=")[0].strip() for text in values[option.name])
                for name in (name for name, given in names.items() if given > 1):
                    _fail(f"{flag} takes one value for {name!r}, and was given several. Keep one.")
        return super().parse_args(ctx, args)


def as_command(function: Callable[..., None], on_device: bool) -> Callable[..., None]:
    """Wrap `function` for Typer. An argument typed as a dataclass becomes one option a field."""
    groups: dict[str, type] = {}
    parameters: list[inspect.Parameter] = []
    for parameter in inspect.signature(function).parameters.values():
        if isinstance(parameter.annotation, type) and dataclasses.is_dataclass(
            parameter.annotation
        ):
            groups[parameter.name] = parameter.annotation
            parameters += inspect.signature(groups[parameter.name]).parameters.values()
        else:
            parameters.append(parameter)
    if on_device:
        device = inspect.Parameter("device", _KEYWORD, default=Device.cpu, annotation=DeviceOption)
        parameters.append(device)

    @functools.wraps(function)
    def command(**given: Any) -> None:
        clustered = bool(given.get("coordinator"))
        with warnings.catch_warnings():
            warnings.simplefilter("default", DengueWarning)
            warnings.filterwarnings("always", CACHE_FAULT.pattern)
            warnings.showwarning = functools.partial(_show_warning, set())
            try:
                if on_device:
                    select_device(given.pop("device"), clustered)
                built = {
                    name: group(**{x.name: given.pop(x.name) for x in dataclasses.fields(group)})
                    for name, group in groups.items()
                }
                function(**built, **given)
                sys.stdout.flush()  # Here, where a full disk can still be reported.
            except (InputError, ComputationError) as error:
                _fail(str(error), 2 if isinstance(error, InputError) else 1)
            except NotImplementedError as error:
                if not re.search("JVP|[Dd]ifferentiation|[Tt]ranspose rule|gradients", str(error)):
                    raise
                _fail(
                    "This command needs the model's derivatives, and JAX has none for one of its "
                    f"operations ({error}). Write that operation another way.",
                    2,
                )
            except BrokenPipeError:
                raise
            except OSError as error:
                _drop_unwritable_output()
                _fail(_no_room(error) if error.errno in NO_ROOM else f"{error}. Check the path.", 1)
            except MemoryError:
                _fail("This machine has too little memory for the job. Make the job smaller.", 1)

    keywords = [p.replace(kind=_KEYWORD) for p in parameters]
    command.__signature__ = inspect.Signature(keywords)  # type: ignore[attr-defined]
    command.__annotations__ = {p.name: p.annotation for p in keywords}
    return command


def _drop_unwritable_output() -> None:
    """Or Python would try it again as it exits, and print a second error."""
    try:
        sys.stdout.flush()
    except OSError:
        with contextlib.suppress(OSError):
            sys.stdout.close()


def _no_room(error: OSError) -> str:
    return (
        f"There is no room to write {error.filename or 'the output'}: {error.strerror}. Make room, "
        "and run the command again. A sweep or a --by job goes on from where it stopped."
    )


def _fail(message: str, status: int = 2) -> NoReturn:
    print(f"Error: {message}", file=sys.stderr)
    raise typer.Exit(status) from None


def _show_warning(shown: set[str], message: Warning | str, *_: object, **__: object) -> None:
    if fault := CACHE_FAULT.match(str(message)):
        discard(fault["program"])
    elif str(message) not in shown:
        shown.add(str(message))
        print(f"Warning: {message}", file=sys.stderr)
