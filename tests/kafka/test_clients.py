"""The client library: one that skips records is refused, and the one installed skips none."""

import json
import time
from concurrent.futures import Future
from types import SimpleNamespace

import pytest
from confluent_kafka import Producer, Uuid

from onlinesci.config import make_config
from onlinesci.errors import OnlineSCIError
from onlinesci.kafka import clients, watch
from onlinesci.kafka.cluster import Cluster
from onlinesci.kafka.scan import OffsetGoneError
from tests.producers.support import EVERY_EVENT
from tests.support.deployment import Deployment

CONFIG = make_config({"task": {"kind": "regression"}})


@pytest.mark.parametrize("version", [("2.13.0", 0x020D00FF), ("1.9.2", 0x010902FF)])
def test_a_library_that_skips_records_is_refused(monkeypatch, version):
    monkeypatch.setattr(clients, "libversion", lambda: version)
    with pytest.raises(OnlineSCIError, match=rf"librdkafka {version[0]} .* 2\.13\.2 or later"):
        clients.Clients(CONFIG)


@pytest.mark.parametrize("version", [("2.13.2", 0x020D02FF), ("3.0.0", 0x030000FF)])
def test_a_mended_library_is_taken(monkeypatch, version):
    monkeypatch.setattr(clients, "libversion", lambda: version)
    assert clients.Clients(CONFIG).config is CONFIG


def test_an_offset_that_no_broker_gave_is_asked_for_again():
    answers = iter([-1001, 3, -1001, 9, -1001, 5, 9, -1, 9])

    def list_offsets(asked, **_):
        answer = Future()
        answer.set_result(SimpleNamespace(offset=next(answers)))
        return dict.fromkeys(asked, answer)

    admin, place = SimpleNamespace(list_offsets=list_offsets), ("events", 0)
    cluster = Cluster(SimpleNamespace(config=CONFIG, admin=lambda: admin))
    assert (cluster.starts([place]), cluster.ends([place])) == ({place: 3}, {place: 9})
    assert [cluster.offsets_at([place], 0)[place] for _ in range(2)] == [5, 9]


def watch_a_recreated_input(monkeypatch, delay_s):
    """Its broker answers after `delay_s`. Also gives the waits, which take no real time."""
    waits, answers = [], []

    def describe_topics(*_, **__):
        answers.append(Future())
        return {"x": answers[-1]}

    def wait(futures, timeout_s):
        waits.append(timeout_s)
        if delay_s < timeout_s:
            answers[-1].set_result(SimpleNamespace(topic_id=Uuid(2, 2)))
        return SimpleNamespace(not_done=[one for one in futures if not one.done()])

    monkeypatch.setattr(watch, "wait", wait)
    monkeypatch.setattr(watch, "_FRESH_S", -1)
    cluster = SimpleNamespace(admin=SimpleNamespace(describe_topics=describe_topics))
    return watch.InputWatch(cluster, ("x", "x"), (str(Uuid(1, 1)),) * 2), answers, waits


def test_a_commit_waits_for_a_busy_broker_to_say_that_an_input_was_recreated(monkeypatch):
    inputs, _, _ = watch_a_recreated_input(monkeypatch, delay_s=1)
    with pytest.raises(OffsetGoneError, match="made again"):
        inputs.check()


def test_a_frozen_broker_holds_up_only_one_commit_for_long(monkeypatch):
    inputs, answers, waits = watch_a_recreated_input(monkeypatch, delay_s=60)
    for _ in range(2):
        inputs.check()
        answers[-1].set_exception(TimeoutError())
    assert waits == [2, 0.25]


def test_no_record_of_a_transactional_producer_is_skipped(broker, tmp_path):
    """librdkafka 2.13.0 loses the first record of a transaction that a fetch finds still open."""
    with Deployment(broker, tmp_path, EVERY_EVENT, partitions=4) as d:
        worker = d.start().wait_ready()
        settings = {"transactional.id": d.name, "retry.backoff.ms": 2}
        producer = Producer({"bootstrap.servers": broker, **settings})
        producer.init_transactions(60)
        for first in range(0, 200, 8):
            producer.begin_transaction()
            for n in range(first, first + 8):
                event = json.dumps({"event_id": n, "prediction": n})
                producer.produce(d.covariates, event, partition=n % 4)
            assert producer.flush(60) == 0
            time.sleep(0.15)  # the producer is slow: a fetch of the worker's lasts 0.1 s
            producer.commit_transaction(60)
        worker.stop()
        d.catch_up()
        assert sorted(int(made["event_id"]) for made in d.sets()) == list(range(200))
