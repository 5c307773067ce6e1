"""What the demo shows."""

from collections.abc import Iterable
from typing import Any

from rich.console import Group, RenderableType
from rich.table import Table
from rich.text import Text

from onlinesci.engine.status import StreamStatus, ratio
from onlinesci.monitoring.budget import running_out, spent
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
    for title in ("events", "selected", "settled", "wrong", "FCP", "budget spent"):
        streams.add_column(title, justify="right")
    for selection, own in sorted(grouped(statuses).items()):
        for s in sorted(own, key=lambda status: status.stream)[:_MOST_STREAMS]:
            streams.add_row(_text(row_name(s.stream, selection)), *_counts([s]), _budget(s))
        if len(own) > 1:
            streams.add_row(_text(row_name("all", selection)), *_counts(own), style="bold")
    sets = Table("latest sets", box=None, header_style="bold")
    for title in ("forecast", "corrected", "set"):
        sets.add_column(title, justify="right")
    for message in latest:
        numbers = (_number(message.get(key)) for key in ("prediction", "centre"))
        sets.add_row(*map(_text, (message["event_id"], *numbers, _set(message))))
    return Group(streams, "", sets, "")


def _counts(statuses: list[StreamStatus]) -> list[RenderableType]:
    names = "events", "selected", "settled", "errors"
    counts = (f"{sum(getattr(s, name) for s in statuses):,.0f}" for name in names)
    return [*counts, Text(percent(rates(statuses)[1]), "cyan")]


def _budget(status: StreamStatus) -> Text:
    if status.warming_up:
        return Text("warm-up")
    if status.silent:
        return Text("silent", "red")
    return Text(spent(status.budget_spent), "yellow" if running_out(status) else "")


def percent(rate: float | None) -> str:
    return "-" if rate is None else f"{rate:.1%}"


def _number(value: float | str | None) -> str:
    return f"{value:.2f}" if isinstance(value, float) else "-" if value is None else str(value)


def _text(value: str) -> Text:
    return Text(printable(value))


def _set(message: dict[str, Any]) -> str:
    emitted = message["set"]
    if "labels" in emitted:
        return "{" + ", ".join(emitted["labels"]) + "}"
    lower, upper = emitted["lower"], emitted["upper"]
    if message["probability"] is not None and None in (lower, upper):  # it leaves its limit out
        return f"above {lower:g}" if upper is None else f"below {upper:g}"
    left = "(-inf" if lower is None else f"[{lower:.2f}"
    return left + (", inf)" if upper is None else f", {upper:.2f}]")
