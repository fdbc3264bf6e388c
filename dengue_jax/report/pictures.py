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


def grid(description: str, panels: Sequence[Callable[..., Axes]]) -> Picture:
    def png(width: float, columns: int) -> str:
        rows = -(-len(panels) // columns)
        figure, axes = style.new_figure(rows, columns, size=(width, 0.4 + 1.7 * rows))
        for ax, panel in zip(axes, panels, strict=False):
            panel(ax=ax).legend().remove()
            ax.tick_params(labelsize=8)
            for label in (ax.xaxis.label, ax.yaxis.label):
                label.set_fontsize(8)
        for ax in axes[len(panels) :]:
            ax.remove()
        entries = axes[0].get_legend_handles_labels()
        figure.legend(*entries, loc="outside upper center", ncols=4, frameon=False, fontsize=8)
        return _encoded(figure)

    return Picture(description, png(8.6, 4), png(4.2, 2))


def _encoded(figure: Figure) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=140, metadata={"Software": None})
    return base64.b64encode(buffer.getvalue()).decode()
