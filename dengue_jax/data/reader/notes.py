"""The record of what was assumed and of the rows removed, and the wording that messages share."""

import shlex
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from dengue_jax.data.arrays import Rows
from dengue_jax.data.series import Fate
from dengue_jax.errors import warn


class Removal(NamedTuple):
    fate: Fate
    reason: str
    rows: Rows


@dataclass
class Notes:
    lines: list[str] = field(default_factory=list)
    subject: str = ""
    silent: bool = False  # Only warnings are recorded.
    muted: bool = False  # Not even they are shown, since this is a trial.
    removals: list[Removal] = field(default_factory=list)

    def add(self, line: str) -> None:
        if line not in self.lines and not self.silent:
            self.lines.append(line)

    def warnings_only(self) -> "Notes":
        return Notes(self.lines, self.subject, silent=True)

    def warn(self, line: str) -> None:
        """Record an assumption that is doubtful enough to show even when nobody asks."""
        if line not in self.lines and not self.muted:
            self.lines.append(line)
            warn(f"{self.subject}: {line}" if self.subject else line)

    def filter_out(self, rows: Rows, reason: str) -> None:
        """Record rows that the user did not ask for."""
        self.removals.append(Removal("filtered", reason, rows))

    def leave_out(self, rows: Rows, reason: str, message: str = "", doubtful: bool = False) -> None:
        """Record rows that the reader cannot use, and tell the user."""
        if rows.size:
            self.removals.append(Removal("left out", reason, rows))
            message = message or f"Left out {counted(len(rows), 'row')} with {reason}."
            (self.warn if doubtful else self.add)(message)


def quoted(text: object) -> str:
    """A cell as messages show it: short, and with control characters escaped."""
    text = str(text)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listing(items: Iterable[object], most: int = 12) -> str:
    items = list(items)
    rest = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(map(quoted, items[:most])) + rest


def flag(name: str, value: str) -> str:
    """An option as it can be pasted into a shell."""
    printable = "".join(character for character in value[:120] if character.isprintable())
    return f"--{name} {shlex.quote(printable)}"


def counted(n: int, noun: str) -> str:
    return f"{n:,} {noun}" + ("" if n == 1 else "s")
