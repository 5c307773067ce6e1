"""Labels to their events: duplicates, parking and expiry.

An event is *pending* from its covariate to its label or expiry, and then *closed*. A label that
comes first is *parked*. Under `fields.join_on`, the events that one label settles form a *group*.
"""

from collections.abc import Callable, Iterator
from typing import Final

from msgspec import Struct

from onlinesci.config import Config
from onlinesci.engine.clock import Clock
from onlinesci.engine.closed import Closed, Labels
from onlinesci.engine.packed import SavedPacks
from onlinesci.engine.pending import PendingEvents
from onlinesci.engine.state import Counts, Parked, Pending
from onlinesci.engine.waiting import InMemory
from onlinesci.errors import UnusableError, shown
from onlinesci.records import Item, LabelValue, first_of, join_key
from onlinesci.times import NO_TIME

_GROUP: Final = "\0"  # before a group's key among the closed ids, which it could equal
_APART: Final = "\1"  # before an id that the first release told from another spelling of its time
_STRIDES: Final = 10  # one record moves the clock by at most this part of the timeout
_LEAP: Final = "one record's time made events expire"

_Check = Callable[[LabelValue], bool]


class SavedJoin(Struct, array_like=True, omit_defaults=True):
    """Whole, or as it has changed. An event that came and went is there as a closed id only."""

    clock: Clock
    closed: list[Labels]
    pending: dict[str, Pending]
    unparked: list[str]
    parked: dict[str, Parked]
    packs: SavedPacks | None = None  # `pending` has only the events that are in none


class Join:
    def __init__(self, config: Config, counts: Counts, mended: set[str]) -> None:
        self.counts = counts
        self.clock = Clock()
        self.pending = PendingEvents()
        self.parked: InMemory[Parked] = InMemory()
        self.closed = Closed(config.limits.duplicate_window)
        self.timeout_ms = config.join.label_timeout_ms
        self.max_future_ms = config.join.max_future_ms
        self.held = False, False  # whether the broker holds back covariates, and labels
        self.is_grouped = config.fields.join_on is not None
        self._prefix = _GROUP if self.is_grouped else ""
        self._limits = config.limits
        self._fate = "expired" if config.join.missing_label is None else "had join.missing_label"
        self._mended = mended
        self._stride_ms = self.timeout_ms // _STRIDES
        self._proposing = False  # the present record has proposed a time
        self.next_expiry_ms = NO_TIME  # nothing expires until the clock has passed this
        self._unparked: list[str] | None = None

    def tick(self, time_ms: int, item: Item) -> bool:
        """Take a record's time. Returns whether the clock has moved."""
        clock, stride_ms = self.clock, self._stride_ms
        before_ms, proposal = clock.now_ms, clock.proposal
        if proposal is None and 0 < time_ms - before_ms <= stride_ms and True not in self.held:
            clock.now_ms = clock.latest_ms = clock.labels_ms = clock.covariates_ms = time_ms
            return True
        first, self._proposing = first_of(item), False
        key, is_label = getattr(first, "id", None), first.kind in ("label", "overdue")
        if proposal is not None and clock.hear(time_ms, key, is_label):
            self.counts.future_times += proposal.time_ms - clock.now_ms > stride_ms
            self._retime()
        if time_ms > clock.now_ms and clock.proposal is None:
            clock.tick(time_ms, key, is_label, stride_ms)
            self._proposing = clock.proposal is not None
            if self._proposing and _LEAP not in self._mended and self._is_due(time_ms):
                self._mended.add(_LEAP)
        now_ms, (covariates_held, labels_held) = clock.now_ms, self.held
        if is_label and labels_held:
            clock.labels_ms = max(clock.labels_ms, min(time_ms, now_ms))
        elif not is_label and covariates_held:
            clock.covariates_ms = max(clock.covariates_ms, min(time_ms, now_ms))
        if now_ms == before_ms:
            return False
        if not labels_held:
            clock.labels_ms = now_ms
        if not covariates_held:
            clock.covariates_ms = now_ms
        return True

    def is_implausible(self, time_ms: int) -> bool:
        """For a time well ahead of the present: is it well ahead of the other records too?"""
        return time_ms > self.clock.latest_ms + self.max_future_ms

    def has_seen(self, key: str) -> bool:
        closed = self.closed
        return key in self.pending.keys or key in closed.newer or key in closed.older

    def has_label(self, key: str) -> bool:
        return key in self.parked.keys or self.closed.label(self._prefix + key) is not None

    def key_of(self, event_id: str) -> str:
        if ":" not in event_id:
            return event_id
        return _APART + event_id if _APART + event_id in self.pending.keys else join_key(event_id)

    def awaits_nothing(self, label_key: str) -> bool:
        """Whether a label has no covariate still to come."""
        if self.is_grouped:
            return self.pending.has_group(label_key) or _GROUP + label_key in self.closed
        return self.has_seen(label_key)

    def admit(self, key: str, pending: Pending, is_usable: _Check) -> LabelValue | None:
        """Have an event wait, or close it at once and return its label, if that came first.

        The labels' range may have changed since it came.
        """
        group = pending.group
        if group is not None or self.parked.keys:
            if (label := self._early_label(key, group, is_usable)) is not None:
                self.closed.add(key, label)
                return label
            if group is not None:
                self.pending.enter(group, key)
        self.pending.young.put(key, pending)
        if self.clock.proposal is not None:
            self.clock.untimed.append(key)
        return None

    def is_past_timeout(self, key: str) -> bool:
        """Whether a label's own time says that it is late, with no other event to gainsay it."""
        if not self._proposing or len(self.pending.keys) != 1 or self.held[1]:
            return False
        pending, clock = self.pending.get(key), self.clock
        return (
            pending is not None and clock.age_ms(pending.at_ms, clock.latest_ms) > self.timeout_ms
        )

    def match_group(self, key: str, label: LabelValue) -> list[tuple[str, Pending]]:
        """Close and return the events that a label settles, under `fields.join_on`."""
        members = self.pending.members(key)
        found = [(member, event) for member in members if (event := self.pending.pop(member))]
        for member, _ in found:
            self.closed.add(member, label)
        if found:
            self.closed.add(_GROUP + key, label)
        else:
            self.unmatched(key, label)
        return found

    def unmatched(self, key: str, label: LabelValue) -> None:
        """Park a label that no event waits for, or count it, or refuse it."""
        if self._prefix + key in self.closed:
            first = self.closed.label(self._prefix + key)
        elif (parked := self.parked.get(key)) is not None:
            first = parked.value
        else:
            return self._park(key, label)
        if first is None:
            if self._prefix:  # too late for those that expired, and in time for any still to come
                self.closed.add(_GROUP + key, label)
            raise UnusableError("late_label", f"event {shown(key)} had already {self._fate}")
        if first != label:
            raise UnusableError(
                "corrected_label", f"event {shown(key)} already has the label {shown(first)}"
            )
        self.counts.duplicate_labels += 1
        return None

    def age_ms(self, key: str, pending: Pending) -> int:
        clock = self.clock
        return 0 if key in clock.untimed else clock.age_ms(pending.at_ms, clock.latest_ms)

    def give_up(self, key: str) -> Pending | None:
        """Close an event without its label."""
        pending = self.pending.pop(key)
        if pending is not None:
            self.closed.add(key, None)
            if pending.group is not None and not self.pending.has_group(pending.group):
                self.closed.add(_GROUP + pending.group, None)
        return pending

    def overdue(self) -> Iterator[str]:
        """The events that have waited longer than the timeout. The caller gives each one up."""
        clock, timeout_ms = self.clock, self.timeout_ms
        while (event := self.pending.oldest()) is not None:
            if clock.age_ms(event[1].at_ms, clock.labels_ms) <= timeout_ms:
                break
            yield event[0]
        while (label := self.parked.oldest()) is not None:
            if clock.age_ms(label[1].at_ms, clock.covariates_ms) <= timeout_ms:
                break
            self.orphan(label[0])
        self.next_expiry_ms = self._oldest_ms() + timeout_ms

    def surplus(self) -> Iterator[str]:
        """The oldest events, for as long as there is no room for one more."""
        while len(self.pending.keys) >= self._limits.pending and (oldest := self.pending.oldest()):
            self.counts.evicted += 1
            yield oldest[0]

    def forget_time(self) -> None:
        self.clock, self.next_expiry_ms = Clock(), NO_TIME

    def orphan(self, key: str) -> None:
        self._unpark(key)
        self.counts.orphans += 1

    def pack(self, keep: int) -> None:
        """Pack all but about `keep` events. Those that have yet to be timed stay as they are."""
        self.pending.pack(max(keep, len(self.clock.untimed)))

    def save(self, full: bool) -> SavedJoin:
        young, unparked = self.pending.young, [] if full else self._unparked or []
        return SavedJoin(
            self.clock, self.closed.save(full), young.save(full), unparked, self.parked.save(full),
            self.pending.packed.save(full, len(young)),
        )  # fmt: skip

    def load(self, saved: SavedJoin) -> None:
        self.clock, young = saved.clock, self.pending.young
        self.closed.load(saved.closed)
        for part in saved.closed if young.keys else ():
            for key in filter(young.keys.__contains__, part):
                young.pop(key)
        for key in saved.unparked:
            self.parked.pop(key)
        for key, pending in saved.pending.items():
            young.put(key, pending)
        for key, parked in saved.parked.items():
            self.parked.put(key, parked)
        if saved.packs is not None:
            self.pending.trim(saved.packs.young)
            self.pending.packed.load(saved.packs)

    def respell(self) -> None:
        """Key what the first release stored under ids as they were spelled."""
        pending, parked = self.pending, self.parked
        if any(key != join_key(key) for key in (*pending.keys, *parked.keys)):
            self.pending, self.parked = PendingEvents(), InMemory()
            for spelled, event in pending.items():
                key = join_key(spelled)
                key = _APART + spelled if key in self.pending.keys else key
                event.spelled = None if key == spelled else spelled
                self.pending.young.put(key, event)
            for spelled, label in parked.save(full=True).items():
                self.parked.put(join_key(spelled), label)
        self.closed.rekey(join_key)

    def follow(self) -> None:
        """Gather changes from here on, for the next `save`."""
        self._unparked = []
        for table in (self.closed, self.pending.young, self.pending.packed, self.parked):
            table.follow()

    def _early_label(self, key: str, group: str | None, is_usable: _Check) -> LabelValue | None:
        if group is not None and (label := self.closed.label(_GROUP + group)) is not None:
            return label if is_usable(label) else None
        if (parked := self._unpark(group or key)) is None:
            return None
        if not is_usable(parked.value):
            self.counts.orphans += 1
            return None
        if group is not None:
            self.closed.add(_GROUP + group, parked.value)
        return parked.value

    def _park(self, key: str, label: LabelValue) -> None:
        while len(self.parked.keys) >= self._limits.parked and (oldest := self.parked.oldest()):
            self.orphan(oldest[0])
            self.counts.evicted += 1
        self.parked.put(key, Parked(label, self.clock.now_ms))
        if self.clock.proposal is not None:
            self.clock.untimed.append(self._prefix + key)

    def _unpark(self, key: str) -> Parked | None:
        parked = self.parked.pop(key)
        if parked is not None and self._unparked is not None:
            self._unparked.append(key)
        return parked

    def _retime(self) -> None:
        """What came under a proposal waits from the time that it has led to."""
        time_ms = self.clock.now_ms
        young = self.pending.young
        for key in self.clock.untimed:
            if (pending := young.get(key)) is not None:
                pending.at_ms = time_ms
                young.put(key, pending)
            label_key = key.removeprefix(self._prefix)
            if key.startswith(self._prefix) and (parked := self.parked.get(label_key)):
                parked.at_ms = time_ms
                self.parked.put(label_key, parked)
        self.clock.untimed = []

    def _oldest_ms(self) -> int:
        heads = self.pending.oldest(), self.parked.oldest()
        oldest_ms = min([self.clock.now_ms, *(head[1].at_ms for head in heads if head)])
        return max(oldest_ms, self.clock.origin_ms)

    def _is_due(self, time_ms: int) -> bool:
        return (
            bool(self.pending.keys or self.parked.keys)
            and time_ms - self._oldest_ms() > self.timeout_ms
        )
