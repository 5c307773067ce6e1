"""Replay by time, on real Kafka."""

import json

import pytest
from confluent_kafka.admin import AdminClient

from onlinesci.cli.common import connect
from onlinesci.formats.rows import make_setup
from onlinesci.kafka.replay import by_time
from onlinesci.kafka.replay.feed import locate
from onlinesci.kafka.replay.span import find_span
from onlinesci.kafka.topics import topics_of
from onlinesci.offline.comparison import Comparison
from tests.support.deployment import Deployment, merged, write_config
from tests.support.tables import read_results, write_prices
from tests.support.topics import create_topics


class HeldBack:
    """A consumer that hands over one topic's records late, and a few at a time."""

    def __init__(self, consumer, topic):
        self._consumer, self._topic = consumer, topic
        self._held, self._calls = [], 0

    def consume(self, most, timeout_s):
        messages = self._consumer.consume(most, timeout_s)
        self._held += [message for message in messages if message.topic() == self._topic]
        self._calls += 1
        count = 0 if self._calls < 30 or self._calls % 3 else 700
        released, self._held = self._held[:count], self._held[count:]
        return [message for message in messages if message.topic() != self._topic] + released

    def poll(self, timeout_s):
        first = self._consumer.poll(0.005)
        if first is not None and first.topic() == self._topic:
            return self._held.append(first)
        return first

    def position(self, partitions):
        hidden = self._held and partitions[0].topic == self._topic
        return partitions if hidden else self._consumer.position(partitions)

    def __getattr__(self, name):
        return getattr(self._consumer, name)


def replay_here(deployment, out, batch, held_back=None):
    config = deployment.config
    cluster, setup = connect(config), make_setup(config, outcomes=True, compare=True)
    if held_back:
        reader = cluster.clients.reader
        cluster.clients.reader = lambda: HeldBack(reader(), held_back)
    span = find_span(cluster, topics_of(config), None, None)
    with Comparison(out, {"only": setup}, locate) as comparison:
        list(by_time.replay(cluster, span, [(setup, comparison.results["only"])], batch=batch))
        comparison.finish()


@pytest.fixture(scope="module")
def published(broker, tmp_path_factory):
    """Three streams on three partitions, with labels five rows late."""
    folder = tmp_path_factory.mktemp("replay")
    table = write_prices(folder / "prices.csv", 1500, streams=("FR", "DE", "NL"))
    with Deployment(broker, folder, partitions=3) as deployment:
        deployment.command("publish", table, "--label-delay", 5)
        yield deployment, table


def by_id(sets):
    return sorted(sets, key=lambda made: made["event_id"])


@pytest.mark.parametrize("source", ["french", "generated"])
def test_a_replay_equals_the_backtest_byte_for_byte(broker, tmp_path, request, source):
    if source == "french":
        table = request.getfixturevalue("data_dir") / "france_spot_2019.csv"
    else:
        table = write_prices(tmp_path / "prices.csv")
    with Deployment(broker, tmp_path) as deployment:
        deployment.command("publish", table, "--label-delay", 24)
        deployment.command("backtest", table, "--label-delay", 24, "--out", tmp_path / "file")
        deployment.command("replay", "--out", tmp_path / "0")
        ways = [(1, None), (7, None), (5000, deployment.labels), (333, deployment.covariates)]
        for number, way in enumerate(ways, 1):
            replay_here(deployment, tmp_path / str(number), *way)
    assert len(read_results(tmp_path / "file")[0]) > 600
    for number in range(len(ways) + 1):
        for name in ("sets.jsonl", "summary.json"):
            replayed = (tmp_path / str(number) / name).read_bytes()
            assert replayed == (tmp_path / "file" / name).read_bytes(), (number, name)


def test_it_joins_no_group_and_writes_only_where_it_is_told(published, tmp_path):
    deployment, _ = published
    other = f"{deployment.name}-other"
    deployment.command("replay", "--out", tmp_path, "--output-topic", other)
    sets, _ = read_results(tmp_path)
    sent = deployment.read(other)
    assert by_id(json.loads(message.value()) for message in sent) == by_id(sets) != []
    assert {message.key() for message in sent} == {b"FR", b"DE", b"NL"}
    admin = AdminClient({"bootstrap.servers": deployment.address})
    topics = {name for name in admin.list_topics().topics if name.startswith(deployment.name)}
    assert topics == {deployment.covariates, deployment.labels, other}
    groups = admin.list_consumer_groups().result().valid
    assert deployment.name not in {group.group_id for group in groups}
    live = deployment.command(
        "replay", "--out", tmp_path, "--output-topic", deployment.output, status=2
    )
    assert "belongs to the live deployment" in live.stderr


def test_what_if_gives_each_configuration_its_own_result(published, tmp_path):
    deployment, table = published
    # This one reads a field that the first does not, so the records are decoded again for it.
    changes = {"select": {"rule": "feature", "feature": "prediction"}}
    other = write_config(tmp_path / "other.toml", merged(deployment.sections, changes))
    compared = "--also", other, "--alpha", "0.1,0.3"
    deployment.command("replay", "--out", tmp_path / "topics", *compared)
    deployment.command("backtest", table, "--label-delay", 5, "--out", tmp_path / "file", *compared)
    names = [folder.name for folder in (tmp_path / "file").iterdir() if folder.is_dir()]
    results = [by_id(read_results(tmp_path / "topics" / name)[0]) for name in names]
    assert len({json.dumps(sets) for sets in results}) == 4
    assert results == [by_id(read_results(tmp_path / "file" / name)[0]) for name in names]


@pytest.mark.parametrize("clock", ["record", "field"])
def test_a_span_is_given_by_times_or_offsets(broker, tmp_path, clock):
    sections = {
        "task": {"kind": "regression"},
        "threshold": {"initial": 2},
        "join": {"clock": clock},
    }
    with Deployment(broker, tmp_path, sections, partitions=None) as deployment:
        inputs = {deployment.covariates: 1, deployment.labels: 1}
        create_topics(broker, inputs, {"retention.ms": -1})
        start_s = 1_546_300_800  # 2019 begins
        for hour in range(48):
            time_s = start_s + 3600 * hour
            stamp = {"timestamp": time_s * 1000} if clock == "record" else {}
            event = {"event_id": hour, "time": time_s}
            deployment.send(deployment.covariates, event | {"prediction": 0}, **stamp)
            deployment.send(deployment.labels, event | {"label": hour}, **stamp)
        deployment.flush()

        def span(start, stop):
            config = deployment.config
            return sorted(find_span(connect(config), topics_of(config), start, stop).values())

        assert span("10", "20") == span("2019-01-01T11:00+01:00", "1546372800") == [(10, 20)] * 2
        assert span("3,5", "9999") == [(3, 48), (5, 48)]
        deployment.command("replay", "--out", tmp_path, "--from", "2019-01-02", "--to", 30)
        sets, summary = read_results(tmp_path)
        assert [made["event_id"] for made in sets] == [str(hour) for hour in range(24, 30)]
        assert summary["settled"] == 6
        for point, cause in ("2020-01-01", "no record lies between"), ("June", "--from is 'June'"):
            done = deployment.command("replay", "--out", tmp_path, "--from", point, status=2)
            assert cause in done.stderr


def test_a_saved_state_lets_a_new_deployment_carry_on(published, tmp_path):
    deployment, _ = published
    state = tmp_path / "state.osci"
    deployment.command("replay", "--out", tmp_path / "whole")
    middle = deployment.read(deployment.covariates)[200].timestamp()[1]
    deployment.command("replay", "--out", tmp_path / "head", "--to", middle, "--save-state", state)
    with Deployment(deployment.address, tmp_path, partitions=None) as new:
        new.configure(
            {"topics": {"covariates": deployment.covariates, "labels": deployment.labels}}
        )
        new.command("state import", state)
        new.catch_up()
        head, tail = read_results(tmp_path / "head")[0], new.sets()
        assert head and tail
        assert by_id(head + tail) == by_id(read_results(tmp_path / "whole")[0])
        assert f"exactly the {len(tail):,} sets" in new.command("replay", "--verify").stdout
