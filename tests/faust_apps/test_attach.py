"""The engine inside a Faust app, as a process, on a real broker."""

import json
import random
import signal
from collections import defaultdict

import pytest
from confluent_kafka import Producer

from onlinesci.engine import checkpoint
from onlinesci.engine.setup import Setup
from onlinesci.faust.store import Store, by_partition
from tests.faust_apps.support import Hosted
from tests.support.deployment import PAPER, merged
from tests.support.topics import create_topics

# With no memory of settled ids, only the offsets stand between a replay and a second update.
ALWAYS = {key: PAPER[key] for key in ("task", "threshold", "restart")} | {
    "limits": {"duplicate_window": 1}
}
SOON_REPLACED = {"broker_session_timeout": 3}  # for an app that is to be killed


def prices(count, seed=0):
    rng = random.Random(seed)
    return {f"e{n}": round(rng.gauss(20, 4), 2) for n in range(count)}


def send(d, labels, sides="xy", partitions=1):
    for event, label in labels.items():
        number = int(event[1:]) % partitions
        if "x" in sides:
            covariate = {"event_id": event, "stream": f"z{number}", "prediction": 20}
            d.send(d.covariates, covariate, partition=number)
        if "y" in sides:
            d.send(d.labels, {"event_id": event, "label": label}, partition=number)
    d.flush()


def distinct_sets(d):
    """By event. A set may be repeated, but only to the letter."""
    versions = defaultdict(set)
    for message in d.read(d.output):
        versions[json.loads(message.value())["event_id"]].add(message.value())
    assert all(len(values) == 1 for values in versions.values())
    return {event: json.loads(values.pop()) for event, values in versions.items()}


def misses(sets, labels):
    return sum(not s["set"]["lower"] <= labels[e] <= s["set"]["upper"] for e, s in sets.items())


def stored_offsets(d):
    table = {message.key(): message.value() for message in d.read(d.changelog)}
    found = by_partition((key, value) for key, value in table.items() if value is not None)
    entries, _ = Store(0, 0, 1).open(found[0])
    frames = [entry.frame for entry in entries]
    return checkpoint.restore(Setup(d.config), frames).position.offsets if frames else (0, 0)


def test_the_threshold_survives_a_kill_and_no_label_is_applied_twice(broker, tmp_path):
    labels = prices(120)
    rounds = [dict(list(labels.items())[start : start + 20]) for start in range(0, 120, 20)]
    q, settled, issued = 0.8, 0, {}

    def play(app, batch):
        """Twenty events, then their labels; and the recursion by hand, with D = 20."""
        nonlocal q, settled
        send(d, batch, "x")
        app.wait_total("events", settled + 20)
        send(d, batch, "y")
        app.wait_total("settled", settled + 20)
        issued.update(dict.fromkeys(batch, q))
        for event, label in batch.items():
            settled += 1
            q += 10 * min(settled**-0.75, 1 / 20) * ((abs(label - 20) > issued[event]) - 0.1)

    with Hosted(broker, tmp_path, ALWAYS) as d:
        app = d.host(SOON_REPLACED | {"broker_commit_interval": 3600})
        for batch in rounds[:4]:
            play(app, batch)
        app.wait_for(lambda: stored_offsets(d) == (80, 80), "the checkpoint")
        app.kill()
        assert d.committed(d.covariates) == d.committed(d.labels) == [0]  # so all comes again

        app = d.host()
        app.wait_for(lambda: d.committed(d.labels) == d.committed(d.covariates) == [80], "replay")
        (stream,) = app.fresh_status()
        assert (stream["events"], stream["settled"]) == (80, 80)
        assert stream["threshold"] == pytest.approx(q) != 0.8
        for batch in rounds[4:]:
            play(app, batch)
        assert app.status()[0]["threshold"] == pytest.approx(q)
        app.stop()
        assert [s["event_id"] for s in d.sets()] == list(labels)
        assert {s["event_id"]: s["threshold"] for s in d.sets()} == pytest.approx(issued)
        assert d.read(d.dead_letters) == []

        d.configure({"task": {"score": "gaussian", "bound": 1}})
        refusal = d.host().refusal()
        assert "task.score" in refusal
        assert "attach under another name" in refusal


def test_kills_in_mid_write_lose_nothing_and_change_no_set(broker, tmp_path):
    labels = prices(3000)
    small = {"producer_max_request_size": 20_000, "stream_buffer_maxsize": 500}
    with Hosted(broker, tmp_path, merged(ALWAYS, {"kafka": {"commit_interval_ms": 20}})) as d:
        send(d, labels)
        # Between a checkpoint and the last of its sets, and then inside a checkpoint.
        for kill_at in ((d.output, 400), (d.changelog, 2)):
            app = d.host(small | SOON_REPLACED, kill_at=kill_at)
            assert app.process.wait(90) == -signal.SIGKILL, app.log
            stored = stored_offsets(d)
            assert 400 < sum(stored) < 6000
            assert d.committed(d.covariates)[0] <= stored[0]
            assert d.committed(d.labels)[0] <= stored[1]
        app = d.host(small, slow_seek=True)
        app.wait_for(
            lambda: d.committed(d.labels) == d.committed(d.covariates) == [3000], "the end"
        )
        app.wait_total("settled", 3000)
        sets = distinct_sets(d)
        assert sets.keys() == labels.keys()
        (stream,) = app.status()
        assert (stream["events"], stream["settled"]) == (3000, 3000)
        assert stream["errors"] == misses(sets, labels)
        assert max(len(message.value() or b"") for message in d.read(d.changelog)) < 20_000


def test_partitions_move_between_apps_with_their_thresholds(broker, tmp_path):
    labels = prices(8000)
    unsent = list(labels.items())

    def trickle():
        send(d, dict(unsent[:8]), partitions=4)
        del unsent[:8]

    with Hosted(broker, tmp_path, ALWAYS, partitions=4) as d:
        first = d.host()
        first.wait_for(lambda: trickle() or len(first.status()) == 4, "all partitions")
        second = d.host()
        halves = lambda: trickle() or [len(first.status()), len(second.status())] == [2, 2]  # noqa: E731
        second.wait_for(halves, "two halves")
        send(d, dict(unsent), partitions=4)
        first.stop()  # in the middle of that backlog
        second.wait_for(lambda: d.committed(d.labels, 4) == [2000] * 4, "the labels")
        second.wait_for(lambda: d.committed(d.covariates, 4) == [2000] * 4, "the covariates")
        second.wait_total("settled", 8000)
        assert len(d.sets()) == 8000  # nothing crashed, so nothing is repeated
        sets = distinct_sets(d)
        for stream in second.status():
            own = {e: s for e, s in sets.items() if s["stream"] == stream["stream"]}
            assert (stream["events"], stream["settled"]) == (2000, 2000)
            assert stream["errors"] == misses(own, labels)


def test_bad_and_aborted_records_stop_nothing_beside_the_apps_own_agent(broker, tmp_path):
    with Hosted(broker, tmp_path, ALWAYS) as d:
        d.configure({"topics": {"outcomes": f"{d.name}-outcomes"}})
        producer = Producer({"bootstrap.servers": broker, "transactional.id": d.name})
        producer.init_transactions(60)
        for event, end in (("aborted", "abort"), ("kept", "commit")):
            producer.begin_transaction()
            producer.produce(d.covariates, json.dumps({"event_id": event, "prediction": 1}))
            producer.flush(60)
            getattr(producer, f"{end}_transaction")(60)
        d.send(d.covariates, b"\xff not JSON", headers={"trace": b"1"})
        d.send(d.covariates, {"event_id": "no prediction", "filler": "x" * 990_000})
        d.send(d.covariates, None)
        d.send(d.covariates, {"event_id": "last", "prediction": 2})
        d.send(d.labels, {"event_id": "kept", "label": "high"})
        d.send(d.labels, {"event_id": "kept", "label": 1.5})
        d.flush()
        app = d.host({"producer_max_request_size": 500_000}, own_agent=True)
        app.wait_total("events", 2)
        app.wait_total("settled", 1)
        app.stop()

        assert [(m.key(), json.loads(m.value())["event_id"]) for m in d.read(d.output)] == [
            (None, "kept"),
            (b"k", "last"),
        ]
        (outcome,) = d.read(f"{d.name}-outcomes")
        assert json.loads(outcome.value())["error"] == 0
        letters = {dict(m.headers())["reason"]: m for m in d.read(d.dead_letters)}
        assert letters.keys() == {b"malformed", b"bad_prediction", b"bad_label"}
        headers = dict(letters[b"malformed"].headers())
        assert letters[b"malformed"].value() == b"\xff not JSON"
        assert (headers["source_topic"], headers["trace"]) == (d.covariates.encode(), b"1")
        assert "truncated_from_bytes" in dict(letters[b"bad_prediction"].headers())


def test_topics_that_cannot_work_are_named(broker, tmp_path):
    with (
        Hosted(broker, tmp_path, partitions=None) as missing,
        Hosted(broker, tmp_path, partitions=(2, 3)) as unequal,
        Hosted(broker, tmp_path) as forbidden,
        Hosted(broker, tmp_path) as expiring,
    ):
        create_topics(broker, {expiring.changelog: 1}, {"retention.ms": 60_000})
        apps = {
            "(topics.covariates) does not exist": missing.host(),
            "need equal partition counts": unequal.host(),
            "is missing and cannot be created": forbidden.host({"topic_allow_declare": False}),
            "set its cleanup.policy to compact": expiring.host(),
        }
        for words, app in apps.items():
            assert words in app.refusal()


def test_a_set_that_kafka_refuses_stops_the_app_and_is_sent_later(broker, tmp_path):
    with Hosted(broker, tmp_path, ALWAYS) as d:
        create_topics(broker, {d.output: 1}, {"max.message.bytes": 100})
        send(d, prices(5), "x")
        assert f"cannot write to '{d.output}'" in d.host().refusal()
        assert d.committed(d.covariates) == [0]
        d.output += "-new"
        d.configure({"topics": {"output": d.output}})
        app = d.host()
        app.wait_for(lambda: d.committed(d.covariates) == [5], "the offsets")
        assert [s["event_id"] for s in d.sets()] == list(prices(5))
