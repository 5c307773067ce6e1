"""The figure of a stream's last sets: each with its forecast, its correction and its label."""

from xml.etree.ElementTree import Element

import numpy as np

from onlinesci.records import Interval, PredictionSet
from onlinesci.report.chart import WIDE, Chart, around, legend
from onlinesci.report.digest import Digest
from onlinesci.report.figures import stream_name
from onlinesci.report.markup import card, counted, number, theirs
from onlinesci.report.timeline import Floats


def latest_sets(digest: Digest, streams: int) -> Element | None:
    """Under `by_prediction` all sets end at the same limit, so bars go from it to the label."""
    one = next((one for one in digest.followed if one.latest), None)
    if one is None:
        return None
    alerts = digest.spec.select.rule == "by_prediction"
    sets, outcomes = zip(*one.latest, strict=True)
    ends = np.array(
        [(s.set.lower, s.set.upper) for s in sets if isinstance(s.set, Interval)], float
    )
    labels = np.array([outcome.label for outcome in outcomes], float)
    forecasts, centres = _forecasts(sets)
    corrected = not np.isnan(centres).all()
    limit = ends[0, int(digest.spec.select.at_least is None)]
    span = around(labels, limit if alerts else ends, forecasts, centres)
    chart = Chart((0, len(labels)), span, (WIDE, 230))
    drawn = np.where(np.isnan(ends), span, ends)
    places = np.arange(0.5, len(labels), dtype=np.float64)
    titles = []
    for at, outcome in enumerate(outcomes):
        lower, upper = map(number, np.where(np.isnan(ends[at]), (-np.inf, np.inf), ends[at]))
        titles.append(f"{theirs(outcome.event_id)}: {lower} to {upper}, label {number(labels[at])}")
        kind = f"{'miss' if outcome.error else 'ours'} {'faint' if alerts else 'soft'}"
        reach = (limit, labels[at]) if alerts else drawn[at]
        chart.bar((at + 0.15, at + 0.85), reach, kind, titles[-1])
    if alerts:
        chart.level(limit, "target")
    chart.dashes(places, forecasts, "c7 thin")
    chart.dashes(places, centres, "ours")
    for place, label, outcome, title in zip(places, labels, outcomes, titles, strict=True):
        chart.dot(place, label, *((3.6, "miss") if outcome.error else (2.2, "hit")), title)
    chart.label([(0, f"event {theirs(outcomes[0].event_id)}")], "start")
    chart.label([(len(labels), f"event {theirs(outcomes[-1].event_id)}")], "end")

    def off(values: Floats) -> str:
        known = ~np.isnan(centres if corrected else forecasts)
        return f"off by {number(np.abs(values - labels)[known].mean())} on average"

    misses = sum(bool(outcome.error) for outcome in outcomes)
    keys = legend(
        ("target", f"limit, {number(limit)}") if alerts else ("ours soft", "interval"),
        None if np.isnan(forecasts).all() else ("c7", f"forecast, {off(forecasts)}"),
        ("ours", f"corrected, {off(centres)}") if corrected else None,
        ("hit", "label"),
        ("miss", f"{'false' if alerts else 'missed'}: {misses}"),
    )
    caption = f"The last {counted(len(labels), 'settled selection')}"
    caption += f" of {stream_name(one)}." if streams > 1 else "."
    if corrected:
        caption += " Each set is made from the forecast as corrected by the stream's past errors."
    if np.isnan(ends).any() and not alerts:
        caption += " A bar that reaches the edge has no end there."
    title = "Alerts and labels" if alerts else "Intervals and labels"
    return card(title, caption, keys, chart.svg(title), wide=True)


def _forecasts(sets: tuple[PredictionSet, ...]) -> tuple[Floats, Floats]:
    """As given, and as corrected. NaN where there is none."""
    both = np.array([(made.prediction, made.centre) for made in sets], float)
    return both[:, 0], both[:, 1]
