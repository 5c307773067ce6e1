"""HTML and SVG as element trees, which escape all text, and figures as words."""

from importlib.resources import files
from typing import Any
from xml.etree.ElementTree import Element, tostring

import numpy as np

from onlinesci.monitoring.logs import printable, scrub

Child = Element | str | None

_POLICY = "default-src 'none'; style-src 'unsafe-inline'"
_UNITS_MS = (("d", 86_400_000), ("h", 3_600_000), ("min", 60_000), ("s", 1000))


def tag(name: str, *children: Child, **attributes: Any) -> Element:
    """`kind` is the class, and `_` in an attribute's name is `-`."""
    element = Element(name)
    for key, value in attributes.items():
        text = f"{value:.1f}" if isinstance(value, float) else str(value)
        element.set("class" if key == "kind" else key.replace("_", "-"), text)
    for child in children:
        if isinstance(child, Element):
            element.append(child)
        elif child and len(element):
            element[-1].tail = (element[-1].tail or "") + child
        elif child:
            element.text = (element.text or "") + child
    return element


def document(title: str, *body: Child) -> bytes:
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", http_equiv="Content-Security-Policy", content=_POLICY),
        tag("meta", content="width=device-width, initial-scale=1"),
        tag("title", title),
        tag("style", files(__package__).joinpath("style.css").read_text("utf-8")),
    )
    head[2].set("name", "viewport")
    page = tag("html", head, tag("body", tag("main", *body)), lang="en")
    return f"<!doctype html>\n{tostring(page, 'unicode', method='html')}\n".encode()


def table(header: list[str], rows: list[list[Child]], kind: str = "figures") -> Element:
    head = tag("thead", tag("tr", *(tag("th", name, scope="col") for name in header)))
    body = tag("tbody", *(tag("tr", *(tag("td", cell) for cell in row)) for row in rows))
    return tag("div", tag("table", head, body, kind=kind), kind="scroll")


def card(title: str, caption: str, *content: Child, wide: bool = False) -> Element:
    heading = tag("h2", title), tag("p", caption, kind="caption")
    return tag("section", *heading, *content, kind="card wide" if wide else "card")


def theirs(value: object, longest: int = 60) -> str:
    """A user's text: short, on one line, and without the configuration's secrets."""
    text = printable(scrub(str(value)))
    return text if len(text) <= longest else text[: longest - 1] + "…"


def percent(share: float | None) -> str:
    if share is None:
        return "–"
    return np.format_float_positional(100 * share, 3, fractional=False, trim="-") + "%"


def number(value: float | None) -> str:
    if value is None:
        return "–"
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e12 else f"{value:.4g}"


def counted(count: float, noun: str) -> str:
    return f"{number(count)} {noun}{'' if count == 1 else 's'}"


def duration(ms: float) -> str:
    unit, size = next(((unit, size) for unit, size in _UNITS_MS if ms >= size), ("ms", 1))
    return f"{number(round(ms / size, 1))} {unit}"
