"""What the demo shows."""

from collections.abc import Iterable
from typing import Any

from rich.console import Group, RenderableType
from rich.table import Table
from rich.text import Text

from onlinesci.engine.status import StreamStatus, ratio
from onlinesci.monitoring.logs import printable
from onlinesci.report.tables import row_name

_MOST_STREAMS = 8


def grouped(statuses: list[StreamStatus]) -> dict[str, list[StreamStatus]]:
    """By selection, since each has its own α."""
    found: dict[str, list[StreamStatus]] = {}
    for status in statuses:
        found.setdefault(status.selection or "", []).append(status)
    return found


def rates(statuses: list[StreamStatus]) -> tuple[int, float | None, float | None]:
    """Over all streams: the settled events, the FCP, and ACI's on the same selections."""
    settled = sum(status.settled for status in statuses)
    aci_errors = sum((status.aci_fcp or 0) * status.settled for status in statuses)
    return settled, ratio(sum(s.errors for s in statuses), settled), ratio(aci_errors, settled)


def screen(statuses: list[StreamStatus], latest: Iterable[dict[str, Any]]) -> RenderableType:
    streams = Table("stream", box=None, header_style="bold")
    for title in ("events", "selected", "settled", "threshold", "FCP", "FCP of ACI"):
        streams.add_column(title, justify="right")
    for s in sorted(statuses, key=lambda status: status.stream)[:_MOST_STREAMS]:
        name = row_name(s.stream, s.selection or "")
        threshold = "warm-up" if s.warming_up else f"{s.threshold:.3f}"
        counts = f"{s.events:,}", f"{s.selected:,}", f"{s.settled:,}"
        streams.add_row(_text(name), *counts, threshold, *_pair(s.fcp, s.aci_fcp))
    for selection, own in grouped(statuses).items():
        if len(own) > 1:
            settled, fcp, aci = rates(own)
            events, selected = sum(s.events for s in own), sum(s.selected for s in own)
            counts = f"{events:,}", f"{selected:,}", f"{settled:,}"
            streams.add_row(row_name("all", selection), *counts, "", *_pair(fcp, aci), style="bold")
    sets = Table("latest sets", "prediction", "set", box=None, header_style="bold")
    for message in latest:
        prediction = message["prediction"]
        shown = f"{prediction:.2f}" if isinstance(prediction, float) else str(prediction)
        sets.add_row(_text(message["event_id"]), _text(shown), _text(_set(message["set"])))
    return Group(streams, "", sets, "")


def percent(rate: float | None) -> str:
    return "-" if rate is None else f"{rate:.1%}"


def _pair(fcp: float | None, aci: float | None) -> tuple[Text, Text]:
    return Text(percent(fcp), "cyan"), Text(percent(aci), "yellow")


def _text(value: str) -> Text:
    return Text(printable(value))


def _set(emitted: dict[str, Any]) -> str:
    if "labels" in emitted:
        return "{" + ", ".join(emitted["labels"]) + "}"
    lower, upper = emitted["lower"], emitted["upper"]
    left = "(-inf" if lower is None else f"[{lower:.2f}"
    return left + (", inf)" if upper is None else f", {upper:.2f}]")
