"""Why a run's FCP may say little about its sets, whatever its value.

The terminal, the logs, `summary.json` and the report all take this from `causes`. The dashboard
makes the same tests in PromQL, with the same shares.
"""

from collections.abc import Iterator, Mapping
from typing import Any, Final

MANY: Final = 0.1
"""The share of duplicates, of late labels or of rejected records that puts a result in doubt."""

UNMATCHED: Final = 0.3
"""The same for labels with no event. Keys that differ lose half of them on two partitions."""

HOLLOW: Final = 0.2
"""The same for sets that are the whole line. A warm-up gives some."""

IN_SHORT: Final = {
    "duplicates": "many rows were dropped as duplicates",
    "disorder": "the rows are out of time order, or repeat times",
    "early_labels": "labels were used before their time",
    "unmatched": "many labels found no event",
    "late": "many labels came after one was assumed",
    "rejected": "many records were rejected",
    "assumed": "every label was assumed",
    "unlabelled": "too many selections got no label",
    "whole_line": "many sets were the whole line",
}
"""In the order in which they are told: one that can lead to another comes before it."""


def causes(totals: Mapping[str, Any]) -> dict[str, str]:
    """For one selection's totals: what was found, with its cure, by a key of `IN_SHORT`."""
    return dict([*_of_the_join(totals), *_of_the_sets(totals)])


def _of_the_join(totals: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    events, assumed = totals["events"], totals["assumed_labels"]
    joined = totals["labelled"] - assumed
    duplicates, unmatched = totals["duplicate_covariates"], totals["orphans"] + totals["parked"]
    late = totals["rejected_by_reason"].get("late_label", 0) if assumed else 0
    rejected = totals["rejected"] - late
    if duplicates > MANY * (events + duplicates):
        found = f"{_share(duplicates, events + duplicates, 'rows')} were dropped as duplicates."
        cure = "If streams share ids, use a composite id: fields.id = [stream, id]"
        yield "duplicates", f"{found} {cure}, with your own fields' names."
    # Where labels are assumed, each that is lost has left a wrong one in its place.
    if unmatched > (MANY if assumed else UNMATCHED) * (joined + unmatched):
        found = f"{_share(unmatched, joined + unmatched, 'labels')} found no event."
        yield "unmatched", f"{found} Check that both sides have the same ids, keys and partitioner."
    if late > MANY * (joined + late):
        found = f"{_share(late, joined + late, 'labels')} came after join.missing_label was assumed"
        yield "late", f"{found}, and were not used. Raise join.label_timeout."
    if rejected > MANY * (events + rejected):
        reasons = dict(totals["rejected_by_reason"], **({"late_label": 0} if late else {}))
        found = f"{rejected:,} rejected, against {events:,} events taken"
        yield "rejected", f"Many records could not be used: {found}, most as {_most(reasons)}."
    if assumed and not joined:
        found = f"No label came: all {assumed:,} were assumed by join.missing_label."
        yield "assumed", f"{found} Check the labels' source."


def _of_the_sets(totals: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    selected, settled, errors = totals["selected"], totals["settled"], totals["errors"]
    unknown, alpha = selected - settled, totals["alpha"]
    # Where only right sets get a label, even a minority without one hides all the errors.
    flattering = unknown and errors <= alpha / 2 * settled and errors + unknown > alpha * selected
    if unknown > settled or flattering:
        text = (
            f"{_share(unknown, selected, 'selections')} got no label "
            f"({totals['expired']:,} expired, {totals['waiting']:,} still waiting)."
        )
        if not totals["assumed_labels"]:
            text += " If only one outcome is ever labelled, set join.missing_label to the other."
        yield "unlabelled", text
    if totals["unbounded_sets"] > HOLLOW * selected:
        found = f"{_share(totals['unbounded_sets'], selected, 'sets')} covered the whole line."
        cure = "Check the scale, the score and how late the labels come."
        yield "whole_line", f"{found} Such a set cannot miss, and says nothing. {cure}"


def _share(part: int, whole: int, noun: str) -> str:
    return f"{part:,} of {whole:,} {noun} ({part / whole:.0%})"


def _most(counts: dict[str, int]) -> str:
    return max(sorted(counts), key=counts.__getitem__)
