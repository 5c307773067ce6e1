"""Each shape of input through the worker, the copier, replay and the doctor, on a real broker."""

import json
import time

import pytest

from onlinesci.cli.common import connect
from onlinesci.formats.rows import make_setup
from onlinesci.kafka.doctor import examine
from onlinesci.kafka.repartition import Repartitioner
from onlinesci.kafka.replay.audit import Audit
from onlinesci.kafka.state import State
from onlinesci.kafka.worker import Worker
from tests.faust_apps.support import committed
from tests.support.deployment import Deployment
from tests.support.shapes import SHAPES, STEPS
from tests.support.tables import read_results
from tests.support.topics import end_offsets


def catch_up(d):
    """In this process, which saves a second each time."""
    copier = Repartitioner(d.config, False) if d.config.join.repartition else None
    worker = Worker(make_setup(d.config), connect(d.config))
    if copier is None:
        return worker.run(until_caught_up=True)
    with copier.beside(worker, until_caught_up=True):
        return worker.run()


def run_with_a_restart(d, shape, keyed):
    shape.configure(d)
    start_ms = int(time.time() - 7200) * 1000
    for steps in (range(20), range(20, STEPS + 3)):
        shape.send(d, steps, start_ms, keyed)
        catch_up(d)
    cluster, setup = connect(d.config), make_setup(d.config)
    engines = [restored.engine for restored in State(setup, cluster).inspect()]
    rows = [row for engine in engines for row in engine.status()]
    assert [sum(row.settled for row in rows), sum(row.errors for row in rows)] == [
        shape.settled,
        shape.errors,
    ]
    assert not any(
        engine.counts.rejected or engine.counts.duplicate_covariates for engine in engines
    )
    verdict = Audit(cluster, setup).run(None, lambda _: None)
    assert (verdict.matched, verdict.first) == (shape.settled, None)
    assert [f for f in examine(cluster, 10_000) if f.level in ("problem", "warning")] == []
    return rows


@pytest.mark.parametrize("name", SHAPES)
def test_a_shape_joins_through_a_restart_and_replays_alike(broker, tmp_path, name):
    with Deployment(broker, tmp_path, {}) as d:
        rows = run_with_a_restart(d, SHAPES[name], keyed=True)
        assert any(row.dropped_streams for row in rows) == ("idle" in name)
        assert committed(broker, d.name, d.labels) == [end_offsets(broker, d.labels)[0]]
        d.command("replay", "--out", tmp_path / "out")
        sets, summary = read_results(tmp_path / "out")
        assert sets == d.sets()
        assert summary["errors"] == SHAPES[name].errors


@pytest.mark.parametrize("name", [name for name in SHAPES if "missing" not in name][1:])
def test_a_shape_joins_across_partitions_once_repartitioned(broker, tmp_path, name):
    with Deployment(broker, tmp_path, {"join": {"repartition": True}}, partitions=3) as d:
        run_with_a_restart(d, SHAPES[name], keyed=False)
        assert len({message.partition() for message in d.read(f"{d.name}-covariates-by-id")}) == 3


def test_one_topic_has_one_lag_and_one_offset(broker, tmp_path):
    shape = SHAPES["one topic"]
    with Deployment(broker, tmp_path, {}) as d:
        shape.configure(d)
        shape.send(d, range(STEPS + 3), int(time.time() - 7200) * 1000)
        worker = d.start()
        worker.wait_metric("settled_total", 40)
        worker.wait_for(lambda: worker.metric("lag_records", input="covariates") == 0, "no lag")
        assert worker.metric("lag_records", input="labels") is None
        [partition] = json.loads(d.command("state show", "--json").stdout)["partitions"]
        assert partition["covariates_offset"] == partition["labels_offset"] == 80
        d.command("replay", "--out", tmp_path / "out", "--to", "3")
        assert read_results(tmp_path / "out")[1]["events"] == 3
        refused = d.command("replay", "--out", tmp_path / "no", "--to", "3,5", status=2)
        assert "there is one input topic" in refused.stderr
