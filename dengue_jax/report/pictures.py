"""Figures as images within a page."""

import base64
import io
from collections.abc import Callable, Sequence
from typing import NamedTuple

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dengue_jax.plots import style


class Picture(NamedTuple):
    """Drawn twice, since a wide figure shrunk to a phone cannot be read."""

    description: str
    wide: str
    narrow: str


def picture(
    description: str, plot: Callable[..., Axes], result: object, **options: object
) -> Picture:
    def png(size: tuple[float, float], columns: int) -> str:
        figure, (ax,) = style.new_figure(size=size)
        style.legend_above(plot(result, ax=ax, **options), columns)
        return _encoded(figure)

    return Picture(description, png((8.6, 3.5), 4), png((4.2, 3.3), 2))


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
