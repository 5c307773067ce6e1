"""The two pages: one run's report, and several runs side by side."""

from urllib.parse import quote
from xml.etree.ElementTree import Element

import msgspec

from onlinesci.engine.status import StreamStatus, ratio
from onlinesci.monitoring.budget import spent
from onlinesci.report import figures, findings, tables, ticks
from onlinesci.report.digest import Digest
from onlinesci.report.findings import Summary
from onlinesci.report.markup import (
    Child,
    card,
    counted,
    document,
    number,
    percent,
    table,
    tag,
    theirs,
)
from onlinesci.report.timeline import Course

_TERMS = (
    "The FCP (false coverage proportion) is the share of errors among the selected events whose "
    "label came, and α is its target."
)
_RANGE = (
    "What chance could give is a 95% Wilson interval, which takes the errors as independent. It is "
    "a guide, since they seldom quite are."
)


def report(digest: Digest, summary: Summary, source: str) -> bytes:
    statuses = _statuses(summary)
    notes = (tag("li", text) for text in findings.caveats(summary, statuses))
    verdict = tag(
        "section",
        tag("h1", findings.headline(summary)),
        tag("p", findings.evidence(summary)),
        tag("ul", *notes),
        tag("p", findings.guarantee(summary)),
        tag("p", _TERMS, kind="caption"),
        kind=f"card wide verdict {findings.tone(summary, statuses)}",
    )
    course = Course(digest.tracks) if digest.tracks else None
    return document(
        f"OnlineSCI report: {findings.headline(summary)}",
        _header("report", source, digest.setup.config.task.kind, *_period(course)),
        verdict,
        _tiles(summary),
        *(_figures(course, digest, summary) if course else ()),
        tables.streams(statuses),
        tables.rejected(digest, summary),
        tables.settings(digest.setup),
        tag("footer", tag("p", _RANGE, kind="caption"), figures.axis_note(course)),
    )


def comparison(digests: dict[str, Digest], summaries: dict[str, Summary], source: str) -> bytes:
    header, *texts = tables.side_by_side(summaries)
    rows: list[list[Child]] = []
    notes = []
    for name, *cells, verdict in texts:
        statuses = _statuses(summary := summaries[name])
        link = tag("a", name, href=f"{quote(name)}/report.html")
        rows.append([link, *cells, tag("b", verdict, kind=findings.tone(summary, statuses))])
        if caveats := " ".join(findings.caveats(summary, statuses)):
            notes.append(tag("li", tag("b", name), f": {caveats}"))
    held = sum(summary["verdict"] in ("at", "below") for summary in summaries.values())
    title = f"The FCP is shown to be at or below α in {held} of {counted(len(rows), 'variant')}."
    caption = "Each ran on the same events, and its name leads to its own report."
    overview = card(title, caption, table(header, rows), tag("ul", *notes), wide=True)
    overview[0].tag = "h1"
    return document(
        f"OnlineSCI what-if: {title}",
        _header("what-if", source),
        overview,
        figures.fcp_side_by_side(digests),
        tables.differences({name: digest.setup for name, digest in digests.items()}),
        tag("footer", tag("p", f"{_TERMS} {_RANGE}", kind="caption")),
    )


def _statuses(summary: Summary) -> list[StreamStatus]:
    return msgspec.convert(summary["streams"], list[StreamStatus])


def _header(page: str, *facts: str) -> Element:
    about = " · ".join(theirs(fact, 120) for fact in facts if fact)
    return tag("header", tag("b", f"OnlineSCI {page}"), tag("span", about))


def _period(course: Course | None) -> list[str]:
    if course is None or not course.timed:
        return []
    days = dict.fromkeys(f"{ticks.moment(end):%Y-%m-%d}" for end in course.span)
    return [" to ".join(days)]


def _tiles(summary: Summary) -> Element:
    share = ratio(summary["selected"], summary["events"])
    tiles = {
        "events": number(summary["events"]),
        f"selected ({percent(share)})" if share else "selected": number(summary["selected"]),
        "settled": number(summary["settled"]),
        "errors": number(summary["errors"]),
        "FCP": percent(summary["fcp"]),
        "FCP of ACI": percent(summary["aci_fcp"]),
    }
    if summary["budget_spent"] is not None:
        worst = ", at worst" if len(summary["streams"]) > 1 else ""
        tiles[f"budget spent{worst}"] = spent(summary["budget_spent"])
    cells = (tag("div", tag("b", value), name, kind="card") for name, value in tiles.items())
    return tag("div", *cells, kind="tiles wide")


def _figures(course: Course, digest: Digest, summary: Summary) -> list[Child]:
    streams = len(summary["streams"])
    return [
        figures.fcp(course, summary["alpha"]),
        figures.intervals(digest.followed, streams),
        *figures.thresholds(course, digest, streams),
        figures.selection_rate(course),
        figures.widths(course, two_sided=not digest.side),
        figures.delays(digest),
        tables.classes(digest, summary["settled"]),
    ]
