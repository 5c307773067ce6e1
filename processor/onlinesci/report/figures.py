"""The figures of a report. Each gives `None` where the run has nothing to show in it."""

from xml.etree.ElementTree import Element

import numpy as np

from onlinesci.monitoring.budget import spent
from onlinesci.report.chart import HALF, WIDE, Chart, around, from_zero, legend
from onlinesci.report.digest import Digest, Followed
from onlinesci.report.markup import card, counted, duration, number, percent, tag, theirs
from onlinesci.report.timeline import FOLLOWED, Course, Floats, Sum

_STRETCHES = 100
_COLOURS = 8
_STREAM_COLOURS = ("c0", "c2", "c3", "c5")  # neither ACI's nor that of an error


def fcp(course: Course, digest: Digest) -> Element | None:
    alpha = digest.alpha
    x, ours, settled = course.running(Sum.ERRORS, Sum.SETTLED)
    if not len(x):
        return None
    aci_x, aci, aci_settled = course.running(Sum.ACI_ERRORS, Sum.ACI_SETTLED)
    if not digest.shows_aci:
        aci = aci[:0]
    count = int(np.clip(settled[-1] * alpha / 10, 1, 40))
    edges, local = course.stretches(Sum.ERRORS, Sum.SETTLED, Sum.SETTLED, count)
    top = from_zero(1.5 * alpha, local, _steady(ours, settled), _steady(aci, aci_settled))
    chart = Chart.over(course, top, (WIDE, 250), "%")
    chart.columns(edges, local, "ours faint")
    chart.level(alpha, "target")
    if len(aci):
        chart.line(aci_x, aci, "aci")
    chart.line(x, ours, "ours")
    keys = legend(
        ("ours", f"FCP so far, ending at {percent(ours[-1])}"),
        ("ours faint", f"FCP in each stretch of about {number(round(settled[-1] / len(local)))}"),
        ("aci", f"ACI so far, ending at {percent(aci[-1])}") if len(aci) else None,
        ("target", f"α = {percent(alpha)}"),
    )
    caption = "Errors among the settled selections."
    if len(aci):
        caption += " ACI learns from every label, and is judged here on the same selections."
    return card("FCP over time", caption, keys, chart.svg("FCP over time"), wide=True)


def fcp_side_by_side(digests: dict[str, Digest]) -> Element | None:
    tracks = {name: digest.tracks for name, digest in digests.items() if digest.tracks}
    timed = all(Course(some).timed for some in tracks.values())
    courses = {name: Course(some, timed) for name, some in tracks.items()}
    lines = {name: course.running(Sum.ERRORS, Sum.SETTLED) for name, course in courses.items()}
    lines = {name: line for name, line in lines.items() if len(line[0])}
    if not lines:
        return None
    alphas = {name: digests[name].alpha for name in lines}
    top = from_zero(1.5 * max(alphas.values()), *(_steady(*line[1:]) for line in lines.values()))
    spans = np.array([course.span for course in courses.values()])
    chart = Chart((spans.min(), spans.max()), top, (WIDE, 300), "%")
    chart.label_course(timed)
    colours = {name: f"c{place % _COLOURS}" for place, name in enumerate(lines)}
    for alpha in set(alphas.values()):
        chart.level(alpha, "target")
    for name, (x, ratios, _) in lines.items():
        chart.line(x, ratios, colours[name])
    keys = legend(*((colour, name) for name, colour in colours.items()), ("target", "α"))
    caption = "Errors among each one's settled selections so far."
    return card("FCP over time", caption, keys, chart.svg("FCP over time"), wide=True)


def _steady(ratios: Floats, settled: Floats) -> Floats:
    """Without the first few, which swing widely and would set the scale."""
    return ratios[settled >= settled[-1] / 20] if len(ratios) else ratios


def budget(course: Course, followed: list[Followed], streams: int) -> Element | None:
    lines = [
        (one, seen)
        for one in followed
        if one.status.budget_spent is not None and (seen := ~np.isnan(one.thresholds.spent)).any()
    ]
    if not lines:
        return None
    top = from_zero(1.0, *(one.thresholds.spent for one, _ in lines))
    chart = Chart.over(course, top, (WIDE, 150), "%")
    chart.level(1.0, "restart")
    keys = []
    for colour, (one, seen) in zip(_STREAM_COLOURS, lines, strict=False):
        x = np.append(course.places(one.track)[seen], course.places(one.track)[-1])
        shares = np.append(one.thresholds.spent[seen], one.status.budget_spent or 0.0)
        chart.line(x, shares, f"{colour} thin")
        figures = f"at most {spent(shares.max())}, ending at {spent(shares[-1])}"
        keys.append((colour, figures if streams == 1 else f"{stream_name(one)}: {figures}"))
    caption = (
        "A stream's errors beyond α, as a share of its allowance. The more is spent, the higher "
        "it sets its threshold. From 100% it sends nothing that could be wrong."
    )
    title = "Error budget spent"
    return card(title, caption, legend(*keys), chart.svg(title), wide=True)


def thresholds(course: Course, digest: Digest, streams: int) -> list[Element]:
    meaning = _meaning(digest)
    if any(one.status.budget_spent is not None for one in digest.followed):
        meaning += " Spent budget and sets that wait can raise it above this line."
    if streams > FOLLOWED:
        meaning += f" Only a partition's first {FOLLOWED} streams can be drawn."
    found = []
    for one in digest.followed:
        seen = ~np.isnan(one.thresholds.high)
        if not seen.any():
            continue
        x, status = course.places(one.track)[seen], one.status
        low, high = one.thresholds.low[seen], one.thresholds.high[seen]
        chart = Chart.over(course, around(low, high), (HALF, 190))
        chart.uprights(x[np.diff(one.thresholds.restarts[seen], prepend=0) > 0], "restart")
        chart.band(x, low, high, "ours soft")
        chart.line(x, (low + high) / 2, "ours thin")
        ending = f"ending at {number(status.threshold)}"
        ending += ", silent" if status.silent else ", frozen" if status.frozen else ""
        keys = legend(
            ("ours", f"threshold, {ending}"), ("restart", counted(status.restarts, "restart"))
        )
        title = "Threshold" if streams == 1 else f"Threshold of {stream_name(one)}"
        found.append(card(title, meaning, keys, chart.svg(title)))
    return found


def _meaning(digest: Digest) -> str:
    task = digest.spec.task
    if task.kind != "regression" or digest.spec.select.rule == "by_prediction":
        whose = "its" if task.max_classes == 1 else "its likeliest classes'"
        return f"An event is selected when {whose} probability is above this."
    if digest.setup.config.fields.lower is not None:
        return "The forecast's own interval is widened by this many scales, or below 0 narrowed."
    if task.score == "gaussian":
        return "Each interval is made to hold this probability, by the model's own scale."
    return "Each interval reaches this many scales from its centre."


def stream_name(one: Followed) -> str:
    partition = f" (partition {one.status.partition})" if one.status.partition else ""
    return f"“{theirs(one.status.stream)}”{partition}"


def selection_rate(course: Course) -> Element:
    caption = "The share of the events that got a set."
    return _rate("Selection rate", caption, course, Sum.SELECTED, Sum.EVENTS, "%")


def widths(course: Course, two_sided: bool) -> Element | None:
    if not course.sums[Sum.MEASURED].any():
        return None
    caption = "The mean width" if two_sided else "The mean distance from centre to bound"
    caption += ", in the label's units. Sets that hold every label are left out."
    return _rate("Widths", caption, course, Sum.WIDTH, Sum.MEASURED, "")


def _rate(title: str, caption: str, course: Course, part: Sum, whole: Sum, unit: str) -> Element:
    count = int(np.clip(course.sums[Sum.EVENTS].sum() // 20, 1, _STRETCHES))
    edges, ratios = course.stretches(part, whole, Sum.EVENTS, count)
    mean = course.sums[part].sum() / course.sums[whole].sum()
    chart = Chart.over(course, from_zero(ratios), (HALF, 190), unit)
    chart.columns(edges, ratios, "ours soft")
    chart.level(mean, "target")
    keys = legend(("target", f"{percent(mean) if unit else number(mean)} over the whole run"))
    return card(title, caption, keys, chart.svg(title))


def delays(digest: Digest) -> Element | None:
    used = np.flatnonzero(digest.delays)
    if not len(used):
        return None
    show = number if digest.in_rows else duration
    bounds = digest.delay_bounds
    names = ["0", *map(show, bounds[1:]), f"> {show(bounds[-1])}"]
    first = max(min(used[0] - 1, len(names) - 6), 0)
    last = min(max(used[-1] + 2, first + 6), len(names))
    shares = digest.delays / digest.delays.sum()
    chart = Chart((first, last), from_zero(shares), (HALF, 190), "%")
    for at in used:
        title = f"{names[at]}: {counted(digest.delays[at], 'selection')}"
        chart.bar((at + 0.1, at + 0.9), (0, shares[at]), "ours soft", title)
    every = 1 if last - first <= 8 else 2
    chart.label([(at + 0.5, names[at]) for at in range(first, last, every)])
    longest = digest.longest_delay
    note = f"longest: {counted(longest, 'row') if digest.in_rows else duration(longest)}"
    caption = f"From a selection to its label{', in rows' if digest.in_rows else ''}."
    caption += " Each bar holds delays up to its mark."
    keys = legend(("ours soft", f"share of the settled selections; {note}"))
    return card("Label delays", caption, keys, chart.svg("Label delays"))


def axis_note(course: Course | None) -> Element | None:
    if course is None:
        return None
    untimed = "The events have no times, or not in order, so the figures count events instead."
    return tag("p", "Times are in UTC." if course.timed else untimed, kind="caption")
