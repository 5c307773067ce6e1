"""The totals of a run: `summary.json`."""

from collections import Counter
from typing import Any

import msgspec

from onlinesci.engine.status import count, ratio
from onlinesci.monitoring.board import PartitionView
from onlinesci.monitoring.budget import most_spent
from onlinesci.report.digest import Digest
from onlinesci.report.verdict import holds_back, judge, plausible

_STREAM_SUMS = ("events", "labelled", "unlabelled", "selected", "settled", "expired", "restarts")
_PARTITION_SUMS = (
    "duplicate_covariates", "duplicate_labels", "orphans", "skipped", "evicted", "future_times",
)  # fmt: skip


def summarise(views: list[PartitionView]) -> dict[str, Any]:
    statuses = [status for view in views for status in view.statuses]
    totals = {name: sum(getattr(status, name) for status in statuses) for name in _STREAM_SUMS}
    errors = count(sum(status.errors for status in statuses))
    settled, expired = totals["settled"], totals["expired"]
    reasons: Counter[str] = Counter()
    for view in views:
        reasons.update(view.counts.rejected)
    return {
        **totals,
        "errors": errors,
        "fcp": ratio(errors, settled),
        # At the end of a run, a selection still waiting is as unknown as one that expired.
        "worst_case_fcp": ratio(errors + totals["selected"] - settled, totals["selected"]),
        "waiting": totals["selected"] - settled - expired,
        "budget_spent": most_spent(statuses),
        "silent": sum(status.silent for status in statuses),
        "warming_up": sum(status.warming_up for status in statuses),
        "frozen": sum(status.frozen for status in statuses),
        "below_critical_level": sum(status.below_critical_level for status in statuses),
        "rejected": reasons.total(),
        "rejected_by_reason": dict(sorted(reasons.items())),
        "pending": sum(view.pending for view in views),
        "parked": sum(view.parked for view in views),
        **{name: sum(getattr(view.counts, name) for view in views) for name in _PARTITION_SUMS},
        "streams": msgspec.to_builtins(statuses),
    }


def assess(summary: dict[str, Any], digest: Digest) -> dict[str, Any]:
    """The summary of a backtest or a replay, which also judges the FCP."""
    streams, errors, settled = summary["streams"], summary["errors"], summary["settled"]
    alpha = digest.setup.config.task.alpha

    def total(key: str) -> Any:
        return sum(stream[key] for stream in streams)

    verdict = judge(errors, settled, alpha)
    if verdict in ("at", "below") and holds_back(summary):
        verdict = "unclear"
    most_errors = sum(stream["settled"] * (stream["fcp_bound"] or 0) for stream in streams)
    return {
        "verdict": verdict,
        "alpha": alpha,
        **{key: value for key, value in summary.items() if key != "streams"},
        "fcp_range": list(plausible(errors, settled)) if settled else None,
        "fcp_bound": ratio(most_errors, settled),
        "aci_fcp": ratio(digest.aci_errors, digest.aci_settled),
        "mean_width": ratio(total("width_sum"), total("bounded_sets")),
        "unbounded_sets": total("unbounded_sets"),
        "streams": streams,
    }
