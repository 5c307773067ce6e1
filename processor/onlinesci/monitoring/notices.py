"""What a person should hear about when one commit's view of a partition follows another."""

from collections.abc import Callable

from onlinesci.engine.status import StreamStatus
from onlinesci.monitoring import logs
from onlinesci.monitoring.board import PartitionView
from onlinesci.monitoring.budget import running_out
from onlinesci.monitoring.tally import Change

_ENOUGH_LABELS = 200

# Gravest first. Several can hold for one cause, so only the first that does is told.
_TROUBLES: tuple[tuple[Callable[[StreamStatus], bool], str], ...] = (
    (
        lambda status: status.below_critical_level,
        "alpha is below the critical level: no threshold reaches it with this model, "
        "so the stream is silent",
    ),
    (lambda status: status.silent, "a stream is silent: its model cannot reach alpha"),
    (lambda status: status.frozen, "a stream is frozen"),
    (running_out, "a stream has nearly spent its error budget"),
)


class Notices:
    def __init__(self, partition: int) -> None:
        self._partition = partition
        self._joined = 0  # since the join was last judged
        self._unmatched = 0

    def compare(self, before: PartitionView, after: PartitionView, changes: list[Change]) -> None:
        first = next(iter(after.alphas)) or None
        self._joined -= after.counts.assumed_labels - before.counts.assumed_labels
        for was, now in changes:
            if now.selection == first:
                self._joined += now.labelled - (was.labelled if was else 0)
            selection = {"selection": now.selection} if now.selection else {}
            where = {"stream": now.stream, **selection, "partition": self._partition}
            for holds, message in _TROUBLES:
                if holds(now):
                    if not (was and holds(was)):
                        logs.throttled(f"{message} {now.selection}", message, 1, **where)
                    break
            if now.restarts > (was.restarts if was else 0):
                kind = f"restart {now.selection}"
                logs.throttled(kind, "a stream restarted", 1, **where, epoch=now.epoch)
        if evicted := after.counts.evicted - before.counts.evicted:
            message = "at limits.pending or limits.parked: the oldest are given up early"
            logs.throttled("evicted", message, evicted, partition=self._partition)
        if ahead := after.counts.future_times - before.counts.future_times:
            message = "a time is past join.max_future, and does not move the clock"
            logs.throttled("future", message, ahead, partition=self._partition)
        late = [view.counts.rejected.get("late_label", 0) for view in (before, after)]
        if after.counts.assumed_labels and late[1] > late[0]:
            message = "a label came after join.missing_label was assumed: raise join.label_timeout"
            logs.throttled("assumed", message, late[1] - late[0], partition=self._partition)
        self._unmatched += (
            after.parked + after.counts.orphans - before.parked - before.counts.orphans
        )
        if self._joined + self._unmatched >= _ENOUGH_LABELS:
            if self._unmatched > self._joined:
                logs.throttled(
                    "unmatched",
                    "most labels find no covariate: check the ids, keys and partitioners with "
                    "`onlinesci doctor`",
                    self._unmatched,
                    partition=self._partition,
                )
            self._joined = self._unmatched = 0
