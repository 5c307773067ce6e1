"""The gauge by which Prometheus knows that the alert application is stuck."""

import time

from confluent_kafka import ConsumerGroupTopicPartitions, TopicPartition

from onlinesci.alerts import backlog
from onlinesci.alerts.metrics import Counts
from onlinesci.alerts.topics import Names, is_read
from onlinesci.cli.common import connect
from onlinesci.config import make_config
from onlinesci.kafka.cluster import UnreachableError
from tests.support.deployment import Deployment
from tests.support.topics import create_topics
from tests.support.waiting import wait_until


def test_it_is_behind_until_both_the_sets_and_the_queues_are_done(broker, tmp_path, monkeypatch):
    looks = []
    monkeypatch.setattr(backlog, "_INTERVAL_S", 0.01)
    monkeypatch.setattr(
        backlog, "is_read", lambda *given: looks.append(given[2]) or is_read(*given)
    )
    with Deployment(broker, tmp_path, partitions=None) as d:
        cluster, names = connect(d.config), Names.of(d.config, ["slack"])
        counts, waiting = Counts([], ["slack"]), [names.sets, names.queues["slack"]]
        create_topics(broker, dict.fromkeys([names.candidates, *waiting], 1))
        for topic in waiting:
            d.send(topic, {})
        d.flush()

        def has_stood_since(time_s):
            (gauge,) = (f for f in counts.collect() if f.name == "onlinesci_alerts_behind_seconds")
            return counts.done_s <= time_s and gauge.samples[0].value > 0

        def commit(topic):
            done = ConsumerGroupTopicPartitions(names.app_id, [TopicPartition(topic, 0, 1)])
            cluster.admin.alter_consumer_group_offsets([done])[names.app_id].result()

        start_s = time.monotonic()
        with backlog.watching(cluster, names, counts):
            for topic in waiting:
                looks.clear()
                wait_until(lambda: sum(map(bool, looks)) >= 3, "a whole look")
                assert has_stood_since(start_s)
                cluster.ask("commit", commit, topic)
            end_s = time.monotonic()
            wait_until(lambda: not has_stood_since(end_s), "the gauge to fall")
            assert looks[-1] == {}, "partitions at rest are read again"


def test_it_stays_behind_while_the_broker_does_not_answer(monkeypatch):
    asked, answers = [], []

    def ends_of(*_):
        asked.append(1)
        if not answers:
            raise UnreachableError("no broker")
        return {}

    monkeypatch.setattr(backlog, "_INTERVAL_S", 0.01)
    monkeypatch.setattr(backlog, "ends_of", ends_of)
    counts, names = Counts([], []), Names.of(make_config({"task": {"kind": "regression"}}), [])
    start_s = counts.done_s
    with backlog.watching(None, names, counts):
        wait_until(lambda: len(asked) >= 3, "questions after a failure")
        assert counts.done_s == start_s
        answers.append(1)
        wait_until(lambda: counts.done_s > start_s, "the gauge to fall")
