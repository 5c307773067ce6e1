"""One pair of axes as inline SVG. Colours come from the page's style, by class.

matplotlib would draw these too, but takes longer to load than a short backtest takes to run.
"""

from typing import Any, Final
from xml.etree.ElementTree import Element

import numpy as np

from onlinesci.report import ticks
from onlinesci.report.markup import Child, tag
from onlinesci.report.timeline import Course, Floats

Span = tuple[float, float]

WIDE: Final = 1100
HALF: Final = 520
_LEFT: Final = 56
_RIGHT: Final = 20
_TOP: Final = 8
_BOTTOM: Final = 24


class Chart:
    """What lies beyond the vertical span is cut off at its edge."""

    def __init__(self, x: Span, y: Span, size: tuple[int, int], unit: str = "") -> None:
        self._x, self._y = x, y
        self._size = size
        self._width, self._height = size[0] - _LEFT - _RIGHT, size[1] - _TOP - _BOTTOM
        self._axes = tag("g", transform=f"translate({_LEFT} {_TOP})")
        self._plot = tag("svg", x=_LEFT, y=_TOP, width=self._width, height=self._height)
        for value, text in ticks.numbers(*y, max(self._height // 22, 3), unit):
            at = float(self.y(value))
            self._axes.append(tag("path", d=f"M0 {at:.1f}H{self._width}", kind="grid"))
            self._axes.append(tag("text", text, x=-8, y=at + 4, text_anchor="end"))

    @staticmethod
    def over(course: Course, y: Span, size: tuple[int, int], unit: str = "") -> "Chart":
        chart = Chart(course.span, y, size, unit)
        chart.label_course(course.timed)
        return chart

    def label_course(self, timed: bool) -> None:
        most = self._size[0] // 80
        if timed:
            self.label(ticks.times(*self._x, most))
        else:
            self.label([(0, "0 events"), *ticks.numbers(*self._x, most, "#")[1:]])

    def x(self, values: Any) -> Any:
        return (np.asarray(values) - self._x[0]) / (self._x[1] - self._x[0]) * self._width

    def y(self, values: Any) -> Any:
        shares = (self._y[1] - np.asarray(values)) / (self._y[1] - self._y[0])
        return np.clip(shares, -1, 2) * self._height

    def label(self, places: ticks.Ticks, anchor: str = "middle") -> None:
        for value, text in places:
            at = float(self.x(value))
            self._axes.append(tag("text", text, x=at, y=self._height + 18, text_anchor=anchor))

    def line(self, x: Any, y: Any, kind: str) -> None:
        self._path(f"M{self._points(x, y)}h0", f"line {kind}")

    def level(self, y: float, kind: str) -> None:
        self.line(self._x, (y, y), kind)

    def uprights(self, places: Floats, kind: str) -> None:
        self._path("".join(f"M{x:.1f} 0V{self._height}" for x in self.x(places)), f"line {kind}")

    def dashes(self, x: Floats, y: Floats, kind: str) -> None:
        """A short level stroke at each point. A NaN leaves a gap."""
        known = ~np.isnan(y)
        half = min(0.25 * self._width / len(x), 8.0)
        starts = zip(self.x(x[known]) - half, self.y(y[known]), strict=True)
        if outline := "".join(f"M{left:.1f} {top:.1f}h{2 * half:.1f}" for left, top in starts):
            self._path(outline, f"line {kind}")

    def band(self, x: Floats, low: Floats, high: Floats, kind: str) -> None:
        self._path(f"M{self._points([*x, *x[::-1]], [*high, *low[::-1]])}z", f"area {kind}")

    def columns(self, edges: Floats, heights: Floats, kind: str) -> None:
        """From zero. A NaN leaves a gap."""
        doubled = np.repeat(np.nan_to_num(heights), 2)
        outline = self._points(np.repeat(edges, 2), [0, *doubled, 0])
        self._path(f"M{outline}z", f"area {kind}")

    def bar(self, x: Span, y: Span, kind: str, title: str) -> None:
        (left, right), (bottom, top) = self.x(x), self.y(sorted(y))
        box = {"x": left, "y": top, "width": right - left, "height": max(bottom - top, 1.0)}
        self._plot.append(tag("rect", tag("title", title), kind=f"area {kind}", **box))

    def dot(self, x: float, y: float, radius: float, kind: str, title: str) -> None:
        centre = {"cx": float(self.x(x)), "cy": float(self.y(y))}
        self._plot.append(tag("circle", tag("title", title), r=radius, kind=kind, **centre))

    def svg(self, description: str) -> Element:
        box = "0 0 {} {}".format(*self._size)
        return tag("svg", self._axes, self._plot, viewBox=box, role="img", aria_label=description)

    def _points(self, x: Any, y: Any) -> str:
        return " ".join(map("{:.1f} {:.1f}".format, self.x(x).tolist(), self.y(y).tolist()))

    def _path(self, outline: str, kind: str) -> None:
        self._plot.append(tag("path", d=outline, kind=kind))


def around(*values: Any) -> Span:
    """A span that holds all the finite values, with a margin."""
    flat = np.concatenate([np.ravel(part) for part in values])
    flat = flat[np.isfinite(flat)]
    low, high = float(flat.min()), float(flat.max())
    margin = max(0.06 * (high - low), 1e-6 * abs(high), 1e-200) if high > low else abs(high) / 10
    return low - (margin or 1.0), high + (margin or 1.0)


def from_zero(*values: Any) -> Span:
    low, high = around(0.0, *values)
    return (low if any((np.asarray(part) < 0).any() for part in values) else 0.0), high


def legend(*entries: tuple[str, str] | None) -> Child:
    """Each entry is a class and its meaning."""
    keys = (tag("li", tag("i", kind=kind), text) for kind, text in filter(None, entries))
    return tag("ul", *keys, kind="legend")
