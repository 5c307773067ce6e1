"""The look that all the figures share."""

from pathlib import Path
from typing import Any, Final

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

# Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE: Final = "#0072b2"
RED: Final = "#d55e00"
GREEN: Final = "#009e73"
ORANGE: Final = "#e69f00"
PINK: Final = "#cc79a7"
GREY: Final = "#999999"

QUARTILES: Final = "lines are medians, bands are quartiles"


def panels(title: str, rows: int, columns: int, height: float = 3.0) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(11, 0.4 + height * rows), dpi=90, layout="constrained")
    figure.suptitle(title)
    axes = list(figure.subplots(rows, columns, squeeze=False).flat)
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def band(panel: Axes, x: Any, runs: Any, colour: str, label: str | None = None) -> None:
    """The median and the quartiles of runs, given one run a row."""
    low, middle, high = np.quantile(runs, [0.25, 0.5, 0.75], axis=0)
    panel.fill_between(x, low, high, color=colour, alpha=0.18, linewidth=0)
    panel.plot(x, middle, color=colour, label=label)


def dress(
    panel: Axes, title: str, target: tuple[str, float] | None = None, **settings: Any
) -> None:
    """`target` is a named level to draw. The rest goes to `Axes.set`."""
    panel.set_title(title, fontsize=10)
    panel.set(**{"xlabel": "events", **settings})
    if target is not None:
        name, level = target
        panel.axhline(level, color="black", linestyle="--", linewidth=0.8)
        place = panel.get_yaxis_transform()
        panel.text(1.01, level, name, transform=place, va="center", fontsize=9)
    if panel.get_legend_handles_labels()[0]:
        panel.legend(frameon=False, fontsize=9)


def save(figure: Figure, path: Path) -> None:
    """As a PNG with a palette, which is a third of the size."""
    canvas: Any = FigureCanvasAgg(figure)
    canvas.draw()
    image = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
    image.quantize(256, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE).save(
        path, optimize=True
    )
