"""The small table by which a result shows itself in a notebook."""

import html
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import TypeAlias

from dengue_jax.errors import listed

# Three numbers are a value and the ends of its interval.
Cell: TypeAlias = str | float | tuple[float, float, float] | None
Row: TypeAlias = Mapping[str, Cell]

MOST_ROWS = 12
_OPEN_DOUBTS, _MOST_DOUBTS, _MOST_PLACES = 5, 20, 5
_LONGEST_NAME, _LONGEST_SENTENCE = 60, 500
_ABSENT = "–"
# No colour of text or ground is set, so that dark themes work too.
_DOUBT = "margin:.3em 0;padding-left:.6em;border-left:3px solid #D55E00"


def html_table(
    title: str, about: str, rows: Sequence[Row], doubts: Sequence[str], unread: int = 0
) -> str:
    """The first rows, under a heading and above the doubts. Every argument is plain text.

    `unread` counts further rows, which were too costly to make.
    """
    shown, more = rows[:MOST_ROWS], len(rows[MOST_ROWS:]) + unread
    names = dict.fromkeys(name for row in shown for name in row)
    columns = [n for n in names if any(_text(row.get(n, "")) not in ("", _ABSENT) for row in shown)]
    words = {n for n in columns if any(isinstance(row.get(n), str | bool) for row in shown)}

    def line(tag: str, cells: Iterable[Cell]) -> str:
        return "".join(
            f'<{tag} style="text-align:{"left" if name in words else "right"};padding:.2em .6em">'
            f"{_escaped(_text(cell), _LONGEST_NAME)}</{tag}>"
            for name, cell in zip(columns, cells, strict=True)
        )

    body = "".join(f"<tr>{line('td', (row.get(n, '') for n in columns))}</tr>" for row in shown)
    return (
        # Without these classes, Jupyter would set text between dollar signs as mathematics.
        '<div class="tex2jax_ignore mathjax_ignore" style="max-width:60em">'
        f"<p><strong>{_escaped(title)}</strong><br>{_escaped(about)}</p>"
        f'<table class="dataframe"><thead><tr>{line("th", columns)}</tr></thead>'
        f"<tbody>{body}</tbody></table>"
        f"{f'<p>… and {more:,} more</p>' if more else ''}{_doubts(doubts)}</div>"
    )


def of_places(what: str, reasons: Mapping[str, str]) -> list[str]:
    """One doubt, however many places have it, with the first one's reason."""
    if not reasons:
        return []
    name, reason = next(iter(reasons.items()))
    first = f"{name}: " if len(reasons) > 1 else ""
    return [f"{what} ({len(reasons):,}): {listed(reasons, _MOST_PLACES)}. {first}{reason}"]


def _doubts(doubts: Sequence[str]) -> str:
    lines = [f'<p style="{_DOUBT}">{_escaped(doubt)}</p>' for doubt in doubts[:_MOST_DOUBTS]]
    shown, folded = "".join(lines[:_OPEN_DOUBTS]), "".join(lines[_OPEN_DOUBTS:])
    if not folded:
        return shown
    more = f"{len(doubts) - _OPEN_DOUBTS:,} more in summary()"
    return f"{shown}<details><summary>{more}</summary>{folded}</details>"


def _text(cell: Cell) -> str:
    if isinstance(cell, str):
        return cell
    if isinstance(cell, tuple):
        value, low, high = map(_text, cell)
        return value if value == low == high else f"{value} ({low} to {high})"
    if isinstance(cell, bool):
        return "yes" if cell else "NO"
    if cell is None or math.isnan(cell):
        return _ABSENT
    return f"{cell:,.0f}" if 100 <= abs(cell) < 1e15 else f"{cell:.3g}"


def _escaped(text: str, longest: int = _LONGEST_SENTENCE) -> str:
    return html.escape(text if len(text) <= longest else text[: longest - 1] + "…")
