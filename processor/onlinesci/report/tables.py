"""The tables of a report. Each is cut to a fixed length, and says so."""

import heapq
from collections import Counter, defaultdict
from xml.etree.ElementTree import Element

from onlinesci.engine.settings import settings_of
from onlinesci.engine.setup import Setup
from onlinesci.engine.status import StreamStatus, ratio
from onlinesci.monitoring.budget import running_out, spent
from onlinesci.records import REASONS
from onlinesci.report.digest import Digest
from onlinesci.report.markup import (
    Child,
    card,
    counted,
    number,
    percent,
    table,
    tag,
    theirs,
)
from onlinesci.report.verdict import Summary, by_selection, concern, in_words, stands_out

_STREAMS = 25
_CLASSES = 10
_SECTIONS = (
    "task.", "select.", "threshold.", "budget.", "correction.", "warmup.", "restart.", "model.",
    "join.", "fields.", "selections.",
)  # fmt: skip
_HIDDEN = ("model.params", "model.file")  # the first can hold a key, and the second is a digest


def streams(statuses: list[StreamStatus], with_aci: bool) -> Element | None:
    if not statuses:
        return None
    total = len(statuses)
    listed = heapq.nsmallest(_STREAMS, statuses, lambda status: concern(status, total))
    header = ["stream", "partition", "events", "selected", "settled", "errors", "FCP"]
    header += ["ACI"] * with_aci
    rows: list[list[Child]] = [
        [
            theirs(s.stream),
            str(s.partition),
            *map(number, (s.events, s.selected, s.settled, s.errors)),
            percent(s.fcp),
            *[percent(s.aci_fcp)] * with_aci,
            _bound(s.fcp_bound),
            spent(s.budget_spent),
            *map(number, (None if s.dropped_streams else s.threshold, s.restarts)),
            _state(s, total),
        ]
        for s in listed
    ]
    caption = (
        "A stream has a threshold of its own in each partition. The bound is what its FCP could "
        "not have passed on any data."
    )
    if total > len(listed):
        caption += (
            f" These are {len(listed)} of {number(total)}: those in trouble first, then the "
            "busiest. summary.json has them all."
        )
    content = table([*header, "bound", "budget spent", "threshold", "restarts", "state"], rows)
    return card("Streams", caption, content, wide=True)


def _bound(bound: float | None) -> str:
    return "none yet" if bound is not None and bound >= 1 else percent(bound)


def _state(status: StreamStatus, streams: int) -> Child:
    if status.dropped_streams:
        return counted(status.dropped_streams, "idle stream")
    flags = {
        "above α": stands_out(status, streams),
        "silent": status.silent,
        "below the critical level": status.below_critical_level,
        "frozen": status.frozen and not (status.silent or status.below_critical_level),
        "braking hard": running_out(status) and not status.silent,
        "warm-up": status.warming_up,
    }
    text = ", ".join(name for name, raised in flags.items() if raised)
    return tag("b", text, kind="bad" if flags["above α"] else "unsure") if text else "running"


def classes(digest: Digest, settled: int) -> Element | None:
    if not digest.pairs:
        return None
    emitted: Counter[tuple[str, ...]] = Counter()
    wrong: defaultdict[tuple[str, ...], Counter[str]] = defaultdict(Counter)
    for (name, label), count in digest.pairs.items():
        emitted[name] += count
        if label is not None:
            wrong[name][label] = count
    rows: list[list[Child]] = [
        [
            theirs(", ".join(theirs(one, 24) for one in name), 40),
            number(count),
            number(wrong[name].total()),
            percent(wrong[name].total() / count),
            "".join(
                f"{theirs(label, 24)} ({number(n)})" for label, n in wrong[name].most_common(1)
            ),
        ]
        for name, count in emitted.most_common(_CLASSES)
    ]
    caption = "The settled selections by the set emitted. α holds for the total, not for each."
    if len(emitted) > len(rows):
        caption += f" These are the {len(rows)} most frequent."
    if emitted.total() < settled:
        caption += f" There are too many sets to count all: {number(emitted.total())} are here."
    content = table(["set", "settled", "missed", "share", "mostly was"], rows)
    return card("Sets and labels", caption, content)


def rejected(digest: Digest, summary: Summary) -> Element:
    title = "Rejected records"
    if not summary["rejected"]:
        return card(title, "None: every record could be used.", wide=True)
    rows: list[list[Child]] = []
    reasons: Counter[str] = Counter(summary["rejected_by_reason"])
    for reason, count in reasons.most_common():
        examples = (
            tag("li", tag("b", theirs(row["where"], 120)), f": {theirs(row['detail'], 240)}")
            for row in digest.examples.get(reason, ())
        )
        meaning = tag("p", REASONS.get(reason, "").replace("`", ""), kind="caption")
        rows.append([tag("div", tag("code", reason), meaning), number(count), tag("ul", *examples)])
    caption = f"{counted(summary['rejected'], 'record')}. rejected.jsonl lists them all."
    return card(title, caption, table(["reason", "count", "the first"], rows, "words"), wide=True)


def settings(setup: Setup) -> Element:
    lines = (tag("code", f"{key} = {value}") for key, value in _settings(setup).items())
    caption = "Those that bear on the result. The others have their defaults."
    return card("Settings", caption, tag("p", *lines, kind="settings"), wide=True)


def differences(setups: dict[str, Setup]) -> Element | None:
    found = {name: _settings(setup) for name, setup in setups.items()}
    keys = sorted({key for some in found.values() for key in some})
    keys = [key for key in keys if len({some.get(key) for some in found.values()}) > 1]
    rows: list[list[Child]] = [
        [name, *(some.get(key, "–") for key in keys)] for name, some in found.items()
    ]
    caption = "A dash is the default. Model files and parameters are not shown."
    return card("What differs", caption, table(["", *keys], rows), wide=True) if keys else None


def _settings(setup: Setup) -> dict[str, str]:
    return {
        key: theirs(value, 120)
        for key, value in settings_of(setup).items()
        if key.startswith(_SECTIONS) and key not in _HIDDEN
    }


def shown_fcp(summary: Summary) -> str:
    """With too many selections unlabelled, only a range is known."""
    if "unlabelled" not in summary["causes"] or not summary["settled"]:
        return percent(summary["fcp"])
    least = summary["errors"] / summary["selected"]
    return f"{percent(least)}–{percent(summary['worst_case_fcp'])}"


def _range(summary: Summary) -> str:
    """A count in doubt supports no range."""
    if summary["causes"] or not summary["settled"]:
        return "–"
    return "–".join(map(percent, summary["fcp_range"]))


def row_name(variant: str, selection: str) -> str:
    return " / ".join(filter(None, (variant, selection)))


def side_by_side(summaries: dict[str, Summary]) -> list[list[str]]:
    """A header, then a row for each selection of each summary, as text."""
    header = ["", "α", "selected", "of events", "settled", "errors", "FCP", "95% range"]
    rows = [[*header, "mean width", "rejected", "frozen", "budget spent", "verdict"]] + [
        [
            row_name(name, selection),
            percent(s["alpha"]),
            number(s["selected"]),
            percent(ratio(s["selected"], s["events"])),
            *map(number, (s["settled"], s["errors"])),
            shown_fcp(s),
            _range(s),
            *map(number, (s["mean_width"], s["rejected"] or None, s["frozen"] or None)),
            spent(s["budget_spent"]),
            in_words(s),
        ]
        for name, summary in summaries.items()
        for selection, s in by_selection(summary).items()
    ]
    columns = [column for column in zip(*rows, strict=True) if set(column[1:]) != {"–"}]
    return [list(row) for row in zip(*columns, strict=True)]
