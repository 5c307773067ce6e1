"""How far behind the application is, as the brokers tell it.

Its own counts cannot tell a calm market from a consumer that is stuck, or has lost its broker.
"""

import contextlib
import threading
import time
from collections.abc import Iterator

from confluent_kafka import KafkaException

from onlinesci.alerts.metrics import Counts
from onlinesci.alerts.topics import Names, ends_of, is_read
from onlinesci.errors import OnlineSCIError
from onlinesci.kafka.auth import without_tokens
from onlinesci.kafka.cluster import Cluster, Place
from onlinesci.monitoring import logs

_INTERVAL_S = 5.0


@contextlib.contextmanager
def watching(cluster: Cluster, names: Names, counts: Counts) -> Iterator[None]:
    """Note the ends of every stage, and move `counts.done_s` on once the group has reached them."""
    stop, topics = threading.Event(), [names.sets, names.candidates, *names.queues.values()]

    def watch() -> None:
        noted_s = counts.done_s
        ends: dict[Place, int] = {}
        reached: dict[Place, int] = {}
        while not stop.wait(_INTERVAL_S):
            try:
                # A look at a partition can take a new connection, so those at rest are left out.
                if is_read(cluster, names.app_id, dict(ends.items() - reached.items())):
                    counts.done_s, reached = noted_s, ends
                    noted_s, ends = time.monotonic(), ends_of(cluster, topics)
            except (OnlineSCIError, KafkaException) as error:
                noted_s, ends, cause = counts.done_s, reached, without_tokens(str(error))
                logs.throttled("backlog", "cannot tell how late the alerts are", detail=cause)

    thread = threading.Thread(target=watch, daemon=True)  # without a broker, it is not waited for
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join(2)
