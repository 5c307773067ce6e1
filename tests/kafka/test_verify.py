"""`replay --verify` on a live run whose order its timestamps do not give."""

import json
import os
import random
import time

import pytest
from confluent_kafka import TopicPartition
from confluent_kafka.admin import AdminClient

from tests.support.deployment import Deployment
from tests.support.tables import read_results
from tests.support.topics import create_topics

SECTIONS = {
    "task": {"kind": "regression", "scale": 1.0},
    "threshold": {"initial": 1.0, "step": 5},
}


@pytest.fixture(scope="module")
def live(broker, tmp_path_factory):
    """Four rounds of events, with a kill, a rebalance and a new α between them."""
    rng = random.Random(0)
    folder = tmp_path_factory.mktemp("live")
    with Deployment(broker, folder, SECTIONS, partitions=2, session_ms=3000) as deployment:
        owed, sent = [], 0

        def send_round():
            """Labels come shuffled and a round late, stamped as if they had been on time."""
            nonlocal sent
            rng.shuffle(owed)
            for number, stamp_ms in owed:
                label = {"event_id": number, "label": rng.gauss(0, 2)}
                deployment.send(deployment.labels, label, partition=number % 2, timestamp=stamp_ms)
            owed.clear()
            now_ms = round(time.time() * 1000)
            for number in range(sent, sent + 150):
                stamp_ms = now_ms - 200 + number - sent
                event = {"event_id": number, "prediction": 0, "stream": f"s{number % 4}"}
                where = {"partition": number % 2, "timestamp": stamp_ms}
                deployment.send(deployment.covariates, event, f"k{number % 4}", **where)
                owed.append((number, stamp_ms + 1))
            sent += 150
            deployment.flush()

        def wait_for_sets(worker):
            worker.wait_for(lambda: len(deployment.sets()) == sent, f"{sent} sets")

        first = deployment.start().wait_ready()
        send_round()
        wait_for_sets(first)
        send_round()
        first.kill()
        second = deployment.start()
        wait_for_sets(second)
        third = deployment.start()
        third.wait_for(lambda: third.metric("events_total") is not None, "a partition to move")
        send_round()
        wait_for_sets(third)
        second.stop()
        third.stop()
        deployment.configure({"task": {"alpha": 0.2}})
        send_round()
        deployment.catch_up()
        yield deployment


def copy_of_output(live, name, change):
    """The environment in which a changed copy of the output topic stands for it."""
    topic = f"{live.output}-{name}"
    create_topics(live.address, {topic: 1})
    for value in change([message.value() for message in live.read(live.output)]):
        live.send(topic, value)
    live.flush()
    return {"env": {**os.environ, "ONLINESCI_TOPICS__OUTPUT": topic}}


def test_the_run_is_verified_although_a_replay_by_time_differs(live, tmp_path):
    done = live.command("replay", "--verify", "--out", tmp_path / "verified")
    assert "exactly the 600 sets" in done.stdout and "Not checked" not in done.stdout
    published = sorted(map(json.dumps, live.sets()))
    assert sorted(map(json.dumps, read_results(tmp_path / "verified")[0])) == published
    live.command("replay", "--out", tmp_path / "by-time", "--alpha", 0.1)
    by_time = {made["event_id"]: made for made in read_results(tmp_path / "by-time")[0]}
    assert by_time["100"] != next(made for made in live.sets() if made["event_id"] == "100")


def is_chosen(value):
    return json.loads(value)["event_id"] == "321"


def widen(value):
    return value.replace(b'"upper":', b'"upper":1') if is_chosen(value) else value


@pytest.mark.parametrize(
    ("name", "change", "finding"),
    [
        ("altered", lambda values: map(widen, values), "differs"),
        ("dropped", lambda values: [v for v in values if not is_chosen(v)], "is missing"),
        ("doubled", lambda values: [*values, *filter(is_chosen, values)], "is one too many"),
    ],
)
def test_one_wrong_set_is_named(live, name, change, finding):
    done = live.command("replay", "--verify", status=1, **copy_of_output(live, name, change))
    assert f"the set of event '321' {finding}" in done.stderr


def test_a_partition_that_cannot_be_recomputed_excuses_no_doubled_set_of_another(broker, tmp_path):
    with Deployment(broker, tmp_path, SECTIONS, partitions=2) as d:
        for n in (320, 321):
            d.send(d.covariates, {"event_id": n, "prediction": 0}, partition=n % 2)
        d.flush()
        d.catch_up()
        doubled = copy_of_output(d, "doubled", lambda values: [*values, *filter(is_chosen, values)])
        d.send(d.labels, {"event_id": 320, "label": 0}, partition=0)
        d.flush()
        d.catch_up()
        admin = AdminClient({"bootstrap.servers": broker})
        for answer in admin.delete_records([TopicPartition(d.covariates, 0, 1)]).values():
            answer.result()
        assert "Verified in part" in d.command("replay", "--verify").stdout
        assert (
            "'321' is one too many" in d.command("replay", "--verify", status=1, **doubled).stderr
        )


def test_after_retention_it_says_how_much_it_could_not_check(live):
    """It comes last: it deletes the start of the inputs."""
    admin = AdminClient({"bootstrap.servers": live.address})
    deleted = admin.delete_records([TopicPartition(live.covariates, n, 10) for n in (0, 1)])
    for answer in deleted.values():
        answer.result()
    done = live.command("replay", "--verify")
    assert "Verified in part" in done.stdout and "the 150 sets" in done.stdout
    assert "Not checked: 450 older sets" in done.stdout
