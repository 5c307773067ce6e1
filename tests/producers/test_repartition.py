"""`join.repartition`, on a real broker."""

import json
import random
import re
import signal
import time

from confluent_kafka import TopicPartition, murmur2
from confluent_kafka.admin import AdminClient, NewPartitions
from hypothesis import given
from hypothesis import strategies as st

from onlinesci.cli.common import connect
from onlinesci.engine.effects import Lane
from onlinesci.formats.rows import make_setup
from onlinesci.formats.schemas import avro_schema
from onlinesci.kafka.repartition import Repartitioner, copier
from onlinesci.kafka.repartition.order import take_in_order
from onlinesci.kafka.worker import Worker
from onlinesci.kafka.writer import ORIGIN_HEADER
from tests.producers.support import EVERY_EVENT, headers_of, serializer
from tests.support.deployment import Deployment, merged
from tests.support.registry import Registry
from tests.support.topics import create_topics
from tests.support.waiting import wait_until

REPARTITIONED = merged(EVERY_EVENT, {"join": {"repartition": True}})


def send_events(d, numbers, start_ms=None):
    """Covariates keyed by shop, and their labels with no key, to any of three partitions."""
    for n in numbers:
        draw = random.Random(n)
        x, y = ({"timestamp": start_ms + 1000 * n + lag} if start_ms else {} for lag in (0, 2500))
        covariate = {"event_id": n, "prediction": 0}
        d.send(d.covariates, covariate, f"shop-{n % 7}", headers={"n": str(n)}, **x)
        label = {"event_id": n, "label": draw.gauss(0, 2)}
        d.send(d.labels, label, None, partition=draw.randrange(3), **y)
    d.flush()


def assert_copied_once(d):
    for source, side in ((d.covariates, "covariates"), (d.labels, "labels")):
        origins = [headers_of(m)[ORIGIN_HEADER] for m in d.read(f"{d.name}-{side}-by-id")]
        expected = [f"{source} {m.partition()} {m.offset()}" for m in d.read(source)]
        assert sorted(origins) == sorted(expected)


@given(st.lists(st.lists(st.integers(0, 30)), min_size=1, max_size=4), st.randoms())
def test_the_order_is_that_of_a_merge_by_time_however_the_records_are_fetched(partitions, draw):
    unfetched = [[(ms, (p, n)) for n, ms in enumerate(sorted(c))] for p, c in enumerate(partitions)]
    everything = sorted(name for records in unfetched for _, name in records)
    lanes, taken = [Lane() for _ in partitions], []
    while any(unfetched):
        p = draw.choice([p for p, records in enumerate(unfetched) if records])
        ms, name = unfetched[p].pop(0)
        lanes[p].extend([name], [ms], [None])
        for lane, records in zip(lanes, unfetched, strict=True):
            lane.more_to_come = bool(records)
        taken += take_in_order(lanes, horizon_ms=100)
    assert [ms for ms, _, _ in taken] == sorted(ms for clocks in partitions for ms in clocks)
    assert sorted((name for _, name, _ in taken), key=lambda name: name[0]) == everything


def test_a_time_far_ahead_does_not_hold_its_partition_up():
    odd, busy = Lane(), Lane()
    odd.extend(["2099", "a"], [10**15, 2], [None] * 2)
    busy.extend(["b", "c"], [1, 3], [None] * 2)
    busy.more_to_come = True
    assert [item for _, item, _ in take_in_order([odd, busy], 100)] == ["2099", "b", "a", "c"]


def test_labels_wait_for_what_a_transaction_holds_back_and_covariates_do_not():
    covariates, labels, held = Lane(), Lane(), Lane()
    covariates.extend(["x1", "x5"], [1, 5], [None] * 2)
    labels.extend(["y2", "y6"], [2, 6], [None] * 2)
    held.held_back = True

    def take():
        taken = take_in_order([covariates, labels, held], 100, {labels, held})
        return [item for _, item, _ in taken]

    assert take() == ["x1", "x5"]
    held.extend(["y3"], [3], [None])
    assert take() == ["y2", "y3"]
    held.held_back = False
    assert take() == ["y6"]


def test_copies_begun_by_the_first_release_go_on_placing_times_by_their_spelling(broker, tmp_path):
    """Or else the labels of the events that wait would go to other partitions."""
    ids = [f"2025-11-03T{hour:02}:00:00+02:00" for hour in range(24)]
    with Deployment(broker, tmp_path, REPARTITIONED, partitions=3) as d:
        create_topics(broker, {f"{d.name}-repartition-offsets": 1})
        d.send(f"{d.name}-repartition-offsets", {d.covariates: {0: 0}}, b"offsets")
        for half in (ids[:12], ids[12:]):
            for one in half:
                d.send(d.labels, {"event_id": one, "label": 1})
            d.flush()
            d.catch_up()
        copies = d.read(f"{d.name}-labels-by-id")
        placed = {json.loads(m.value())["event_id"]: m.partition() for m in copies}
        assert placed == {one: murmur2(one.encode(), 3) for one in ids}


def test_a_backlog_far_longer_than_the_timeout_joins_as_if_it_had_been_keyed_by_id(
    broker, tmp_path
):
    events, start_ms = 8000, int(time.time() - 30_000) * 1000
    tight = {"join": {"label_timeout": "5s"}, "kafka": {"commit_interval_ms": 1}}
    with (
        Deployment(broker, tmp_path, merged(REPARTITIONED, tight), partitions=(2, 3)) as d,
        Deployment(broker, tmp_path, merged(EVERY_EVENT, tight), partitions=3) as aligned,
    ):
        send_events(d, range(events), start_ms)
        for source, target in ((d.covariates, aligned.covariates), (d.labels, aligned.labels)):
            for m in sorted(d.read(source), key=lambda m: m.timestamp()):
                number = murmur2(str(json.loads(m.value())["event_id"]).encode(), 3)
                aligned.send(target, m.value(), partition=number, timestamp=m.timestamp()[1])
        aligned.flush()
        d.catch_up()
        aligned.catch_up()

        sets = {s["event_id"]: s for s in d.sets()}
        assert len(sets) == events and len({s["threshold"] for s in sets.values()}) > events / 2
        assert sets == {s["event_id"]: s for s in aligned.sets()}
        assert d.read(d.dead_letters) == []
        for m in d.read(d.output):
            assert m.key().decode() == f"shop-{int(json.loads(m.value())['event_id']) % 7}"
        for m in d.read(f"{d.name}-covariates-by-id"):
            n = json.loads(m.value())["event_id"]
            assert (m.timestamp()[1], headers_of(m)["n"]) == (start_ms + 1000 * n, str(n))


def test_kills_stalls_and_lost_offsets_copy_each_record_once(broker, tmp_path):
    with Deployment(broker, tmp_path, REPARTITIONED, partitions=(2, 3), session_ms=3000) as d:
        sent = 0

        def feed_until(condition, what):
            def feed():
                nonlocal sent
                send_events(d, range(sent, sent := sent + 20))
                return condition()

            return wait_until(feed, what, 120)

        def copying_since(worker):
            return max(re.findall(r"(\S+) INFO +repartitioning", worker.log), default="")

        first = d.start()
        feed_until(lambda: first.metric("labelled_total"), "the first labels")
        second = d.start()
        feed_until(lambda: second.metric("labelled_total"), "a second worker")
        first.process.send_signal(signal.SIGSTOP)
        feed_until(lambda: copying_since(second) and second.metric("partitions") == 3, "a takeover")
        first.process.send_signal(signal.SIGCONT)
        feed_until(lambda: second.metric("partitions") in (1, 2), "the stalled worker's return")
        survivor, copier = sorted((first, second), key=copying_since)
        copier.kill()
        feed_until(lambda: survivor.metric("partitions") == 3, "the survivor to take all")
        survivor.wait_metric("labelled_total", sent)
        survivor.stop()

        admin, group = d.admin, f"{d.name}-repartition"
        wait_until(
            lambda: not admin.delete_consumer_groups([group])[group].exception(),
            "the killed worker to time out of the copiers' group too",
        )
        admin.create_partitions([NewPartitions(d.covariates, 5)])[d.covariates].result()
        d.send(d.covariates, {"event_id": "last", "prediction": 0}, partition=0)
        send_events(d, range(sent, sent := sent + 100))
        pair = [d.start("--until-caught-up") for _ in range(2)]
        assert [worker.process.wait(120) for worker in pair] == [0, 0], [w.log for w in pair]

        assert_copied_once(d)
        assert sorted(s["event_id"] for s in d.sets()) == sorted([*map(str, range(sent)), "last"])


def test_a_first_run_at_the_latest_offsets_then_avro_through_a_registry_outage(broker, tmp_path):
    latest = merged(REPARTITIONED, {"kafka": {"client": {"auto.offset.reset": "latest"}}})
    with Registry() as registry, Deployment(broker, tmp_path, latest, partitions=(2, 3)) as d:
        d.configure({"registry": {"url": registry.url}})
        value, _ = serializer(registry.url, avro_schema("covariate"))(
            {"event_id": "new", "prediction": 1.0}
        )
        send_events(d, range(5))
        registry.stop()
        worker = d.start()
        worker.wait_for(lambda: "repartitioning" in worker.log, "the copier")
        d.send(d.covariates, value, partition=0)
        d.send(d.labels, {"event_id": "new", "label": 1}, partition=2)
        d.flush()
        worker.wait_for(lambda: "waiting for the Schema Registry" in worker.log, "a warning")
        worker.wait_metric("lag_records", 1, input="source_covariates")
        registry.resume()
        worker.wait_metric("settled_total", 1)
        worker.stop()
        assert [s["event_id"] for s in d.sets()] == ["new"] and d.read(d.dead_letters) == []


def test_small_transactions_copy_all_once_and_a_small_topic_refuses_only_the_large(
    broker, tmp_path, monkeypatch
):
    monkeypatch.setattr(copier, "_MOST_RECORDS", 100)
    with Deployment(broker, tmp_path, REPARTITIONED, partitions=(2, 3)) as d:
        copies = [f"{d.name}-{side}-by-id" for side in ("covariates", "labels")]
        create_topics(broker, dict.fromkeys(copies, 3), {"max.message.bytes": 20_000})
        d.send(d.covariates, {"event_id": "large", "prediction": 0, "padding": "x" * 30_000})
        send_events(d, range(400))
        beside = Repartitioner(d.config, accept_gap=False)
        worker = Worker(make_setup(d.config), connect(d.config))
        with beside.beside(worker, until_caught_up=True):
            worker.run()
        assert sorted(int(made["event_id"]) for made in d.sets()) == list(range(400))
        assert sum(len(d.read(name)) for name in copies) == 800
        assert len(d.read(f"{d.name}-repartition-offsets")) > 8
        assert [headers_of(one)["reason"] for one in d.read(d.dead_letters)] == ["too_large"]


def test_odd_records_are_accounted_for_and_a_gap_stops_the_worker(broker, tmp_path):
    with Deployment(broker, tmp_path, REPARTITIONED, partitions=None) as d:
        lenient = {"message.timestamp.after.max.ms": 2**63 - 1, "max.message.bytes": 10**7}
        create_topics(broker, {d.covariates: 2, d.labels: 3}, lenient)
        d.send(d.covariates, {"event_id": "far", "prediction": 0}, timestamp=4_070_908_800_000)
        d.send(d.labels, b"not json", partition=2, headers=[("trace", None)])
        d.send(d.labels, None, partition=2)
        d.send(d.labels, bytes(9_000_000), partition=2)
        send_events(d, range(10))
        worker = d.start()
        worker.wait_metric("labelled_total", 10)
        for name in ("dead_letters_total", "skipped_records_total", "future_times_total"):
            worker.wait_metric(name, 1)
        worker.stop()
        letters = {h["reason"]: h for h in map(headers_of, d.read(d.dead_letters))}
        assert {
            reason: (h["source_topic"], h["source_partition"], h["source_offset"])
            for reason, h in letters.items()
        } == {"malformed": (d.labels, "2", "0"), "too_large": (d.labels, "2", "2")}
        assert "trace" in letters["malformed"] and ORIGIN_HEADER not in letters["malformed"]

        d.send(d.covariates, {"event_id": "lost", "prediction": 0}, partition=0)
        d.send(d.covariates, {"event_id": "kept", "prediction": 0}, partition=1)
        d.flush()
        admin = AdminClient({"bootstrap.servers": broker})
        for deleted in admin.delete_records([TopicPartition(d.covariates, 0, -1)]).values():
            deleted.result()
        assert "--accept-gap" in d.catch_up(status=1).stderr
        d.catch_up("--accept-gap")
        assert {s["event_id"] for s in d.sets()} == {"far", "kept", *map(str, range(10))}
