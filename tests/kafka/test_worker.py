"""The worker as a process, on a real broker."""

import asyncio
import json
import socket
import time

import pytest
from aiokafka import AIOKafkaProducer
from aiokafka.record.default_records import _DefaultRecordBatchBuilderPy

from tests.support.deployment import PAPER, Deployment, merged
from tests.support.tables import read_results, write_prices
from tests.support.topics import create_topics
from tests.support.waiting import free_port, wait_until


@pytest.mark.parametrize(
    ("delay", "errors", "threshold"), [(0, 48, 24.024737), (24, 59, 12.320193)]
)
def test_french_prices_give_the_reference_values(
    broker, tmp_path, data_dir, delay, errors, threshold
):
    table = data_dir / "france_spot_2019.csv"
    with Deployment(broker, tmp_path, partitions=None) as d:
        d.command("publish", table, "--label-delay", delay)
        worker = d.start()
        worker.wait_metric("labelled_total", 8760)
        shown = {
            n: worker.metric(f"{n}_total") for n in ("events", "selected", "settled", "errors")
        }
        assert shown == {"events": 8760, "selected": 615, "settled": 615, "errors": errors}
        assert worker.metric("threshold", stream="default") == pytest.approx(threshold, abs=1e-6)
        assert worker.metric("fcp", partition="0") == errors / 615
        assert worker.get("/healthz")[0] == worker.get("/readyz")[0] == 200
        worker.stop()

        d.command("backtest", table, "--out", tmp_path / "out", "--label-delay", delay)
        emitted = b"".join(message.value() + b"\n" for message in d.read(d.output))
        assert emitted == (tmp_path / "out" / "sets.jsonl").read_bytes()

        again = d.start().wait_ready()
        assert again.metric("threshold") == pytest.approx(threshold, abs=1e-6)
        assert len(d.sets()) == 615


def test_two_workers_share_streams_and_each_has_its_own_threshold(broker, tmp_path):
    table = write_prices(tmp_path / "prices.csv", 4000, streams=[f"zone-{n}" for n in range(12)])
    with Deployment(broker, tmp_path, partitions=4) as d:
        d.command("publish", table)
        workers = [d.start(), d.start()]
        wait_until(lambda: [w.metric("partitions") for w in workers] == [2, 2], "two halves")
        wait_until(lambda: sum(w.metric("labelled_total") or 0 for w in workers) == 4000, "labels")
        d.command("backtest", table, "--out", tmp_path / "out")
        expected, summary = read_results(tmp_path / "out")
        assert sorted(d.sets(), key=str) == sorted(expected, key=str)
        assert {m.key().decode() for m in d.read(d.output)} == {s["stream"] for s in expected}
        for stream in summary["streams"]:
            shown = [w.metric("threshold", stream=stream["stream"]) for w in workers]
            assert set(shown) == {None, stream["threshold"]}


def test_a_set_does_not_wait_for_its_label(broker, tmp_path):
    sections = {"task": PAPER["task"], "threshold": PAPER["threshold"]}
    with Deployment(broker, tmp_path, sections) as d:
        d.configure({"topics": {"outcomes": f"{d.name}-outcomes"}})
        worker = d.start().wait_ready()
        d.send(d.covariates, {"event_id": 42, "prediction": "10"})
        d.flush()
        (emitted,) = worker.wait_for(d.sets, "the set")
        assert (emitted["event_id"], emitted["set"]) == ("42", {"lower": 9.2, "upper": 10.8})
        d.send(d.labels, {"event_id": 42.0, "label": 11})
        d.flush()
        (outcome,) = worker.wait_for(lambda: d.read(f"{d.name}-outcomes"), "the outcome")
        assert json.loads(outcome.value()).items() >= {"outcome": "settled", "error": 1}.items()


def test_sets_wait_for_room_in_a_full_producer_queue(broker, tmp_path):
    sections = {"task": PAPER["task"], "threshold": PAPER["threshold"]}
    with Deployment(broker, tmp_path, sections) as d:
        d.configure({"kafka": {"client": {"queue.buffering.max.messages": 7}}})
        for number in range(100):
            d.send(d.covariates, {"event_id": number, "prediction": 1}, "key")
        d.flush()
        d.start().wait_ready().wait_for(lambda: len(d.sets()) >= 100, "the sets")
        assert [one["event_id"] for one in d.sets()] == [str(number) for number in range(100)]


def test_unusable_records_become_dead_letters_and_the_rest_carry_on(broker, tmp_path):
    sections = {"task": PAPER["task"], "threshold": PAPER["threshold"]}
    with Deployment(broker, tmp_path, sections, partitions=None) as d:
        create_topics(broker, {d.covariates: 1, d.labels: 1}, {"max.message.bytes": 10_000_000})
        create_topics(broker, {d.dead_letters: 1})  # with Kafka's own limit of 1 MB
        huge = b"x" * 2_000_000
        d.send(d.covariates, b"\xff{", key=b"first", headers=[("trace", b"1")])
        d.send(d.covariates, None)
        d.send(d.covariates, huge)
        d.send(d.covariates, {"event_id": "a", "prediction": 1})
        for _ in range(500):
            d.send(d.labels, {"event_id": "a", "label": [1, 2]})
        d.flush()
        log = d.catch_up().stderr
        assert [emitted["event_id"] for emitted in d.sets()] == ["a"]
        letters = {}
        for letter in d.read(d.dead_letters):
            headers = {name: value.decode() for name, value in letter.headers()}
            letters[headers["source_topic"], int(headers["source_offset"])] = letter, headers
        assert len(letters) == 502
        letter, headers = letters[d.covariates, 0]
        assert (letter.key(), letter.value()) == (b"first", b"\xff{")
        assert (headers["reason"], headers["source_partition"], headers["trace"]) == (
            "malformed",
            "0",
            "1",
        )
        letter, headers = letters[d.covariates, 2]
        assert huge.startswith(letter.value()) and headers["truncated_from_bytes"] == "2000000"
        assert letters[d.labels, 499][1]["reason"] == "bad_label"
        assert log.count("dead letter") == 2


@pytest.mark.parametrize("repartition", [False, True])
def test_strange_headers_do_not_stop_the_worker(broker, tmp_path, monkeypatch, repartition):
    for module in ("producer", "message_accumulator"):
        builder = f"aiokafka.producer.{module}.DefaultRecordBatchBuilder"
        monkeypatch.setattr(builder, _DefaultRecordBatchBuilderPy)  # takes a subclass of str

    class NotUtf8(str):
        def encode(self, *_):
            return b"\xff"

    async def send(topic):  # librdkafka's Python client cannot write such a name
        async with AIOKafkaProducer(bootstrap_servers=broker) as producer:
            for headers in ([(NotUtf8(), b"1")], [("onlinesci.origin", None)]):
                await producer.send_and_wait(topic, b"{", headers=headers)
            good = b'{"event_id": "a", "prediction": 1}'
            await producer.send_and_wait(topic, good, headers=[(NotUtf8(), b"1")])

    sections = {"task": PAPER["task"], "threshold": PAPER["threshold"]}
    with Deployment(broker, tmp_path, sections | {"join": {"repartition": repartition}}) as d:
        asyncio.run(send(d.covariates))
        with pytest.raises((SystemError, UnicodeDecodeError)):
            d.read(d.covariates)[0].headers()
        d.catch_up()
        assert [emitted["event_id"] for emitted in d.sets()] == ["a"]
        assert [letter.value() for letter in d.read(d.dead_letters)] == [b"{", b"{"]


def test_a_time_in_2099_neither_expires_events_nor_blocks_the_merge(broker, tmp_path):
    sections = {"task": PAPER["task"], "threshold": PAPER["threshold"], "join": {"clock": "field"}}
    with Deployment(broker, tmp_path, sections) as d:
        for hour, year in enumerate([2019, 2099, 2019, 2019]):
            at = f"{year}-01-01T0{hour}:00:00Z"
            d.send(d.covariates, {"event_id": hour, "time": at, "prediction": 0})
            d.send(d.labels, {"event_id": hour, "time": f"2019-01-01T0{hour}:30:00Z", "label": 0})
        d.flush()
        worker = d.start()
        worker.wait_metric("settled_total", 4)
        assert (worker.metric("expired_total"), worker.metric("future_times_total")) == (0, 1)
        assert d.sets()[3]["threshold"] != 0.8 and d.read(d.dead_letters) == []


def test_a_worker_warns_when_labels_find_no_covariate(broker, tmp_path):
    with Deployment(broker, tmp_path) as d:
        for number in range(300):
            d.send(d.labels, {"event_id": number, "label": 0}, timestamp=int(time.time() * 1000))
        d.flush()
        assert "most labels find no covariate" in d.catch_up().stderr


@pytest.mark.parametrize(
    ("partitions", "change", "status", "message"),
    [
        (None, {}, 2, "(topics.covariates) does not exist"),
        ((2, 3), {}, 2, "needs equal partition counts"),
        (1, {"task": {"alpah": 0.2}}, 2, "did you mean task.alpha?"),
        (1, {"kafka": {"client": {"no.such": 1}}}, 2, "no.such"),
        (1, {"kafka": {"client": {"isolation.level": "read_uncommitted"}}}, 2, "may not set"),
        (1, {"topics": {"output": "a", "outcomes": "a"}}, 2, "two roles"),
    ],
)
def test_a_bad_start_gives_one_message(broker, tmp_path, partitions, change, status, message):
    with Deployment(broker, tmp_path, merged(PAPER, change), partitions) as d:
        (line,) = d.command("run", status=status).stderr.splitlines()
        assert message in line


def test_an_unreachable_broker_gives_other_commands_one_message(tmp_path):
    address = f"127.0.0.1:{free_port()}"
    with Deployment(
        address, tmp_path, merged(PAPER, {"kafka": {"connect_timeout_s": 1}}), None
    ) as d:
        (line,) = d.command("state show", status=1).stderr.splitlines()
        assert f"cannot reach Kafka at {address}" in line and "refused" in line


def test_a_taken_metrics_port_gives_one_message(broker, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken, Deployment(broker, tmp_path) as d:
        d.configure({"metrics": {"port": taken.getsockname()[1]}})
        (line,) = d.command("run", status=1).stderr.splitlines()
        assert "metrics.port" in line
