"""`onlinesci redrive`, on a real broker."""

import json
import time

import pytest
from confluent_kafka import murmur2
from confluent_kafka.admin import AlterConfigOpType, ConfigEntry, ConfigResource

from onlinesci.cli.common import connect
from onlinesci.errors import OnlineSCIError
from onlinesci.formats.rows import make_setup
from onlinesci.kafka.redrive import Choice, Redrive
from onlinesci.kafka.repartition import progress
from onlinesci.kafka.worker import Worker
from onlinesci.records import join_key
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


@pytest.mark.parametrize("repartition", [False, True])
def test_a_refused_item_that_came_by_another_way_does_not_hide_a_forgotten_one(d, repartition):
    d.configure({"join": {"repartition": repartition}, "format": {"batched": True}})
    d.configure({"limits": {"duplicate_window": 2}})
    others = list(map(str, range(20)))
    for topic, value in [
        (d.covariates, {"event_id": ["used", "bad"], "prediction": [1, "x"], "right": [1, 1]}),
        (d.labels, {"event_id": "used", "label": 1}),
        (d.covariates, {"event_id": others, "prediction": [1] * 20}),
        (d.labels, {"event_id": others, "label": [1] * 20}),
        (d.covariates, {"event_id": "bad", "prediction": 1}),
    ]:
        d.send(topic, value, partition=0)
        d.flush()
        d.catch_up()
    d.configure({"fields": {"prediction": "right"}})
    report = d.command("redrive").stdout
    d.catch_up()
    assert ids_of_sets(d) == sorted(["used", "bad", *others])
    assert "too old to be known as repeats" in report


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


def thrice(d):
    """A dry run, a run and another: what the run said, without its examples."""
    dry, real, again = (d.command("redrive", *how).stdout for how in (["--dry-run"], [], []))
    assert dry.replace("Would send", "Sent") == real
    *obstacles, total = (line for line in real.splitlines() if line[0] != " ")
    sent = total.split()[1]
    assert again.endswith(f"Sent: 0. Cannot succeed: {total.split()[-4]} Sent before: {sent}.\n")
    return [*obstacles, total]


def ids_of_sets(d):
    return sorted(one["event_id"] for one in d.sets())


def test_the_refused_items_are_not_read_from_the_detail(d):
    """The long name pushes the detail's own count past the cut."""
    name, field = "p" * 500, {"fields": {"prediction": "p" * 500}}
    d.configure({"format": {"batched": True}, "limits": {"duplicate_window": 4}} | field)
    d.send(d.covariates, {"event_id": "old", name: [1] * 6}, partition=0)
    d.send(d.labels, {"event_id": "old", "label": [1] * 6}, partition=0)
    d.send(d.covariates, {"event_id": "some", name: ["x"] * 3, "right": [1] * 3}, partition=0)
    d.send(d.covariates, {"event_id": "whole", "right": [1] * 2}, partition=0)
    run(d)
    some, whole = map(headers_of, d.read(d.dead_letters))
    assert (some["refused_items"], "refused_items" in whole) == ("111", False)
    d.configure({"fields": {"prediction": "right"}})
    assert "Sent: 2 (2 bad_prediction). Cannot succeed: 0." in d.command("redrive").stdout


@pytest.mark.parametrize("repartition", [False, True])
def test_under_the_field_clock_letters_go_back_in_the_order_of_their_times(d, repartition):
    outcomes, join = f"{d.name}-outcomes", {"clock": "field", "repartition": repartition}
    d.configure({"join": join, "topics": {"outcomes": outcomes}})
    for n in range(12):
        at = 1_546_300_800 + 3600 * n
        d.send(d.covariates, {"event_id": n, "prediction": 1, "at": at}, partition=0)
        d.send(d.labels, {"event_id": n, "label": 1, "at": at + 600}, partition=int(repartition))
    d.send(d.covariates, {"event_id": "timeless", "prediction": 1, "at": "soon"}, partition=0)
    d.flush()
    d.catch_up()
    d.configure({"fields": {"time": "at"}})
    assert thrice(d) == [
        "1 cannot succeed: still refused (bad_time)",
        "Sent: 24 (24 bad_time). Cannot succeed: 1. Sent before: 0.",
    ]
    d.catch_up()
    assert ids_of_sets(d) == sorted(map(str, range(12)))
    assert [json.loads(m.value())["outcome"] for m in d.read(outcomes)] == ["settled"] * 12
    assert len(d.read(d.dead_letters)) == 25


def test_a_batch_that_several_partitions_refused_goes_back_once(d):
    d.configure({"join": {"repartition": True}, "format": {"batched": True}})
    d.configure({"limits": {"duplicate_window": 4, "streams": 1}})
    used, new = ([f"{kind}{n}" for n in range(12)] for kind in ("used", "new"))
    d.send(d.covariates, {"event_id": used, "prediction": [1] * 12, "stream": "a"}, partition=0)
    d.send(d.labels, {"event_id": used, "label": [1] * 12}, partition=1)
    batch = {"event_id": used[-1:] + new, "prediction": [1] * 13, "stream": "b"}
    d.flush()
    d.send(d.covariates, batch, partition=1, timestamp=int(time.time() * 1000) + 1000)
    d.flush()
    d.catch_up()
    letters = list(map(headers_of, d.read(d.dead_letters)))
    marks = zip(*(one["refused_items"] for one in letters), strict=True)
    assert list(map(sorted, marks)) == [["0", "0"]] + [["0", "1"]] * 12
    d.configure({"limits": {"streams": 2}})
    assert thrice(d) == ["Sent: 1 (1 too_many_streams). Cannot succeed: 0. Sent before: 0."]
    assert [m.partition() for m in d.read(d.covariates) if b"new" in m.value()] == [1, 1]
    d.catch_up()
    assert (ids_of_sets(d), len(d.read(d.dead_letters))) == (sorted(used + new), 2)


def test_a_late_label_does_not_keep_the_rest_of_its_batch_back(d):
    """The partitions' clocks have stood still, at different times."""
    d.configure({"join": {"repartition": True}, "format": {"batched": True}})
    d.configure({"topics": {"outcomes": f"{d.name}-outcomes"}})
    first, second = ([k for k in "abcdefghijkl" if murmur2(k.encode(), 2) == n] for n in (0, 1))
    now = int(time.time() * 1000)

    def send(topic, hours_ago, **value):
        d.send(topic, value, partition=0, timestamp=now - int(hours_ago * HOUR_MS))

    for hours_ago, name in [(9, first[0]), (6, second[0]), (5.9, second[1])]:
        send(d.covariates, hours_ago, event_id=name, prediction=1)
    for hours_ago, name in [(3, first[1]), (2.9, first[2])]:
        send(d.covariates, hours_ago, event_id=name, prediction=1)
    send(d.labels, 2.8, event_id=first[:2], label=[1, "x"], truth=[1, 1])
    send(d.labels, 2.8, event_id=[first[2], *second[:2]], truth=[1, 1, 1])
    d.flush()
    d.catch_up()
    d.configure({"fields": {"label": "truth"}})
    assert thrice(d) == ["Sent: 2 (1 bad_label, 1 late_label). Cannot succeed: 0. Sent before: 0."]
    d.catch_up()
    outcomes = [json.loads(m.value()) for m in d.read(f"{d.name}-outcomes")]
    settled = {one["event_id"] for one in outcomes if one["outcome"] == "settled"}
    assert settled == {*first[1:3], *second[:2]}


def test_a_letter_that_the_copier_would_refuse_again_stays(d):
    d.configure({"join": {"repartition": True}})
    create_topics(d.address, {f"{d.name}-covariates-by-id": 2}, {"max.message.bytes": 20_000})
    d.send(d.covariates, {"event_id": "large", "prediction": 1, "padding": "x" * 50_000})
    d.flush()
    d.catch_up()
    report = d.command("redrive").stdout
    assert "1 cannot succeed: too large" in report and f"'{d.name}-covariates-by-id'" in report


def test_a_label_is_tried_where_the_first_release_placed_its_id(d):
    """That was by its spelling, if it is a time."""
    d.configure({"join": {"repartition": True}})
    create_topics(d.address, {f"{d.name}-repartition-offsets": 1}, {"cleanup.policy": "compact"})
    d.send(f"{d.name}-repartition-offsets", b"{}", progress.KEY)
    times = (f"2019-01-01T{hour:02}:00:00+01:00" for hour in range(24))
    name = next(t for t in times if murmur2(t.encode(), 2) != murmur2(join_key(t).encode(), 2))
    d.send(d.covariates, {"event_id": name, "prediction": 1})
    d.send(d.labels, {"event_id": name, "label": 1})
    d.send(d.labels, {"event_id": name, "truth": 2})
    d.flush()
    d.catch_up()
    d.configure({"fields": {"label": "truth"}})
    assert "1 cannot succeed: a corrected label" in d.command("redrive").stdout
