"""Labels behind an open transaction, and wrong timestamps, on a real broker."""

import json
import time

import pytest
from confluent_kafka import Producer

from onlinesci.cli.common import connect
from onlinesci.kafka.doctor import examine
from tests.producers.support import EVERY_EVENT
from tests.support.deployment import Deployment, merged
from tests.support.tables import read_results

MINUTE_MS = 60_000
HALF_AN_HOUR = merged(EVERY_EVENT, {"join": {"label_timeout": "30m"}})


def hours_ago(hours):
    return int(time.time() - 3600 * hours) * 1000


def open_transaction(d):
    lasting = {"transactional.id": f"{d.name}-labels", "transaction.timeout.ms": 600_000}
    producer = Producer({"bootstrap.servers": d.address, **lasting})
    producer.init_transactions(60)
    producer.begin_transaction()
    return producer


def label(n):
    return {"event_id": n, "label": n % 5}


@pytest.mark.parametrize("repartition", [False, True])
def test_labels_behind_an_open_transaction_are_waited_for_and_reported(
    broker, tmp_path, repartition
):
    """Under repartitioning, the labels of the other partition flow all the while."""
    sections = merged(HALF_AN_HOUR, {"join": {"repartition": repartition}})
    side = "source_labels" if repartition else "labels"
    with Deployment(broker, tmp_path, sections, partitions=2) as d:
        worker, producer, start_ms = d.start().wait_ready(), open_transaction(d), hours_ago(10)

        def send(numbers):
            for n in numbers:
                at = {"partition": n % 2, "timestamp": start_ms + n * MINUTE_MS}
                if n % 2:
                    d.send(d.labels, label(n), **at)
                else:
                    producer.produce(d.labels, json.dumps(label(n)), b"k", **at)
                    assert producer.flush(60) == 0
                d.send(d.covariates, {"event_id": n, "prediction": 2}, **at)
                d.flush()

        send(range(120))
        worker.wait_metric("events_total", 120)
        found = [f for f in examine(connect(d.config), 1000) if "open transaction" in f.text]
        assert [(f.level, repr(d.labels) in f.text) for f in found] == [("warning", True)]
        if not repartition:
            done = d.command("replay", "--out", tmp_path / "early")
            assert "ends at a transaction that is still open" in done.stderr
            assert read_results(tmp_path / "early")[1]["expired"] == 0
        worker.wait_metric("held_back_seconds", 5, input=side, partition="0")
        assert "open transaction" in worker.get("/readyz")[1]
        worker.wait_for(lambda: "an open transaction holds" in worker.log, "the warning")
        producer.commit_transaction(60)
        producer.begin_transaction()
        send(range(120, 160))
        producer.commit_transaction(60)
        worker.wait_metric("settled_total", 160)
        assert worker.metric("expired_total") == 0
        worker.wait_for(lambda: worker.get("/readyz") == (200, "ok\n"), "the hold-up to end")

        for n in range(200, 300):  # with nothing held back, events expire again
            at = {"partition": 0, "timestamp": start_ms + n * MINUTE_MS}
            d.send(d.covariates, {"event_id": n, "prediction": 2}, **at)
        d.flush()
        worker.wait_metric("expired_total", 50)
        worker.wait_metric("events_total", 260)
        assert "exactly the 260 sets" in d.command("replay", "--verify").stdout


def test_one_label_stamped_past_the_timeout_expires_nothing(broker, tmp_path):
    with Deployment(broker, tmp_path, HALF_AN_HOUR) as d:
        worker = d.start()
        for n in range(200):
            d.send(d.covariates, {"event_id": n, "prediction": 2})
        d.flush()
        worker.wait_metric("events_total", 200)
        d.send(d.labels, label(0), timestamp=hours_ago(-0.75))
        d.flush()
        worker.wait_metric("settled_total", 1)
        for n in range(1, 200):
            d.send(d.labels, label(n))
        d.flush()
        worker.wait_metric("settled_total", 200)
        assert "exactly the 200 sets" in d.command("replay", "--verify").stdout


@pytest.mark.parametrize("repartition", [False, True])
def test_one_label_stamped_hours_ahead_in_a_backlog_holds_no_other_up(
    broker, tmp_path, repartition
):
    sections = merged(HALF_AN_HOUR, {"join": {"repartition": repartition}})
    thresholds, start_ms = [], hours_ago(10)
    for skew_ms in (0, 150 * MINUTE_MS):
        with Deployment(broker, tmp_path, sections) as d:
            for n in range(3000):
                at_ms = start_ms + 3000 * n
                d.send(d.covariates, {"event_id": n, "prediction": 2}, timestamp=at_ms)
                d.send(d.labels, label(n), timestamp=at_ms + 1000 + skew_ms * (n == 100))
            d.flush()
            d.catch_up()
            thresholds.append([made["threshold"] for made in d.sets()])
    plain, skewed = thresholds
    assert len(set(plain)) > 2000
    assert [n for n in range(3000) if plain[n] != skewed[n]] in ([], [101])
    assert "exactly the 3,000 sets" in d.command("replay", "--verify").stdout
