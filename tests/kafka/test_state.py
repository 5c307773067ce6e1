"""`onlinesci state`, and what a changed setting does to a running deployment."""

import json
import shutil

import pytest

from tests.producers.support import EVERY_EVENT
from tests.support.deployment import Deployment
from tests.support.tables import write_prices
from tests.support.topics import create_topics


@pytest.fixture
def deployment(broker, tmp_path):
    with Deployment(broker, tmp_path, partitions=2) as deployment:
        table = write_prices(tmp_path / "prices.csv", 600, streams=("FR", "DE"))
        deployment.command("publish", table)
        deployment.catch_up()
        yield deployment


def show(deployment):
    return json.loads(deployment.command("state show", "--json").stdout)


def streams(deployment):
    return {row["stream"]: row for row in show(deployment)["streams"]}


def test_an_export_brings_back_a_state_that_was_lost(deployment, tmp_path):
    file = tmp_path / "state.osci"
    before = show(deployment)
    assert before["selected"] == len(deployment.sets()) > 0
    assert sum(row["covariates_offset"] for row in before["partitions"]) == 600
    deployment.command("state export", file)
    assert "add --replace" in deployment.command("state import", file, status=2).stderr

    deployment.send(deployment.state, b"not a checkpoint", b"0/0", partition=0)
    deployment.flush()
    assert "corrupt" in deployment.command("state show", status=1).stderr
    cut = tmp_path / "cut.osci"
    cut.write_bytes(file.read_bytes()[:-1])
    assert "incomplete" in deployment.command("state import", cut, "--replace", status=2).stderr
    deployment.command("state import", file, "--replace")
    deployment.catch_up()
    assert show(deployment)["streams"] == before["streams"]
    assert len(deployment.sets()) == before["selected"]


def test_packed_events_go_with_an_export_and_leave_the_topic_when_they_close(broker, tmp_path):
    def send(numbers, topic, **fields):
        for n in numbers:
            d.send(topic, {"event_id": n, **fields})
        d.flush()
        d.catch_up()

    def packs():
        last = {one.key(): one.value() for one in d.read(d.state)}
        return sum(key.startswith(b"pack/") for key, value in last.items() if value)

    file = tmp_path / "state.osci"
    cache = {"cache": {"directory": tmp_path / "cache", "in_memory": 10}}
    with Deployment(broker, tmp_path, EVERY_EVENT | cache) as d:
        send(range(100), d.covariates, prediction=1)
        d.command("state export", file)
        (tmp_path / "cache/onlinesci-packs/commands").rmdir()
        d.command("state restart")  # a base that names those packs
        assert not (tmp_path / "cache/onlinesci-packs/commands").exists(), "it fetched packs"
        send(range(50), d.labels, label=1)
        send(range(100, 150), d.covariates, prediction=1)
        d.command("state restart")
        d.command("state import", file, "--replace")
        assert packs() == 9 and show(d)["pending"] == 100
        assert "Verified" in d.command("replay", "--verify").stdout

        shutil.rmtree(tmp_path / "cache")
        send(range(50, 150), d.labels, label=1)
        assert (show(d)["settled"], packs(), list(tmp_path.rglob("*.pack"))) == (150, 0, [])


def test_a_restart_opens_an_epoch_in_the_named_stream_only(deployment):
    before = streams(deployment)
    worker = deployment.start().wait_ready()
    assert "stop them first" in deployment.command("state restart", status=1).stderr
    worker.stop()
    unknown = deployment.command("state restart", "--stream", "UK", status=2)
    assert "no stream 'UK'; the state has 'DE', 'FR'" in unknown.stderr
    deployment.command("state restart", "--stream", "FR", "--threshold", 3.5)
    after = streams(deployment)
    assert after["DE"] == before["DE"]
    assert after["FR"] == before["FR"] | {"threshold": 3.5, "epoch": 1, "restarts": 1}


def test_a_setting_applies_in_a_new_epoch_or_is_refused_by_name(deployment):
    before = streams(deployment)["FR"]
    deployment.configure({"task": {"alpha": 0.2}})
    deployment.catch_up()
    assert streams(deployment)["FR"] == before | {"alpha": 0.2, "epoch": 1}

    renamed = f"{deployment.covariates}-new"
    create_topics(deployment.address, {renamed: 2})
    deployment.configure({"topics": {"covariates": "misspelt"}})
    assert "does not exist" in deployment.command("state restart", "--reset", status=2).stderr
    topics = {"covariates": renamed, "outcomes": f"{deployment.name}-outcomes"}
    deployment.configure({"task": {"scale": 2.0}, "topics": topics})
    assert "task.scale was 1.0, now 2.0" in deployment.catch_up(status=2).stderr
    assert "A worker will refuse: task.scale" in deployment.command("state show").stdout
    deployment.command("state restart", "--reset")
    partition = before["partition"]
    deployment.send(
        renamed, {"event_id": "x", "stream": "FR", "prediction": 1}, partition=partition
    )
    deployment.flush()
    deployment.catch_up()
    after = streams(deployment)["FR"]
    assert (after["threshold"], after["epoch"]) == (0.8, 2)
    assert (after["events"], after["settled"]) == (before["events"] + 1, before["settled"])
    assert "Not checked" in deployment.command("replay", "--verify").stdout
