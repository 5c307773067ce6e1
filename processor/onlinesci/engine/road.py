"""The road that every record takes: past the clock, through the join, to its stream."""

from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Final

from onlinesci import limits
from onlinesci.engine.decide import Decider
from onlinesci.engine.effects import Effects, Lane, Run
from onlinesci.engine.join import Join
from onlinesci.engine.lookahead import Lookahead
from onlinesci.engine.observer import Observer
from onlinesci.engine.settle import Settler
from onlinesci.engine.setup import Setup
from onlinesci.engine.state import Pending
from onlinesci.engine.streams import Streams
from onlinesci.errors import UnusableError
from onlinesci.records import (
    Batch,
    Covariate,
    Item,
    LabelValue,
    Overdue,
    Rejected,
    Skipped,
    join_key,
)
from onlinesci.times import NO_TIME

_FLOOD: Final = "very many events expired before one record"
_SPELLING: Final = "an id that is a time was matched as text"


class Road:
    def __init__(self, setup: Setup, join: Join, streams: Streams) -> None:
        self.effects = Effects()
        self.observers: list[Observer] = []
        self._join = join
        self._streams = streams
        self._mended = setup.mended
        self._score = setup.score
        self._decider = Decider(setup, streams, self.effects, self.observers)
        self._settler = Settler(setup, join, streams, self.effects, self.observers)
        self._missing_label = setup.config.missing_label
        self._most_pending = setup.config.limits.pending
        self._drops_streams = setup.config.limits.stream_idle is not None

    def take(self, runs: Iterable[Run], ahead: Lookahead, horizon_ms: int | None) -> None:
        """Take each run of records. With no `horizon_ms`, their times say nothing.

        A worker spends its time here, and a call costs a twentieth of an event. So this works on
        the join's tables itself, and calls out for what is rare.
        """
        join, streams, by_name = self._join, self._streams, self._streams.by_name
        clock, closed, packed, parked = join.clock, join.closed, join.pending.packed, join.parked
        young, fresh = join.pending.young.entries, join.pending.young.fresh
        room = self._most_pending - packed.count  # for the young; it can only grow meanwhile
        decide, settle = self._decider.decide, self._settler.settle
        score, is_grouped, reads_labels = self._score, join.is_grouped, self._score.reads_labels
        for lane, positions in runs:
            items, sources, time_ms = lane.items, lane.sources, lane.clocks_ms[positions[0]]
            if (
                time_ms > clock.covariates_ms
                or time_ms > clock.labels_ms
                or clock.proposal is not None
            ) and horizon_ms is not None:
                self._tick(items[positions[0]], time_ms, horizon_ms)
            is_usual = clock.proposal is None and not is_grouped
            for position in positions:
                item = items[position]
                try:
                    if item.kind == "label":
                        key = item.id
                        known = label = item.value
                        if reads_labels:
                            known = score.known(label)
                        if ":" in key:
                            key = self._label_key(key)
                        if not is_usual and self._settles_apart(key, label, known):
                            continue
                        if (pending := young.pop(key, None)) is not None:
                            fresh.pop(key, None)
                        elif not packed.count or (pending := packed.pop(key)) is None:
                            join.unmatched(key, label)
                            continue
                        closed.add(key, label)
                        settle(key, pending, label, known)
                    elif item.kind == "covariate":
                        key = item.id
                        if ":" in key:
                            key = join_key(key)
                        if (
                            key in young
                            or key in closed.newer
                            or key in closed.older
                            or (packed.count and packed.place_of(key) is not None)
                        ):
                            join.counts.duplicate_covariates += 1
                            continue
                        stream = by_name.get(item.stream) or streams.new(item.stream)
                        if stream.model is None:
                            pending = decide(stream, item, None, clock, sources[position])
                        else:
                            row, modelled = ahead.forecast(stream, stream.model, position)
                            pending = decide(stream, item, modelled, clock, sources[position])
                            pending.row = row
                        if is_usual and key is item.id and not parked.entries and len(young) < room:
                            young[key] = fresh[key] = pending
                        else:
                            self._admit(key, item, pending)
                    else:
                        self._take_other(item, sources[position])
                except UnusableError as error:
                    self._refuse(error, sources[position])

    def expire(self) -> None:
        """Give up on the overdue events, or on as many as may go at once."""
        overdue, clock = self._join.overdue(), self._join.clock
        for key in islice(overdue, limits.EXPIRED_AT_ONCE):
            self.give_up(key, self._missing_label)
        clock.expiring = next(overdue, None) is not None
        if clock.expiring:
            self._mended.add(_FLOOD)

    def give_up(self, key: str, assumed: LabelValue | None) -> None:
        """Wait no longer for an event's label. It expires, unless a label is assumed."""
        if (pending := self._join.give_up(key)) is None:
            return
        if assumed is None:
            self._settler.expire(key, pending)
        else:
            self._streams.by_index[pending.stream].assume(pending.number)
            self._join.counts.assumed_labels += 1
            self._settler.settle(key, pending, assumed, self._score.known(assumed))

    def _tick(self, item: Item, time_ms: int, horizon_ms: int) -> None:
        join = self._join
        if time_ms > horizon_ms and join.is_implausible(time_ms):
            join.counts.future_times += 1
            time_ms = NO_TIME
        if not join.tick(time_ms, item):
            return
        clock = join.clock
        if clock.now_ms > join.next_expiry_ms:
            self.expire()
        if self._drops_streams:
            for stream in self._streams.drop_idle(clock.now_ms, clock.origin_ms):
                for observer in self.observers:
                    for track in stream.tracks:
                        observer.dropped(stream, track)

    def _admit(self, key: str, covariate: Covariate, pending: Pending) -> None:
        """Make room for an event, and have it wait, unless its label came first."""
        if key != covariate.id:
            pending.spelled = covariate.id
            self._mended.add(_SPELLING)
        if covariate.group is not None:
            pending.group = join_key(covariate.group)
        for oldest in self._join.surplus():
            self.give_up(oldest, None)
        if (label := self._join.admit(key, pending, self._is_usable)) is not None:
            self._settler.settle(key, pending, label, self._score.known(label), waited=False)

    def _is_usable(self, label: LabelValue) -> bool:
        try:
            self._score.known(label)
        except UnusableError:
            return False
        return True

    def _label_key(self, event_id: str) -> str:
        key = self._join.key_of(event_id)
        if key != event_id:
            self._mended.add(_SPELLING)
        return key

    def _settles_apart(self, key: str, label: LabelValue, known: LabelValue) -> bool:
        """Expire an event that this label is too late for, and settle a group if it names one."""
        join = self._join
        if join.clock.proposal is not None and join.is_past_timeout(key):
            self.give_up(key, self._missing_label)
        if join.is_grouped:
            for member, pending in join.match_group(key, label):
                self._settler.settle(member, pending, label, known)
        return join.is_grouped

    def _take_other(self, item: Batch | Rejected | Overdue | Skipped, source: object) -> None:
        if item.kind == "batch":
            self._take_batch(item, source)
        elif item.kind == "rejected":
            raise UnusableError(item.reason, item.detail)
        elif item.kind == "overdue":
            self.give_up(join_key(item.id), self._missing_label)
        else:
            self._join.counts.skipped += 1

    def _take_batch(self, batch: Batch, source: object) -> None:
        """Each part is counted for itself, and the record becomes one dead letter at most."""
        rejected = self.effects.rejected
        before, marks = len(rejected), ["0"] * len(batch.items)
        self.take(self._parts(batch, source, marks), Lookahead(batch.items), None)
        if refused := len(rejected) - before:
            del rejected[before + 1 :]
            first = rejected[before][0]
            first.detail += f" (and {refused - 1} more in this record)" if refused > 1 else ""
            first.items = "".join(marks)

    def _parts(self, batch: Batch, source: object, marks: list[str]) -> Iterator[Run]:
        """Marks each that is then refused."""
        join, lane, count, rejected = self._join, Lane(), len(batch.items), self.effects.rejected
        lane.extend(batch.items, [NO_TIME] * count, [source] * count)
        for position, item in enumerate(batch.items):
            if not (batch.is_row and item.kind == "covariate" and join.has_seen(join_key(item.id))):
                before = len(rejected)
                yield lane, (position,)
                if len(rejected) > before:
                    marks[position] = "1"
            elif self._is_another_streams(item):
                join.counts.duplicate_covariates += 1
                return  # its label is not that event's

    def _is_another_streams(self, covariate: Covariate) -> bool:
        stream = self._streams.by_name.get(covariate.stream)
        pending = self._join.pending.get(join_key(covariate.id))
        return stream is None or (pending is not None and pending.stream != stream.index)

    def _refuse(self, error: UnusableError, source: object) -> None:
        counts = self._join.counts.rejected
        counts[error.reason] = counts.get(error.reason, 0) + 1
        self.effects.rejected.append((Rejected(error.reason, str(error)), source))
