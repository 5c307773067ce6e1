"""Taking partitions on: the check before a worker joins, and the restore beside its other work."""

import contextlib
import threading
from collections.abc import Callable
from concurrent.futures import Future, wait

from onlinesci.engine import checkpoint
from onlinesci.engine.settings import settings_of
from onlinesci.engine.setup import Setup
from onlinesci.errors import CheckpointError, InputError
from onlinesci.kafka.cache import remove_abandoned
from onlinesci.kafka.chain import ChainReader, read_note
from onlinesci.kafka.claims import head_of
from onlinesci.kafka.cluster import Cluster
from onlinesci.kafka.partition import Partition
from onlinesci.kafka.restore import Restorer, Terms, group_offsets
from onlinesci.kafka.scan import OffsetGoneError, Scan
from onlinesci.kafka.topics import Topics


def check_settings(setup: Setup, cluster: Cluster, topics: Topics, count: int) -> int:
    """Refuse settings that a checkpoint would refuse. Returns the latest claim that any has.

    It waits for no transaction, and leaves a damaged checkpoint for its owner to report.
    """
    latest_ms, accepted = 0, [settings_of(setup)]
    places = [(topics.state, number) for number in range(count)]
    # The notes come first: they are committed, so the ends that follow lie past their snapshots.
    with contextlib.closing(cluster.clients.reader("read_uncommitted")) as consumer:
        group = group_offsets(cluster, consumer, topics, list(range(count)))
    starts, ends = cluster.starts(places), cluster.ends(places)
    for place in places:
        number, note = place[1], read_note(group[place[1]][0].metadata)
        start = note[1] if note and starts[place] <= note[1] else starts[place]
        reader = ChainReader(number)
        try:
            with contextlib.closing(Scan(cluster.clients, {place: (start, ends[place])})) as scan:
                for message in scan:
                    reader.add(message)
                    if note and reader.snapshot is not None:
                        break
            if reader.snapshot is None:
                continue
            head = head_of(reader.snapshot)
            latest_ms = max(latest_ms, head.position.claim_ms)
            if head.settings is not None and head.settings not in accepted:
                checkpoint.restore(setup, [reader.snapshot], stock=checkpoint.unopened)
                accepted.append(head.settings)
        except (CheckpointError, OffsetGoneError):
            continue
        except InputError as error:
            raise InputError(f"partition {number} of {topics.state!r}: {error}") from None
    return latest_ms


class Intake:
    """Restores in a thread of its own. It writes nothing, so it can be left behind at any time."""

    def __init__(self, cluster: Cluster, topics: Topics, numbers: list[int], terms: Terms) -> None:
        """The partitions' last writers must have been fenced."""
        self._cancelled = threading.Event()
        self._result: Future[list[Partition]] = Future()

        def restore() -> list[Partition]:
            with contextlib.closing(cluster.clients.reader()) as consumer:
                restorer = Restorer(cluster, consumer, topics, numbers, self._cancelled)
            with contextlib.closing(restorer):
                while not (self._cancelled.is_set() or restorer.read_some()):
                    pass
            remove_abandoned(terms.setup.config)
            return [restorer.partition(n, terms) for n in numbers if not self._cancelled.is_set()]

        self._thread = threading.Thread(target=self._run, args=(restore,), daemon=True)
        self._thread.start()

    def poll(self, timeout_s: float) -> list[Partition] | None:
        """The partitions, once all are restored. Raises what the restore raised."""
        return self._result.result() if wait([self._result], timeout_s).done else None

    def cancel(self, timeout_s: float = 0.0) -> None:
        self._cancelled.set()
        self._thread.join(timeout_s)

    def _run(self, restore: Callable[[], list[Partition]]) -> None:
        try:
            self._result.set_result(restore())
        except BaseException as error:
            self._result.set_exception(error)
