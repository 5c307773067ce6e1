"""Every metric, declared once. The exporter, the docs and the dashboard's test read this."""

from dataclasses import dataclass
from typing import Literal

OVERFLOW_STREAM = "__other__"
"""Holds the counts of a partition's streams past `limits.metric_streams`, and of dropped ones."""


@dataclass(frozen=True)
class Metric:
    name: str
    kind: Literal["counter", "gauge", "histogram"]
    labels: tuple[str, ...]
    source: str  # the attribute that holds its value
    help: str


def _group(labels: tuple[str, ...], *rows: tuple[str, str, str]) -> tuple[Metric, ...]:
    return tuple(
        Metric(
            f"onlinesci_{name}", "counter" if name.endswith("_total") else "gauge", labels, *rest
        )
        for name, *rest in rows
    )


# fmt: off
EVENT_METRICS = _group(
    ("stream", "partition"),
    ("events_total", "events", "Covariates taken as events."),
    ("labelled_total", "labelled", "Events joined with their label, selected or not."),
    ("unlabelled_total", "unlabelled", "Events that expired without a label, selected or not."),
    ("model_version", "model_version", "Updates of the stream's model. NaN without one."),
)

SELECTION_METRICS = _group(
    ("selection", "stream", "partition"),  # the first only under `[selections]`
    ("selected_total", "selected", "Events selected, each with a prediction set."),
    ("settled_total", "settled", "Selected events whose label has come."),
    ("errors_total", "errors", "Sum of the errors of the settled events."),
    ("expired_total", "expired", "Selected events whose label never came."),
    ("restarts_total", "restarts", "Restarts of the threshold, automatic or by hand."),
    ("bounded_sets_total", "bounded_sets", "Intervals emitted with two finite ends."),
    ("interval_width_total", "width_sum", "Sum of the widths of the bounded intervals."),
    ("unbounded_sets_total", "unbounded_sets", "Intervals emitted that are the whole line."),
    ("alpha", "alpha", "The target for the FCP."),
    ("fcp", "fcp", "Errors over settled events, in all epochs. NaN before the first."),
    ("fcp_bound", "fcp_bound", "What the FCP cannot exceed on any data. From 1 it says nothing."),
    ("budget_spent", "budget_spent", "The share of the error budget spent. NaN without a budget."),
    ("worst_case_fcp", "worst_case_fcp", "The FCP with each expired selection as an error."),
    ("recent_fcp", "recent_fcp", "The FCP of the last 450 to 500 settlements."),
    ("recent_settled", "recent_settled", "Settlements in the window of the recent FCP."),
    ("recent_errors", "recent_errors", "Errors in the window of the recent FCP."),
    ("selection_ratio", "selection_ratio", "Selected events over all events."),
    ("threshold", "threshold", "The threshold q."),
    ("epoch", "epoch", "The number of the present epoch, from 0."),
    ("warming_up", "warming_up", "1 while the stream gathers the labels that it tunes on."),
    ("silent", "silent", "1 while sets are held back because the model cannot reach alpha."),
    ("frozen", "frozen", "1 while the threshold keeps the stream from selecting."),
    ("below_critical_level", "below_critical_level", "1 while no threshold can reach alpha."),
)

STREAM_METRICS = (*EVENT_METRICS, *SELECTION_METRICS)

PARTITION_METRICS = _group(
    ("partition",),
    ("streams", "streams", "Streams in the partition."),
    ("dropped_streams_total", "dropped_streams", "Streams dropped after limits.stream_idle."),
    ("assumed_labels_total", "assumed_labels", "Events that settled with join.missing_label."),
    ("pending_events", "pending", "Events waiting for their label."),
    ("parked_labels", "parked", "Labels waiting for their covariate."),
    ("orphan_labels_total", "orphans", "Labels whose covariate never came."),
    ("duplicate_covariates_total", "duplicate_covariates", "Covariates ignored as repeats."),
    ("duplicate_labels_total", "duplicate_labels", "Labels ignored as repeats."),
    ("skipped_records_total", "skipped", "Tombstones and deletions ignored."),
    ("evicted_total", "evicted", "Events and labels given up early, at a limit."),
    ("future_times_total", "future_times", "Records whose time was too far ahead to be used."),
    ("checkpoint_bytes", "checkpoint_bytes", "Size of the last snapshot and the changes since."),
)

DEAD_LETTERS = Metric(
    "onlinesci_dead_letters_total", "counter", ("partition", "reason"), "rejected",
    "Records sent to the dead-letter topic.",
)
LABEL_DELAY = Metric(
    "onlinesci_label_delay_seconds", "histogram", ("partition",), "delay_buckets",
    "From a decision to its settlement, on the join's clock.",
)
LAG = Metric(
    "onlinesci_lag_records", "gauge", ("partition", "input"), "lag",
    "Offsets between the last commit and the end of an input: covariates or labels, and for the "
    "copier of join.repartition, source_covariates or source_labels.",
)
HELD_BACK = Metric(
    "onlinesci_held_back_seconds", "gauge", ("partition", "input"), "held_back",
    "How long an input's records have been held behind a producer's open transaction.",
)

WORKER_METRICS = (
    *_group(
        (),
        ("ready", "ready", "1 while the worker has restored its partitions and is processing."),
        ("partitions", "partitions", "Partitions that the worker is processing."),
        ("restore_seconds", "restore_seconds", "How long the last restore took."),
        ("aborted_transactions_total", "aborts", "Transactions that failed and were done again."),
    ),
    Metric(
        "onlinesci_commit_seconds", "histogram", (), "commit_seconds",
        "How long a transaction takes to write and commit.",
    ),
    Metric(
        "onlinesci_latency_seconds", "histogram", (), "latency_seconds",
        "From a covariate's record timestamp to the commit of its prediction set.",
    ),
)

SUPERVISOR_METRICS = _group(
    (),
    ("workers", "workers", "Worker processes that are running. Only with --workers."),
    ("worker_restarts_total", "restarts", "Worker processes started again. Only with --workers."),
)
# fmt: on

METRICS = (
    *STREAM_METRICS,
    *PARTITION_METRICS,
    DEAD_LETTERS,
    LABEL_DELAY,
    LAG,
    HELD_BACK,
    *WORKER_METRICS,
    *SUPERVISOR_METRICS,
)
