"""Figures as images within a page."""

import base64
import io
from collections.abc import Callable, Sequence
from typing import NamedTuple

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dengue_jax.plots import style
from dengue_jax.plots.grids import MOST_PANELS, Block, as_panel, left_out

_MOST_PICTURES = 3


class Picture(NamedTuple):
    """Drawn twice, since a wide figure shrunk to a phone cannot be read."""

    description: str
    wide: str
    narrow: str


def picture(
    description: str, plot: Callable[..., Axes], result: object, **options: object
) -> Picture:
    return _picture(description, lambda ax: plot(result, ax=ax, **options))


def _picture(description: str, draw: Callable[[Axes], object]) -> Picture:
    def png(size: tuple[float, float], columns: int) -> str:
        figure, (ax,) = style.new_figure(size=size)
        draw(ax)
        style.legend_above(ax, columns)
        return _encoded(figure)

    return Picture(description, png((8.6, 3.5), 4), png((4.2, 3.3), 2))


class Gallery(NamedTuple):
    """A block of panels: a few as full pictures, or many as tiles that share a legend."""

    pictures: Sequence[tuple[str, Picture]]  # With their captions.
    legend: str = ""
    tiles: Sequence[tuple[str, str]] = ()  # With their descriptions.
    remark: str = ""


def gallery(description: str, block: Block) -> Gallery:
    if len(block) <= _MOST_PICTURES:
        pictures = {x: _picture(f"{description} {x}".strip(), draw) for x, draw in block.items()}
        return Gallery(list(pictures.items()))
    tiles = []
    for title, draw in list(block.items())[:MOST_PANELS]:
        figure, (ax,) = style.new_figure(size=(3.1, 2.1))
        draw(ax)
        as_panel(ax, title)
        tiles.append((f"{description} {title}", _encoded(figure)))
    key = Figure(figsize=(3.1, 0.5))
    key.legend(
        *ax.get_legend_handles_labels(), loc="center left", ncols=2, frameon=False, fontsize=8
    )
    return Gallery([], _encoded(key), tiles, left_out(block))


class Panels(NamedTuple):
    """Small figures that the page lays out in as many columns as fit."""

    description: str
    images: Sequence[str]


def panels(description: str, plots: Sequence[Callable[..., Axes]], left: float) -> Panels:
    """`left` is the share of the width that the vertical axis needs."""

    def png(plot: Callable[..., Axes]) -> str:
        figure, (ax,) = style.new_figure(size=(2.15, 1.75))
        # Fixed margins, since finding them would take longer than drawing.
        figure.set_layout_engine(None)
        figure.subplots_adjust(left=left, right=0.93, bottom=0.32, top=0.97)
        plot(ax=ax).legend().remove()
        ax.tick_params(labelsize=8)
        for label in (ax.xaxis.label, ax.yaxis.label):
            label.set_fontsize(8)
        return _encoded(figure)

    return Panels(description, list(map(png, plots)))


def _encoded(figure: Figure) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=140, metadata={"Software": None})
    return base64.b64encode(buffer.getvalue()).decode()
