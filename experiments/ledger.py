"""The record of one experiment: what the paper says, what we find, and the verdict."""

import csv
from collections.abc import Iterator
from contextlib import contextmanager
from decimal import Decimal
from pathlib import Path
from typing import Any

from matplotlib import pyplot

_OKABE_ITO = ["#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9", "#222222"]
_STYLE = {
    "axes.prop_cycle": pyplot.cycler(color=_OKABE_ITO),
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.limits": (-6, 8),
}


def verdict(printed: str, ours: float) -> str:
    """Ours agrees if, rounded or cut short, it gives the printed digits. Within 1% is close."""
    paper = float(printed)
    exact = printed in ("0", "1", "-1")
    unit = 1e-9 if exact else 10.0 ** int(Decimal(printed).as_tuple().exponent)
    excess = (ours - paper) * (-1 if paper < 0 else 1)
    if -0.5 * unit * (1 + 1e-9) <= excess < unit:
        return "agrees"
    return "close" if abs(excess) <= 0.01 * abs(paper) else "differs"


class Ledger:
    """Prints each row as it comes, and keeps rows and figures in out/experiments/NAME."""

    def __init__(self, name: str) -> None:
        self.folder = Path("out", "experiments", name)
        self.folder.mkdir(parents=True, exist_ok=True)
        self.rows: list[tuple[str, ...]] = []
        print(f"\n{name} (written to {self.folder})")
        self._add("quantity", "paper", "ours", "verdict")

    def number(self, what: str, printed: str | float, ours: Any) -> None:
        """A value as the paper prints it, or as a float that its formula gives."""
        text = printed if isinstance(printed, str) else f"{printed:.5e}"
        shown = printed if isinstance(printed, str) else f"{printed:.6g}"
        self._add(what, shown, f"{float(ours):.7g}", verdict(text, float(ours)))

    def claim(self, what: str, paper: str, ours: str, holds: Any) -> None:
        self._add(what, paper, ours, "agrees" if holds else "differs")

    def finding(self, what: str, ours: Any, paper: str = "") -> None:
        """A result with no verdict: the paper has none, or fitted its own to other data."""
        shown = ours if isinstance(ours, str) else f"{float(ours):.6g}"
        self._add(what, paper, shown, "other data" if paper else "")

    @contextmanager
    def figure(self, name: str, rows: int = 1, columns: int = 1, **options: Any) -> Iterator[Any]:
        """The axes of a figure, which is saved when the block ends."""
        size = (6.5 if columns == 1 else 4.8 * columns, 4.2 if rows == 1 else 3.4 * rows)
        with pyplot.style.context(_STYLE):
            figure, axes = pyplot.subplots(
                rows, columns, figsize=size, layout="constrained", **options
            )
            yield axes
            figure.savefig(self.folder / f"{name}.png", dpi=100)
        pyplot.close(figure)

    def _add(self, *row: str) -> None:
        print("{:<58}  {:<22}  {:<28}  {}".format(*row).rstrip(), flush=True)
        self.rows.append(row)
        with (self.folder / "results.csv").open("w", newline="", encoding="utf-8") as file:
            csv.writer(file).writerows(self.rows)


def legend(ax: Any, columns: int = 3) -> None:
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=columns, frameon=False, fontsize=9)


def listed(values: Any, digits: int = 3) -> str:
    return ", ".join(f"{float(value):.{digits}g}" for value in values) or "none"
