"""The totals of a run: `summary.json`."""

from collections import Counter
from typing import Any

import msgspec

from onlinesci.engine.status import StreamStatus, count, ratio
from onlinesci.monitoring.board import PartitionView
from onlinesci.monitoring.budget import most_spent
from onlinesci.monitoring.doubts import IN_SHORT, causes
from onlinesci.report.digest import Digest
from onlinesci.report.verdict import Summary, gravest, plausible, verdict_of

_EVENT_SUMS = ("events", "labelled", "unlabelled", "dropped_streams")
_SET_SUMS = ("selected", "settled", "expired", "restarts", "unbounded_sets")
_FLAGS = ("silent", "warming_up", "frozen", "below_critical_level")
_PARTITION_SUMS = (
    "duplicate_covariates", "duplicate_labels", "orphans", "skipped", "evicted", "future_times",
    "assumed_labels",
)  # fmt: skip


def summarise(views: list[PartitionView], of_the_table: dict[str, str] | None = None) -> Summary:
    """Events and labels count once, and sets under each selection that gave one."""
    statuses = [status for view in views for status in view.statuses]
    events = {name: sum(view.total(name) for view in views) for name in _EVENT_SUMS}
    join = _of_the_join(views)
    alphas = {name: alpha for view in views for name, alpha in view.alphas.items()}
    selections = {}
    for name, alpha in alphas.items():
        own = {"alpha": alpha, **_of_sets([s for s in statuses if (s.selection or "") == name])}
        found = causes(events | join | own) | (of_the_table or {})
        selections[name] = {"causes": {key: found[key] for key in IN_SHORT if key in found}, **own}
    return {
        "causes": _all_causes(selections),
        **events,
        **_of_sets(statuses),
        **join,
        **({"selections": selections} if any(selections) else {}),
        "streams": msgspec.to_builtins(statuses),
    }


def assess(summary: Summary, digests: dict[str, Digest]) -> Summary:
    """The summary of a backtest or a replay, which also judges each selection's FCP."""
    streams, judged = summary["streams"], {}
    for name, digest in digests.items():
        own = summary.get("selections", {}).get(name) or summary
        own = own | {"alpha": digest.alpha}
        rows = [row for row in streams if row.get("selection", "") == name]
        judged[name] = {"verdict": verdict_of(own), **own, **_figures(own, rows, [digest])}
    alphas = {digest.alpha for digest in digests.values()}
    return {
        "verdict": gravest(one["verdict"] for one in judged.values()),
        "causes": summary["causes"],
        "alpha": alphas.pop() if len(alphas) == 1 else None,
        **{key: value for key, value in summary.items() if key not in ("selections", "streams")},
        **_figures(summary, streams, list(digests.values())),
        **({"selections": judged} if "selections" in summary else {}),
        "streams": streams,
    }


def _of_the_join(views: list[PartitionView]) -> Summary:
    reasons: Counter[str] = Counter()
    for view in views:
        reasons.update(view.counts.rejected)
    return {
        "rejected": reasons.total(),
        "rejected_by_reason": dict(sorted(reasons.items())),
        "pending": sum(view.pending for view in views),
        "parked": sum(view.parked for view in views),
        **{name: sum(getattr(view.counts, name) for view in views) for name in _PARTITION_SUMS},
    }


def _of_sets(statuses: list[StreamStatus]) -> Summary:
    totals = {name: sum(getattr(status, name) for status in statuses) for name in _SET_SUMS}
    errors = count(sum(status.errors for status in statuses))
    selected, settled = totals["selected"], totals["settled"]
    return {
        **totals,
        "errors": errors,
        "fcp": ratio(errors, settled),
        # At the end of a run, a selection still waiting is as unknown as one that expired.
        "worst_case_fcp": ratio(errors + selected - settled, selected),
        "waiting": selected - settled - totals["expired"],
        "budget_spent": most_spent(statuses),
        **{name: sum(getattr(status, name) for status in statuses) for name in _FLAGS},
    }


def _all_causes(selections: dict[str, Summary]) -> dict[str, str]:
    """What all selections have in common is said once, and the rest under their names."""
    found = {}
    for cause in IN_SHORT:
        texts = {name: one["causes"].get(cause) for name, one in selections.items()}
        if len(set(texts.values())) > 1:
            found[cause] = " ".join(f"Under {name}: {text}" for name, text in texts.items() if text)
        elif text := next(iter(texts.values()), None):
            found[cause] = text
    return found


def _figures(totals: Summary, rows: list[dict[str, Any]], digests: list[Digest]) -> Summary:
    errors, settled = totals["errors"], totals["settled"]
    one_rate = settled and len({digest.alpha for digest in digests}) == 1
    aci_errors, aci_settled = map(sum, zip(*(digest.aci() for digest in digests), strict=True))
    widths, bounded = (sum(row[key] for row in rows) for key in ("width_sum", "bounded_sets"))
    return {
        "fcp_range": list(plausible(errors, settled)) if one_rate else None,
        "fcp_bound": ratio(sum(row["settled"] * (row["fcp_bound"] or 0) for row in rows), settled),
        "aci_fcp": ratio(aci_errors, aci_settled),
        "mean_width": ratio(widths, bounded),
    }
