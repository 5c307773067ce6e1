"""How far the sources have been copied.

Each transaction records it in a compacted topic, because a group's offsets expire after a week
without members, and copying again would double every event.
"""

from collections.abc import Callable
from contextlib import closing
from typing import Any

import msgspec
from confluent_kafka import KafkaException, TopicPartition

from onlinesci.errors import CheckpointError
from onlinesci.kafka.cluster import Cluster, Place
from onlinesci.kafka.repartition.layout import progress_topic
from onlinesci.kafka.restore import check_offset
from onlinesci.kafka.scan import Scan
from onlinesci.kafka.topics import Topics
from onlinesci.kafka.watch import is_recreated

KEY = b"offsets"
# No topic has this name. Without it the copies place an id that is a time by its spelling, as the
# first release did, and must go on so: the labels of waiting events would otherwise go elsewhere.
_BY_TIME = "times in UTC"
_ID = "id of "  # nor one that begins so: a source's name and its topic id follow

Offsets = dict[Place, int]


def encode(offsets: Offsets, as_text: bool, ids: dict[str, str]) -> bytes:
    by_topic: dict[str, dict[int, int]] = {} if as_text else {_BY_TIME: {}}
    by_topic |= {f"{_ID}{name} {topic_id}": {} for name, topic_id in ids.items()}
    for (name, number), offset in offsets.items():
        by_topic.setdefault(name, {})[number] = offset
    return msgspec.json.encode(by_topic)


def source_places(cluster: Cluster, topics: Topics) -> list[Place]:
    counts = cluster.partitions(list(topics.sources))
    return [(name, number) for name, count in counts.items() for number in range(count)]


def committed(cluster: Cluster, member: Any, places: list[Place]) -> Offsets:
    """The group's offsets, where it has any."""

    def ask() -> Offsets:
        asked = [TopicPartition(*place) for place in places]
        answers = member.committed(asked, timeout=5) if asked else []
        for at in answers:
            if at.error:
                raise KafkaException(at.error)
        return {(at.topic, at.partition): at.offset for at in answers if at.offset >= 0}

    return cluster.ask("read the offsets of the repartitioning group", ask)


def resume(
    cluster: Cluster,
    member: Any,
    topics: Topics,
    ids: dict[str, str],
    accept_gap: bool,
    waiting: Callable[[], None],
) -> tuple[Offsets, bool]:
    """Where to go on in each source partition, and whether times are placed as text.

    Call it once the last copier has been fenced.
    """
    places = source_places(cluster, topics)
    starts, ends = cluster.starts(places), cluster.ends(places, committed=False)
    last = _last_saved(cluster, progress_topic(topics), waiting)
    if last is not None:
        saved = {(name, n): offset for name, found in last.items() for n, offset in found.items()}
    else:
        saved = committed(cluster, member, places)  # set by hand, to say where to begin
        counts = cluster.partitions(list(topics.inputs))
        copies = [(name, number) for name, count in counts.items() for number in range(count)]
        if not saved and any(cluster.ends(copies, committed=False).values()):
            raise CheckpointError(
                f"{topics.inputs[0]!r} or {topics.inputs[1]!r} has records, but "
                f"{progress_topic(topics)!r} does not say how far the sources were copied. "
                "Nothing was changed. Start afresh under a new kafka.group_id"
            )
        reset = cluster.clients.config.kafka.client.get("auto.offset.reset")
        if reset in ("latest", "largest", "end"):
            saved = cluster.ends(places) | saved
    known = dict(key.split(" ")[-2:] for key in last or () if key.startswith(_ID))
    recreated = {name: is_recreated(known.get(name, ""), now) for name, now in ids.items()}
    offsets = {
        at: check_offset(at, saved.get(at, low), low, ends[at], recreated[at[0]], accept=accept_gap)
        for at, low in starts.items()
    }
    return offsets, _is_as_text(last)


def places_as_text(cluster: Cluster, topics: Topics) -> bool:
    """Whether the copies place an id that is a time by its spelling."""
    return _is_as_text(_last_saved(cluster, progress_topic(topics), lambda: None))


def _is_as_text(last: dict[str, dict[int, int]] | None) -> bool:
    return last is not None and _BY_TIME not in last


def _last_saved(
    cluster: Cluster, topic: str, waiting: Callable[[], None]
) -> dict[str, dict[int, int]] | None:
    place = topic, 0
    span = cluster.starts([place])[place], cluster.ends([place], committed=False)[place]
    last = None
    with closing(Scan(cluster.clients, {place: span})) as scan:
        while not scan.done:
            waiting()
            last = next((m for m in reversed(scan.poll(0.1)) if m.key() == KEY), last)
    if last is None:
        return None
    try:
        return msgspec.json.decode(last.value() or b"", type=dict[str, dict[int, int]])
    except (msgspec.DecodeError, UnicodeError) as error:
        raise CheckpointError(f"the last record of {topic!r} is corrupt: {error}") from None
