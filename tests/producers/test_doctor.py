"""`onlinesci doctor`, on a real broker."""

import json
import subprocess
import time

import pytest
from confluent_kafka.admin import AdminClient

from onlinesci.cli.common import connect
from onlinesci.kafka.doctor import examine
from tests.producers.support import EVERY_EVENT, avro_record, serializer
from tests.support import unavailable
from tests.support.broker import LIGHT_JVM, KafkaUnavailable, LocalKafka
from tests.support.deployment import Deployment, merged
from tests.support.registry import Registry
from tests.support.topics import create_topics
from tests.support.waiting import free_port


@pytest.fixture
def d(broker, tmp_path):
    with Deployment(broker, tmp_path, EVERY_EVENT, partitions=2) as deployment:
        yield deployment


def findings(d, level="problem", records=10_000):
    """The findings of one level, each with its remedy."""
    found = examine(connect(d.config), records)
    return [f"{f.text} | {f.remedy}" for f in found if f.level == level]


def fill(d, covariate=None, label=None, count=40, **label_options):
    for n in range(count):
        key = f"key-{n}"
        d.send(d.covariates, covariate(n) if covariate else {"event_id": n, "prediction": 1}, key)
        value = label(n) if label else {"event_id": n, "label": 1}
        d.send(d.labels, value, **{"key": key, **label_options})
    d.flush()


def send_from_java(address, topic, pairs):
    try:
        tools = LocalKafka()  # for its jars: it is not started
    except KafkaUnavailable as error:
        unavailable(f"there is no Java producer: {error}")
    tools.close()
    command = ["java", *LIGHT_JVM, "-cp", tools.classpath, "org.apache.kafka.tools.ConsoleProducer"]
    command += ["--bootstrap-server", address, "--topic", topic]
    lines = "".join(f"{key}\t{json.dumps(value)}\n" for key, value in pairs)
    command += ["--reader-property", "parse.key=true"]
    subprocess.run(command, input=lines, text=True, check=True, capture_output=True, timeout=120)


def test_java_against_librdkafka_is_diagnosed_warned_of_and_joined_by_repartitioning(
    broker, tmp_path
):
    events = 3000
    with Deployment(broker, tmp_path, EVERY_EVENT, partitions=6) as d:
        covariates = [(f"e{n}", {"event_id": f"e{n}", "prediction": 0}) for n in range(events)]
        send_from_java(broker, d.covariates, covariates)
        for n in range(events):
            d.send(d.labels, {"event_id": f"e{n}", "label": n % 3}, f"e{n}")
        d.flush()

        report = d.command("doctor", status=1).stdout
        assert "covariates are placed by murmur2 (Java's default)" in report
        assert "labels by CRC32 (librdkafka's default)" in report
        assert "set join.repartition = true, or set partitioner=murmur2_random" in report
        assert "Problems: 1." in report
        admin = AdminClient({"bootstrap.servers": broker})
        names = [*admin.list_topics(timeout=30).topics]
        names += [group.group_id for group in admin.list_consumer_groups().result().valid]
        assert {name for name in names if d.name in name} == {d.covariates, d.labels}

        assert "most labels find no covariate" in d.catch_up().stderr

        fresh = {"kafka": {"group_id": f"{d.name}-2"}, "topics": {"output": f"{d.name}-joined"}}
        d.configure(fresh | {"join": {"repartition": True}})
        worker = d.start()
        worker.wait_metric("settled_total", events)
        counts = ("selected_total", "settled_total", "pending_events", "parked_labels")
        assert [worker.metric(name) for name in counts] == [events, events, 0, 0]
        assert findings(d) == findings(d, "warning") == []
        worker.stop()
        assert "most labels" not in worker.log
        keys = sorted(message.key().decode() for message in d.read(f"{d.name}-joined"))
        assert keys == sorted(key for key, _ in covariates)


def test_sound_topics_pass_and_empty_ones_are_not_called_sound(d):
    assert findings(d) == []
    assert ["no committed" in text for text in findings(d, "warning")] == [True, True]
    fill(d)
    assert "Problems: 0. Warnings: 0." in d.command("doctor").stdout


def test_labels_later_than_the_sample_reaches_are_no_proof_of_a_fault(d):
    fill(d, lambda n: {"event_id": f"old-{n}", "prediction": 1}, lambda n: None)
    fill(d, label=lambda n: {"event_id": f"old-{n}", "label": 1})
    assert findings(d, records=20) == []
    assert "give a larger --records" in findings(d, "warning", records=20)[0]
    assert findings(d) == findings(d, "warning") == []


def test_a_wrong_field_name_lists_the_fields_found(d):
    fill(d, lambda n: {"event_id": n, "model": {"prediction": 1}, "zone\x1b[2J": "FR"})
    d.configure({"fields": {"stream": "region"}})
    refused, stream, prediction = findings(d)
    assert "40 of 40 sampled covariates would be dead letters (bad_prediction)" in refused
    assert (
        r"no field 'region'; they have 'event_id', 'model', 'model.prediction', 'zone\x" in stream
    )
    assert "set fields.prediction to the right one, perhaps 'model.prediction'" in prediction


def test_labels_that_match_no_covariate_show_both_ids_and_the_field_that_would(d):
    fill(d, label=lambda n: {"event_id": f"label-{n}", "order": n, "label": 1})
    [problem] = findings(d)
    assert "40 of 40 sampled labels match no covariate: labels have ids such as 'label-" in problem
    assert "set fields.label_id to 'order'" in problem
    d.configure({"fields": {"label_id": "order"}})
    assert findings(d) == []


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"key": None, "partition": 0}, "the labels have no key"),
        ({"key": "other"}, "and its label the key 'other'"),
        ({"partition": 1}, "labels by another rule"),
    ],
)
def test_labels_in_other_partitions_are_explained(d, options, cause):
    fill(d, **options)
    [problem] = findings(d)
    assert cause in problem and "set join.repartition = true" in problem


def test_times_and_repeated_ids(d):
    late_ms = int(time.time() + 1800) * 1000
    fill(d, lambda n: {"event_id": n % 4, "prediction": 1}, timestamp=late_ms)
    d.configure({"join": {"label_timeout": "1m", "max_future": "1m", "repartition": True}})
    repeats, unmatched, late = findings(d)
    assert "36 of 40 sampled covariates repeat an id" in repeats
    assert "36 of 40 sampled labels match no covariate" in unmatched
    assert "4 of 4 labels are further from their covariate than join.label_timeout (1m)" in late
    assert "40 sampled labels are timed past join.max_future" in findings(d, "warning")[0]


def test_envelopes_and_framing_name_the_setting_that_reads_them(d):
    with Registry() as registry:
        write = serializer(registry.url, avro_record("Label", event_id="long", label="double"))
        fill(
            d,
            lambda n: {"op": "c", "after": {"event_id": n, "prediction": 1}},
            lambda n: write({"event_id": n, "label": 1})[0],
        )
        report = "\n".join(findings(d))
        assert 'set format.envelope = "debezium"' in report and "set registry.url" in report
        d.configure({"registry": {"url": registry.url}})
        assert "all 40 sampled labels can be read | " in findings(d, "ok")
    [outage] = findings(d)
    assert f"cannot use the Schema Registry at {registry.url}" in outage


def test_topic_settings(broker, tmp_path):
    with Deployment(broker, tmp_path, EVERY_EVENT, partitions=None) as d:
        [missing] = findings(d)
        assert "(topics.covariates) does not exist" in missing
        create_topics(broker, {d.covariates: 2}, {"retention.ms": 3_600_000})
        create_topics(broker, {d.labels: 3, d.dead_letters: 1}, {"cleanup.policy": "compact"})
        unfit = {"max.message.bytes": 10_000, "retention.ms": 10**9, "min.insync.replicas": 9}
        create_topics(broker, {d.state: 2}, unfit)
        counts, retention, size, compacted = findings(d)
        assert "has 2 partitions" in counts and "set join.repartition = true" in counts
        assert "would delete checkpoints" in retention and "policy to compact" in retention
        assert "max.message.bytes" in size
        assert f"{d.dead_letters!r} is compacted" in compacted
        warnings = "\n".join(findings(d, "warning"))
        assert "keeps records for 1h, less than join.label_timeout (7d)" in warnings
        assert f"{d.labels!r} is compacted" in warnings
        assert "below its min.insync.replicas" in warnings


def test_no_broker_is_one_problem(tmp_path):
    sections = merged(EVERY_EVENT, {"kafka": {"connect_timeout_s": 0.5}})
    [problem] = findings(Deployment(f"127.0.0.1:{free_port()}", tmp_path, sections, None))
    assert "cannot reach Kafka" in problem and "kafka.bootstrap_servers" in problem


def send_all(d, covariates, labels):
    for topic, values in ((d.covariates, covariates), (d.labels, labels)):
        for value in values:
            d.send(topic, value)
    d.flush()


def test_one_label_for_several_forecasts_leads_to_join_on_from_each_wrong_start(d):
    forecasts = [{"t": t, "h": h, "prediction": t + h / 7} for t in range(20) for h in (3, 2, 1)]
    send_all(d, forecasts, [{"t": t, "label": t} for t in range(20)])
    d.configure({"fields": {"id": "t"}})
    [problem] = findings(d)
    assert 'set fields.id = ["t", "h"] and fields.join_on = "t"' in problem
    d.configure({"fields": {"id": ["t", "h"]}})
    assert "set fields.join_on to 't'" in findings(d)[-1]
    d.configure({"fields": {"label_id": "t"}})
    [problem] = findings(d)
    assert 'set fields.join_on = "t"' in problem
    d.configure({"fields": {"join_on": "t"}})
    assert findings(d) == findings(d, "warning") == []


def test_ids_that_repeat_across_streams_lead_to_a_composite_id(d):
    rows = [{"unique_id": series, "ds": day} for series in "ab" for day in range(150)]
    send_all(d, [row | {"prediction": 1} for row in rows], [row | {"label": 1} for row in rows])
    d.configure({"fields": {"id": "ds", "stream": "unique_id"}})
    [problem] = findings(d)
    assert problem.endswith('several streams | set fields.id = ["unique_id", "ds"]')
    d.configure({"fields": {"id": ["unique_id", "ds"]}})
    assert findings(d) == findings(d, "warning") == []


def test_labels_for_positives_only_lead_to_missing_label(broker, tmp_path):
    with Deployment(broker, tmp_path, {"task": {"kind": "testing"}}) as d:
        scores = [{"event_id": n, "probability": 0.5} for n in range(200)]
        send_all(d, scores, [{"event_id": n, "label": True} for n in range(0, 200, 5)])
        [warning] = findings(d, "warning")
        assert "all 40 sampled labels are" in warning and "join.missing_label = 0" in warning
        d.configure({"join": {"missing_label": 0}})
        assert findings(d) == findings(d, "warning") == []


def test_records_are_judged_by_the_engine(broker, tmp_path):
    with Deployment(broker, tmp_path, {"task": {"kind": "testing"}}) as d:
        scores = [{"event_id": n, "probability": 0.5} for n in range(300)]
        send_all(d, scores, [{"event_id": n, "label": ["fraud", "ok"][n % 2]} for n in range(300)])
        [problem] = findings(d)
        assert "300 of 300 sampled labels would be dead letters (bad_label)" in problem
        d.configure({"task": {"positive": "fraud"}})
        assert findings(d) == findings(d, "warning") == []
