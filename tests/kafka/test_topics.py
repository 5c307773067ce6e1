"""The topics that we create or are given: replicas, refused settings and small size limits."""

import asyncio
import hashlib
import subprocess

import faust
import pytest

from onlinesci.cli.common import connect
from onlinesci.faust.topics import prepare
from onlinesci.kafka.doctor import examine
from tests.producers.support import EVERY_EVENT
from tests.support import unavailable
from tests.support.broker import KafkaUnavailable
from tests.support.cluster import LocalCluster
from tests.support.deployment import Deployment, merged
from tests.support.topics import create_topics
from tests.support.waiting import wait_until

POLICY = """
import java.util.Map;
import org.apache.kafka.common.errors.PolicyViolationException;

public class Managed implements org.apache.kafka.server.policy.CreateTopicPolicy {
    public void configure(Map<String, ?> settings) {}
    public void close() {}
    public void validate(RequestMetadata topic) {
        if (topic.topic().startsWith("__")) return;
        Map<String, String> asked = topic.configs();
        if (asked.containsKey("segment.bytes") || asked.containsKey("retention.bytes")
            || topic.topic().startsWith("plain") && asked.containsKey("cleanup.policy"))
            throw new PolicyViolationException("not on this plan");
    }
}
"""


@pytest.fixture(scope="module")
def managed(tmp_path_factory):
    """Three nodes with Apache's default of one replica, and a managed service's policy."""
    defaults = {"default.replication.factor": 1, "min.insync.replicas": 1}
    try:
        cluster = LocalCluster(defaults | {"create.topic.policy.class.name": "Managed"})
    except KafkaUnavailable as error:
        unavailable(f"there is no private Kafka cluster: {error}")
    source = tmp_path_factory.mktemp("policy") / "Managed.java"
    source.write_text(POLICY)
    subprocess.run(["javac", "-proc:none", "-cp", cluster.nodes[1].classpath, source], check=True)
    for node in cluster:
        node.classpath += f":{source.parent}"
    with cluster:
        yield cluster


@pytest.fixture
def d(managed, tmp_path):
    patient = merged(EVERY_EVENT, {"kafka": {"connect_timeout_s": 30}})
    with Deployment(managed.address, tmp_path, patient, partitions=None) as d:
        three = connect(d.config)
        three.replication = lambda: 3
        three.ensure({d.covariates: {}, d.labels: {}}, 1)
        d.send(d.covariates, {"event_id": 1, "prediction": 1})
        d.send(d.labels, {"event_id": 1, "label": 1})
        d.flush()
        yield d


def findings(d, level):
    return [f"{f.text} | {f.remedy}" for f in examine(connect(d.config), 10) if f.level == level]


def assert_replicated(d, names):
    cluster = connect(d.config)
    assert cluster.replicas(names) == dict.fromkeys(names, 3)
    assert {cluster.settings(name)["min.insync.replicas"] for name in names} == {"2"}


def test_worker_and_copier_take_the_inputs_replicas_and_do_without_refused_settings(d):
    d.configure({"join": {"repartition": True}})
    create_topics(d.address, {d.dead_letters: 1})
    assert findings(d, "problem") == []
    assert "has 1 replica and should have 3" in "".join(findings(d, "warning"))
    assert f"refuses our segment.bytes for {d.state!r}" in "".join(findings(d, "note"))
    assert not connect(d.config).partitions([d.state])
    log = d.catch_up().stderr
    assert len(d.sets()) == 1
    assert f"{d.dead_letters!r} has 1 replica and should have 3" in log
    assert f"refuses our segment.bytes for {d.state!r}" in log
    ends = "sets", "state", "journal", "covariates-by-id", "labels-by-id", "repartition-offsets"
    assert_replicated(d, [f"{d.name}-{end}" for end in ends])
    cluster = connect(d.config)
    assert cluster.settings(d.state)["cleanup.policy"] == "compact"
    assert cluster.settings(f"{d.name}-labels-by-id")["retention.ms"] == str(14 * 86_400_000)


def test_faust_takes_the_inputs_replicas_and_does_without_refused_settings(d):
    async def create():
        app = faust.App(d.name, broker=f"kafka://{d.address.partition(',')[0]}")
        await prepare(app, d.config, f"{d.name}-changelog")

    asyncio.run(create())
    assert_replicated(d, [d.output, d.dead_letters, f"{d.name}-changelog"])


def test_a_refusal_that_cannot_be_met_is_a_problem_and_its_value_is_not_advised(d):
    d.configure({"topics": {"state": f"plain-{d.name}"}})
    [problem] = findings(d, "problem")
    assert "not on this plan" in problem and "=" not in problem


def test_the_doctor_sees_replicas_that_are_out_of_sync(d, managed):
    managed.nodes[3].stop()
    try:
        wait_until(lambda: "2 of 3 replicas in sync" in "".join(findings(d, "warning")), "a lag")
    finally:
        managed.start()


def test_topics_with_a_small_size_limit_take_sets_dead_letters_and_a_large_state(broker, tmp_path):
    with Deployment(broker, tmp_path, EVERY_EVENT) as d:
        d.configure({"topics": {"outcomes": f"{d.name}-outcomes"}})
        small = {"max.message.bytes": 64 * 1024}
        plain = d.output, d.dead_letters, f"{d.name}-outcomes", f"{d.name}-journal"
        create_topics(broker, dict.fromkeys(plain, 1), small)
        create_topics(broker, {d.state: 1}, small | {"cleanup.policy": "compact"})
        ids = [hashlib.sha512(b"%d" % n).hexdigest() for n in range(4000)]
        for one in ids:
            d.send(d.covariates, {"event_id": one, "prediction": 1})
            d.send(d.covariates, {"event_id": one})
        d.flush()
        d.catch_up()
        d.command("state restart")  # writes the whole state to the journal too
        for one in ids:
            d.send(d.labels, {"event_id": one, "label": 1})
        d.flush()
        d.catch_up()
        assert [len(d.read(name)) for name in plain[:3]] == [4000] * 3
        assert sum(len(record.value()) for record in d.read(plain[3])) > 128 * 1024
        d.command("replay", "--verify")
