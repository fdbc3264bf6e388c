"""The record of what was assumed, and the wording that messages share."""

import shlex
from collections.abc import Iterable
from dataclasses import dataclass, field

from dengue_jax.errors import warn


@dataclass
class Notes:
    lines: list[str] = field(default_factory=list)
    subject: str = ""
    silent: bool = False  # Only warnings are recorded.

    def add(self, line: str) -> None:
        if line not in self.lines and not self.silent:
            self.lines.append(line)

    def warnings_only(self) -> "Notes":
        return Notes(self.lines, self.subject, silent=True)

    def warn(self, line: str) -> None:
        """Record an assumption that is doubtful enough to show even when nobody asks."""
        if line not in self.lines:
            self.lines.append(line)
            warn(f"{self.subject}: {line}" if self.subject else line)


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
