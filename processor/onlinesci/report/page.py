"""The two pages: one run's report, and several runs side by side."""

from urllib.parse import quote
from xml.etree.ElementTree import Element

import msgspec

from onlinesci.engine.status import StreamStatus, ratio
from onlinesci.monitoring.budget import spent
from onlinesci.report import figures, findings, tables, ticks
from onlinesci.report.digest import Digest
from onlinesci.report.latest import latest_sets
from onlinesci.report.markup import (
    Child,
    card,
    document,
    number,
    percent,
    table,
    tag,
    theirs,
)
from onlinesci.report.timeline import Course
from onlinesci.report.verdict import Summary, by_selection

_TERMS = (
    "The FCP (false coverage proportion) is the share of errors among the selected events whose "
    "label came, and α is its target."
)
_COLUMN = "The 95% range holds the long-run error rates that could give the count by chance."
_RANGE = (
    "What chance could give is a 95% Wilson interval, which takes the errors as independent. It is "
    "a guide, since they seldom quite are."
)


def report(digests: dict[str, Digest], summary: Summary, source: str) -> bytes:
    """`digests` are by selection."""
    first = next(iter(digests.values()))
    course = Course(first.tracks) if first.tracks else None
    if "selections" in summary:
        title, overview = _overview(summary)
        body: list[Child] = [overview]
        for name, own in by_selection(summary).items():
            heading = tag("h2", f"Selection “{name}”", id=f"selection-{name}", kind="wide part")
            body += [heading, _verdict(own, "h3"), *_details(digests[name], own)]
        body.append(tag("h2", "All selections", kind="wide part"))
    else:
        title = findings.headline(summary)
        body = [_verdict(summary, "h1", *findings.of_the_join(summary)), *_details(first, summary)]
    return document(
        f"OnlineSCI report: {title}",
        _header("report", source, first.spec.task.kind, *_period(course)),
        *body,
        tables.rejected(first, summary),
        tables.settings(first.setup),
        tag("footer", tag("p", _RANGE, kind="caption"), figures.axis_note(course)),
    )


def comparison(
    digests: dict[str, dict[str, Digest]], summaries: dict[str, Summary], source: str
) -> bytes:
    """`digests` are by variant, and then by selection."""
    links, causes, notes = [], [], []
    for name, summary in summaries.items():
        causes += [tag("li", tag("b", name), f": {text}") for text in summary["causes"].values()]
        for selection, own in by_selection(summary).items():
            place = f"#selection-{quote(selection)}" if selection else ""
            links.append(f"{quote(name)}/report.html{place}")
            if caveats := [*findings.caveats(own, _statuses(own)), *findings.of_the_join(own)]:
                whose = tag("b", tables.row_name(name, selection))
                notes.append(tag("li", whose, f": {' '.join(caveats)}"))
    title = findings.tally(summaries.values(), "variant")
    title = f"{next(filter(None, map(findings.doubt, summaries.values())), '')} {title}".lstrip()
    caption = f"Each ran on the same events, and its name leads to its own report. {_COLUMN}"
    content = tag("ul", *causes), _side_by_side(summaries, links), tag("ul", *notes)
    overview = card(title, caption, *content, wide=True)
    overview[0].tag = "h1"
    lines = {
        tables.row_name(name, selection): digest
        for name, some in digests.items()
        for selection, digest in some.items()
    }
    setups = {name: digest.setup for name, some in digests.items() for digest in some.values()}
    return document(
        f"OnlineSCI what-if: {title}",
        _header("what-if", source),
        overview,
        figures.fcp_side_by_side(lines),
        tables.differences(setups),
        tag("footer", tag("p", f"{_TERMS} {_RANGE}", kind="caption")),
    )


def _overview(summary: Summary) -> tuple[str, Element]:
    """The title and the first card of a run with several selections. The worst sets the tone."""
    parts = by_selection(summary)
    above = [name for name, own in parts.items() if own["verdict"] == "above"]
    sentences = (
        findings.doubt(summary),
        f"The FCP is above α under {', '.join(above)}." if above else "",
        findings.tally(parts.values(), "selection"),
    )
    title = " ".join(filter(None, sentences))
    tone = min(map(_tone, parts.values()), key=("bad", "unsure", "good").index)
    return title, tag(
        "section",
        tag("h1", title),
        *(tag("p", text, kind="cause") for text in summary["causes"].values()),
        _side_by_side({"": summary}, [f"#selection-{quote(name)}" for name in parts]),
        tag("ul", *(tag("li", text) for text in findings.of_the_join(summary))),
        tag("p", f"{_TERMS} {_COLUMN} Each selection is judged alone.", kind="caption"),
        kind=f"card wide verdict {tone}",
    )


def _side_by_side(summaries: dict[str, Summary], links: list[str]) -> Element:
    header, *texts = tables.side_by_side(summaries)
    parts = [own for summary in summaries.values() for own in by_selection(summary).values()]
    rows: list[list[Child]] = [
        [tag("a", name, href=link), *cells, tag("b", verdict, kind=_tone(own))]
        for (name, *cells, verdict), link, own in zip(texts, links, parts, strict=True)
    ]
    return table(header, rows)


def _verdict(summary: Summary, heading: str, *more: str) -> Element:
    notes = [*findings.caveats(summary, _statuses(summary)), *more]
    return tag(
        "section",
        tag(heading, findings.headline(summary)),
        *(tag("p", text, kind="cause") for text in summary["causes"].values()),
        tag("p", findings.evidence(summary)),
        tag("ul", *(tag("li", text) for text in notes)),
        tag("p", findings.guarantee(summary)),
        tag("p", _TERMS, kind="caption"),
        kind=f"card wide verdict {_tone(summary)}",
    )


def _details(digest: Digest, summary: Summary) -> list[Child]:
    drawn = _figures(Course(digest.tracks), digest, summary) if digest.tracks else []
    with_aci = digest.shows_aci and summary["aci_fcp"] is not None
    return [_tiles(summary, with_aci), *drawn, tables.streams(_statuses(summary), with_aci)]


def _tone(summary: Summary) -> str:
    return findings.tone(summary, _statuses(summary))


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


def _tiles(summary: Summary, with_aci: bool) -> Element:
    share = ratio(summary["selected"], summary["events"])
    tiles = {
        "events": number(summary["events"]),
        f"selected ({percent(share)})" if share else "selected": number(summary["selected"]),
        "settled": number(summary["settled"]),
        "errors": number(summary["errors"]),
        "FCP, in doubt" if summary["causes"] else "FCP": tables.shown_fcp(summary),
    }
    if with_aci:
        tiles["FCP of adaptive conformal inference (ACI)"] = percent(summary["aci_fcp"])
    if summary["budget_spent"] is not None:
        name = "most budget spent" if len(summary["streams"]) > 1 else "budget spent"
        tiles[name] = spent(summary["budget_spent"])
    cells = (tag("div", tag("b", value), name, kind="card") for name, value in tiles.items())
    return tag("div", *cells, kind="tiles wide")


def _figures(course: Course, digest: Digest, summary: Summary) -> list[Child]:
    streams = len(summary["streams"])
    return [
        figures.fcp(course, digest),
        figures.budget(course, digest.followed, streams),
        latest_sets(digest, streams),
        *figures.thresholds(course, digest, streams),
        figures.selection_rate(course),
        figures.widths(course, two_sided=not digest.side),
        figures.delays(digest),
        tables.classes(digest, summary["settled"]),
    ]
