"""`publish`: the worker sees the table as a backtest does, or the table is refused."""

import json
import random
from datetime import datetime, timedelta

import pytest

from tests.support.deployment import PAPER, Deployment
from tests.support.tables import read_results


def test_row_numbers_are_not_published_as_ids_twice(broker, tmp_path):
    table = tmp_path / "prices.csv"
    table.write_text("prediction,label\n1,2\n")
    with Deployment(broker, tmp_path, partitions=None) as deployment:
        deployment.command("publish", table)
        assert "has no id column" in deployment.command("publish", table, status=2).stderr
        assert len(deployment.read(deployment.covariates)) == 1


def test_a_time_that_is_the_id_cannot_also_time_a_late_label(broker, tmp_path):
    table = tmp_path / "prices.csv"
    table.write_text("time,prediction,label\n2019-01-01,1,2\n")
    with Deployment(broker, tmp_path) as deployment:
        deployment.configure({"fields": {"id": "time"}, "join": {"clock": "field"}})
        done = deployment.command("publish", table, "--label-delay", 1, status=2)
        assert "fields.label_time" in done.stderr and not deployment.read(deployment.covariates)


@pytest.mark.parametrize(
    ("clock", "by_stream", "options"),
    [
        ("record", True, ["--label-delay", "1d"]),
        ("field", False, ["--label-delay", "1d"]),
        ("field", False, ["--label-batch", "1d", "--label-delay", "90m"]),
        ("field", False, ["--label-batch", "25"]),
    ],
)
def test_a_worker_gives_the_backtests_sets(broker, tmp_path, clock, by_stream, options):
    chance, start = random.Random(0), datetime(2021, 3, 20)
    events = [(hour, stream) for hour in range(300) for stream in "abc"]
    lines = [
        f"{start + timedelta(hours=hour)}Z,{stream},0,{chance.gauss(0, 1):.3f}"
        for hour, stream in sorted(events, key=lambda event: event[::-1] if by_stream else event)
    ]
    table = tmp_path / "prices.csv"
    table.write_text("\n".join(["time,stream,prediction,label", *lines]))
    sections = {name: PAPER[name] for name in ("task", "threshold")}
    sections |= {"join": {"clock": clock, "label_timeout": "2d"}}
    with Deployment(broker, tmp_path, sections | {"table": {"timezone": "Europe/Paris"}}) as d:
        published = d.command("publish", table, *options)
        assert ("25 rows span about 8 hours" in published.stderr) == ("25" in options)
        d.command("backtest", table, *options, "--out", tmp_path / "out")
        expected, summary = read_results(tmp_path / "out")
        worker = d.start()
        worker.wait_metric("labelled_total", len(events))
        worker.stop()
        assert summary["settled"] == len(events)
        assert d.sets() == expected


def test_quantile_forecasts_are_published_and_the_doctor_checks_their_names(broker, tmp_path):
    table = tmp_path / "prices.csv"
    table.write_text("q05,q95,label\n1,3,2\n")
    with Deployment(broker, tmp_path, {"task": {"kind": "regression"}}) as d:
        d.configure({"fields": {"lower": "q05", "upper": "q95"}})
        d.command("publish", table)
        [message] = d.read(d.covariates)
        sent = json.loads(message.value())
        assert sent == {"event_id": "0", "stream": "default", "q05": 1, "q95": 3}
        assert "all 1 sampled covariates can be read" in d.command("doctor").stdout
        d.configure({"fields": {"lower": "q05", "upper": "q90"}})
        report = " ".join(d.command("doctor", status=1).stdout.split())
        assert "set fields.upper to the right one, perhaps 'q95'" in report
