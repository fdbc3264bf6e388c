"""Figures with a panel for each stream, group or stratum."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dengue_jax.errors import InputError, listed
from dengue_jax.plots import style

# By title, functions that each draw a whole plot on the axes given. They share their axis labels.
Block: TypeAlias = Mapping[str, Callable[[Axes], object]]

MOST_PANELS = 60  # Of a block. More could not be read, and would take minutes to draw.
_WIDTH, _ROW_HEIGHT = 9.0, 2.0  # Inches.


def draw_blocks(blocks: Sequence[Block], ax: Axes | None, choosing: str) -> Axes:
    """One panel on `ax`, or several in a new figure, whose first axes are returned.

    `choosing` names the arguments by which the caller can ask for just one.
    """
    titles = [title for block in blocks for title in block]
    if len(titles) == 1:
        ax = style.axes(ax)
        blocks[0][titles[0]](ax)
        return ax
    if ax is not None:
        raise InputError(
            f"This figure has {len(titles)} panels ({listed(titles, 6)}), and `ax` holds one. "
            f"Choose it with {choosing}, or leave out `ax`."
        )
    from matplotlib import pyplot

    return lay_out(blocks, pyplot.figure(layout="constrained")).axes[0]


def lay_out(blocks: Sequence[Block], figure: Figure) -> Figure:
    """Each block as a grid, one under the other, with one legend for all."""
    counts = [min(len(block), MOST_PANELS) for block in blocks]
    columns = [
        1 if count <= 3 else 2 if count <= 8 else 3 if count <= 18 else 4 for count in counts
    ]
    rows = [math.ceil(count / across) for count, across in zip(counts, columns, strict=True)]
    figure.set_size_inches(_WIDTH, 0.9 + _ROW_HEIGHT * sum(rows))
    # One grid, since the layout engine does not align the rows of nested ones.
    cells = math.lcm(*columns)
    grid, top, legend = figure.add_gridspec(sum(rows), cells), 0, dict[str, Artist]()
    for block, across, down in zip(blocks, columns, rows, strict=True):
        for index, (title, draw) in enumerate(list(block.items())[:MOST_PANELS]):
            (row, column), width = divmod(index, across), cells // across
            place = grid[top + row, column * width : (column + 1) * width]
            draw(ax := style.styled(figure.add_subplot(place)))
            handles, labels = ax.get_legend_handles_labels()
            legend |= {x: each for x, each in zip(labels, handles, strict=True) if x not in legend}
            as_panel(ax, title, with_label=column == 0)
        top += down
    cut = " ".join(filter(None, map(left_out, blocks)))
    figure.legend(
        legend.values(), legend, loc="outside lower center", ncols=5, frameon=False, title=cut
    )
    return figure


def as_panel(ax: Axes, title: str, with_label: bool = True) -> None:
    """Strip a whole plot down to what a small panel has room for."""
    if legend := ax.get_legend():
        legend.remove()
    ax.set_title(style.literal(title), loc="left", fontsize=9.5, pad=4)
    ax.tick_params(labelsize=8)
    ax.xaxis.get_offset_text().set_fontsize(8)
    ax.set_ylabel(ax.get_ylabel() if with_label else "", fontsize=8)
    ax.set_xlabel("" if ax.get_xlabel() == "Date" else ax.get_xlabel(), fontsize=8)


def left_out(block: Block) -> str:
    """What to tell the reader if a block has too many panels to show."""
    if len(block) <= MOST_PANELS:
        return ""
    return f"Only the first {MOST_PANELS} of {len(block):,} panels are shown."
