"""A stream's record: how its last alerts of one selection have fared.

It counts the alerts that were raised, in that order, and not the worker's sets, so it stays true
under a limit or a cool-down of the application's own. Outcomes are spread over partitions by event
id, and a consumer group would give them in no fixed order with the sets. So they are read apart
from the group, up to their end, before a sentence is made. On a backlog, the record therefore has
outcomes that came after the set was decided. An alert whose outcome was never written, or was
deleted before it was read, stays unsettled.
"""

import time
from collections import OrderedDict
from contextlib import closing
from typing import Any

from onlinesci.alerts.alert import Alert, Result, Screen, set_key, verdict_on
from onlinesci.alerts.messages import UNREADABLE, Messages
from onlinesci.kafka.cluster import Cluster, Place, UnreachableError
from onlinesci.kafka.scan import Scan
from onlinesci.monitoring import logs
from onlinesci.records import Outcome

History = list[dict[str, Any]]
"""Oldest first, as `entry_of` makes them."""

WINDOW = 100
_MOST_ALERTS = 1000  # in a history
_MOST_RESULTS = 200_000  # read ahead of their alerts
_SKEW_MS = 600_000  # between the clocks of the workers that wrote a set and its outcome


def entry_of(alert: Alert) -> dict[str, Any]:
    """Once it has a `verdict`, it keeps only that and its `key`."""
    key = set_key(alert["zone"], alert.get("selection"), alert["event_id"])
    return {"key": key, "ms": alert["written_ms"], "claim": [alert["direction"], alert["limit"]]}


def trimmed(history: History) -> History:
    settled = [n for n, entry in enumerate(history) if entry.get("verdict") in ("right", "wrong")]
    return history[settled[-WINDOW] if len(settled) >= WINDOW else 0 :][-_MOST_ALERTS:]


def tally(history: History) -> dict[str, int] | None:
    """`None` if so many wait that those which have settled may have been forgotten."""
    verdicts = [entry.get("verdict") for entry in trimmed(history)]
    wrong = verdicts.count("wrong")
    settled = wrong + verdicts.count("right")
    if not settled and len(verdicts) == _MOST_ALERTS:
        return None
    return {"settled": settled, "wrong": wrong, "expired": verdicts.count("expired")}


def waiting(history: History) -> dict[str, int]:
    """When the set of each alert that has no verdict was written."""
    return {entry["key"]: entry["ms"] for entry in history if "verdict" not in entry}


def settle(history: History, results: dict[str, Result]) -> dict[str, Result]:
    """Gives those that were news."""
    news = {}
    for entry in history:
        if "verdict" not in entry and (key := entry["key"]) in results:
            (direction, limit), news[key] = entry.pop("claim"), results[key]
            entry["verdict"] = verdict_on(direction, limit, results[key])
            del entry["ms"]
    return news


class Outcomes:
    """The results in the outcomes topic. It joins no group, and blocks."""

    def __init__(self, cluster: Cluster, topic: str, screen: Screen) -> None:
        self._cluster, self._topic, self._screen = cluster, topic, screen
        self._messages = Messages(screen.config)
        self._results: OrderedDict[str, tuple[int, Result]] = OrderedDict()
        self._next: dict[Place, int] = {}
        self._since_ms = 0

    def known(self, wanted: dict[str, int]) -> dict[str, Result]:
        return {key: self._results[key][1] for key in wanted if key in self._results}

    def find(self, wanted: dict[str, int], reached_ms: int) -> tuple[dict[str, Result], bool]:
        """Read on to the end, or as far past the set written at `reached_ms` as memory allows.

        Gives the wanted results, and whether it came to the end.
        """
        cluster, since_ms = self._cluster, min(wanted.values())
        count = cluster.partitions([self._topic]).get(self._topic)
        if not count:
            raise UnreachableError(f"the topic {self._topic!r} (topics.outcomes) is missing")
        places = [(self._topic, number) for number in range(count)]
        found = self.known(wanted)
        ends = cluster.ends(places)
        if since_ms < self._since_ms or any(self._next.get(p, 1 << 63) > ends[p] for p in places):
            self._next = cluster.offsets_at(places, since_ms - _SKEW_MS)
            self._since_ms = since_ms - _SKEW_MS // 2
            self._results.clear()
        if all(self._next[place] >= ends[place] for place in places):
            return found, True
        starts = cluster.starts(places)
        ranges = {place: (max(self._next[place], starts[place]), ends[place]) for place in places}
        with closing(Scan(cluster.clients, ranges)) as scan:
            heard_s = time.monotonic()
            while not scan.done:
                if not self._make_room(reached_ms):
                    return found, False
                for message in scan.poll(0.1):
                    self._take(message, wanted, found)
                    heard_s = time.monotonic()
                if time.monotonic() - heard_s > self._screen.config.kafka.connect_timeout_s:
                    raise UnreachableError(f"the topic {self._topic!r} gives nothing")
        self._next = ends
        return found, True

    def _make_room(self, reached_ms: int) -> bool:
        while len(self._results) >= _MOST_RESULTS:
            if next(iter(self._results.values()))[0] >= reached_ms:
                return False
            self._results.popitem(last=False)
        return True

    def _take(self, message: Any, wanted: dict[str, int], found: dict[str, Result]) -> None:
        try:
            outcome = self._messages.read(Outcome, message, message.value())
            key = set_key(outcome.stream, outcome.selection, outcome.event_id)
            if key in wanted:
                found[key] = self._screen.result(outcome)
            if self._screen.may_alert(outcome.set):
                self._results[key] = message.timestamp()[1], self._screen.result(outcome)
        except UNREADABLE as error:
            place = f"{self._topic}[{message.partition()}]@{message.offset()}"
            logs.throttled("outcome", f"not an outcome: {place}: {error!s:.200}")
        self._next[self._topic, message.partition()] = message.offset() + 1
