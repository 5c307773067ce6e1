"""`onlinesci redrive`, on a real broker."""

import time

import pytest
from confluent_kafka.admin import AlterConfigOpType, ConfigEntry, ConfigResource

from onlinesci.cli.common import connect
from onlinesci.errors import OnlineSCIError
from onlinesci.formats.rows import make_setup
from onlinesci.kafka.redrive import Choice, Redrive
from onlinesci.kafka.worker import Worker
from tests.producers.support import EVERY_EVENT, headers_of
from tests.support.deployment import Deployment
from tests.support.topics import create_topics
from tests.support.waiting import wait_until

ALL = Choice(frozenset(), None, None, False, 10_000)
HOUR_MS = 3_600_000


@pytest.fixture
def d(broker, tmp_path):
    with Deployment(broker, tmp_path, EVERY_EVENT, partitions=2) as deployment:
        deployment.configure({"join": {"label_timeout": "1h"}})
        yield deployment


def run(d):
    d.flush()
    Worker(make_setup(d.config), connect(d.config)).run(until_caught_up=True)


def job(d, dry_run=False):
    return Redrive(make_setup(d.config), connect(d.config), dry_run)


def misnamed(d, count, **options):
    """Dead letters that a corrected configuration reads."""
    for n in range(count):
        d.send(d.covariates, {"event_id": n, "forecast": 1}, f"k{n}", partition=1, **options)
    run(d)
    d.configure({"fields": {"prediction": "forecast"}})


def test_letters_go_back_whole_and_once_and_their_labels_join(d):
    own = [("trace", b"7"), ("reason", b"mine")]
    misnamed(d, 3, headers=own, timestamp=int(time.time() * 1000) - 5 * HOUR_MS)
    assert "Would send: 3 (3 bad_prediction)" in d.command("redrive", "--dry-run").stdout
    assert not connect(d.config).partitions([f"{d.name}-redriven"])
    later = int(time.time() * 1000) + HOUR_MS
    for reasons, start, stop in [({"bad_label"}, None, None), ((), later, None), ((), None, 1)]:
        assert not job(d, True).plan(Choice(frozenset(reasons), start, stop, False, 9)).ready
    chosen = "--reason", "bad_prediction", "--from", "2020-01-01"
    assert "Sent: 3" in d.command("redrive", *chosen).stdout
    assert "Sent: 0. Cannot succeed: 0. Sent before: 3." in d.command("redrive").stdout
    records = d.read(d.covariates)
    shapes = [(m.partition(), m.key(), m.value(), m.headers()[:2]) for m in records]
    assert shapes[3:] == shapes[:3]
    assert headers_of(records[3])["onlinesci.redriven"] == f"{d.covariates} 1 0"
    for n in range(3):
        d.send(d.labels, {"event_id": n, "label": 1}, partition=1)
    run(d)
    assert (len(d.sets()), len(d.read(d.dead_letters))) == (3, 3)


def test_a_crash_half_way_and_a_rival_send_nothing_twice(d):
    misnamed(d, 700)
    crashed = job(d)
    ready = crashed.plan(ALL).ready
    crashed.send(ready[:200])
    crashed._producer.begin_transaction()  # and left open, as by a killed process
    crashed._send(ready[200])
    crashed._producer.flush()
    slower = job(d)
    stale = slower.plan(ALL)
    assert (len(stale.ready), stale.sent_before) == (500, 200)
    quicker = job(d)
    quicker.send(quicker.plan(ALL).ready)
    with pytest.raises(OnlineSCIError, match="another redrive has taken over"):
        slower.send(stale.ready)
    assert [m.key() for m in d.read(d.covariates)] == [b"k%d" % n for n in range(700)] * 2


def test_those_that_cannot_succeed_are_explained_and_stay(d):
    create_topics(d.address, {d.dead_letters: 1}, {"max.message.bytes": 20_000})
    now = int(time.time() * 1000)

    def send(topic, hours_ago, **value):
        d.send(topic, value, partition=0, timestamp=now - int(hours_ago * HOUR_MS))

    send(d.covariates, 9, event_id="expires", prediction=1)
    send(d.labels, 8.9, event_id="expires", truth=1)
    for name in ("corrected", "waits", "other"):
        send(d.covariates, 3, event_id=name, prediction=1)
    send(d.labels, 2.9, event_id="expires", label=1)
    send(d.labels, 2.9, event_id="corrected", label=1)
    send(d.labels, 2.9, event_id="corrected", label=2)
    send(d.labels, 2.9, event_id="waits", truth=1)
    send(d.covariates, 2.9, event_id="wrong", prediction="high")
    send(d.covariates, 2.9, event_id="large", padding="x" * 50_000)
    run(d)
    d.configure({"fields": {"label": "truth"}})
    assert [line for line in d.command("redrive").stdout.splitlines() if line[0] != " "] == [
        "2 cannot succeed: its event has expired",
        "1 cannot succeed: truncated",
        "1 cannot succeed: a corrected label, and the first one stands",
        "1 cannot succeed: still refused (bad_prediction)",
        "Sent: 1 (1 bad_label). Cannot succeed: 5. Sent before: 0.",
    ]
    run(d)  # the label is three hours old, and is not late
    assert len(d.read(d.dead_letters)) == 6


def test_a_batch_goes_again_only_while_its_used_items_are_known_as_repeats(d):
    def send(name, predictions, labelled):
        d.send(d.covariates, {"event_id": name, "prediction": predictions}, partition=0)
        d.flush()
        if labelled:
            d.send(d.labels, {"event_id": name, "label": [1] * labelled}, partition=0)
        run(d)

    def obstacles():
        lines = d.command("redrive", "--dry-run").stdout.splitlines()
        return [line for line in lines if " cannot succeed: " in line]

    d.configure({"format": {"batched": True}, "limits": {"duplicate_window": 4}})
    send("mixed", [1, "high"], labelled=1)
    assert obstacles() == ["1 cannot succeed: still refused (bad_prediction)"]
    send("later", [1] * 12, labelled=12)
    assert "too old to be known as repeats" in obstacles()[0]


def test_a_letter_too_large_for_its_topic_does_not_stop_the_others(d):
    d.send(d.covariates, {"event_id": "large", "forecast": 1, "padding": "x" * 50_000})
    misnamed(d, 1)
    cluster = connect(d.config)
    limit = ConfigEntry("max.message.bytes", "20000", incremental_operation=AlterConfigOpType.SET)
    resource = ConfigResource("topic", d.covariates, incremental_configs=[limit])
    cluster.admin.incremental_alter_configs([resource])[resource].result()
    wait_until(lambda: cluster.settings(d.covariates)["max.message.bytes"] == "20000", "the limit")
    report = d.command("redrive").stdout
    assert "1 cannot succeed: too large for its topic" in report and "Sent: 1" in report


def test_a_letter_that_is_refused_anew_goes_again_only_if_asked(d):
    misnamed(d, 1)
    first = job(d)
    first.send(first.plan(ALL).ready)
    d.configure({"fields": {"prediction": "prediction"}})  # the workers lack the correction
    run(d)
    d.configure({"fields": {"prediction": "forecast"}})
    assert job(d, True).plan(ALL).ready == []
    assert len(job(d, True).plan(Choice(frozenset(), None, None, True, 9)).ready) == 1
