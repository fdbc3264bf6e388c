"""The two errors and the one warning that users are meant to see."""

import contextlib
import difflib
import warnings
from collections.abc import Iterable, Iterator
from contextvars import ContextVar
from typing import Any


class InputError(ValueError):
    """Bad input. The message names the cause and the way out. Commands exit with status 2."""


class ComputationError(RuntimeError):
    """A computation on valid input failed. Commands exit with status 1."""


class DengueWarning(UserWarning):
    """A result was produced, but something about it needs the user's attention."""


_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)


def warn(message: str) -> None:
    if (messages := _collected.get()) is None:
        warnings.warn(message, DengueWarning, stacklevel=3)
    elif message not in messages:
        messages.append(message)


@contextlib.contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Those of this thread alone, which `warnings.catch_warnings` cannot tell apart."""
    token = _collected.set(messages := list[str]())
    try:
        yield messages
    finally:
        _collected.reset(token)


@contextlib.contextmanager
def recorded_warnings() -> Iterator[list[str]]:
    """Those that any thread shows meanwhile, to be written beside the result. They still show."""
    messages, show = list[str](), warnings.showwarning

    def record(message: Warning | str, *where: Any, **more: Any) -> None:
        if isinstance(message, DengueWarning) and str(message) not in messages:
            messages.append(str(message))
        show(message, *where, **more)

    warnings.showwarning = record
    try:
        yield messages
    finally:
        warnings.showwarning = show


def listed(names: Iterable[str], most: int = 100) -> str:
    """With commas, and cut short where strata make them many."""
    names = list(names)
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if names[most:] else "")


def unknown_name(kind: str, name: object, choices: Iterable[str]) -> InputError:
    """The error for a name that is not among `choices`, with the nearest one suggested."""
    choices = list(choices)
    by_lower_case = {choice.lower(): choice for choice in choices}
    nearest = difflib.get_close_matches(str(name).lower(), by_lower_case, n=1)
    hint = f" Did you mean {by_lower_case[nearest[0]]!r}?" if nearest else ""
    return InputError(f"Unknown {kind} {name!r}.{hint} Choose from: {listed(choices)}.")
