"""The port that serves the metrics and the probes, alone and in a real worker."""

import json
import socket
import struct
import threading
from contextlib import closing
from http.client import HTTPConnection

import pytest

from onlinesci.config import make_config
from onlinesci.monitoring.board import Board
from onlinesci.monitoring.catalogue import METRICS, SUPERVISOR_METRICS
from onlinesci.monitoring.server import serve
from tests.support.deployment import PAPER, Deployment, merged
from tests.support.prometheus import check
from tests.support.tables import write_prices
from tests.support.waiting import free_port, wait_until

JSON_LOGS = merged(PAPER, {"log": {"format": "json"}})


@pytest.fixture
def served():
    board = Board()
    with serve(make_config({**PAPER, "metrics": {"port": 0}}), board) as port:
        yield board, port


def get(port, path):
    with closing(HTTPConnection("127.0.0.1", port, timeout=30)) as connection:
        connection.request("GET", path)
        reply = connection.getresponse()
        return reply.status, reply.read().decode().strip()


def test_a_waiting_worker_is_alive_and_not_ready(served):
    board, port = served
    assert get(port, "/healthz") == (200, "ok")
    assert get(port, "/readyz") == (503, "waiting for the group")
    board.waiting_for = None
    assert get(port, "/readyz") == (200, "ok")
    board.heartbeat_s -= 301
    assert get(port, "/healthz") == (503, "stuck")
    assert get(port, "/<script>") == (404, "try /metrics, /healthz or /readyz")


def test_a_scrape_can_ask_for_one_metric(served):
    _, text = get(served[1], "/metrics?name[]=onlinesci_ready")
    assert [line for line in text.splitlines() if line[0] != "#"] == ["onlinesci_ready 0.0"]


def test_a_client_that_hangs_up_leaves_no_trace(served, capsys):
    threads = set(threading.enumerate())
    with socket.create_connection(("127.0.0.1", served[1])) as client:
        client.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        wait_until(lambda: set(threading.enumerate()) - threads, "the connection to be taken")
    wait_until(lambda: set(threading.enumerate()) <= threads, "the connection to end")
    assert capsys.readouterr().err == ""


def test_a_real_worker_under_a_flood_has_clean_metrics_and_short_json_logs(broker, tmp_path):
    with Deployment(broker, tmp_path, JSON_LOGS) as d:
        worker = d.start()
        d.command("publish", write_prices(tmp_path / "prices.csv", 500))
        for number in range(20_000):
            d.send(d.covariates, b'{"\n\x1b' if number % 2 else {"event_id": f"{number}\n"})
        d.flush()
        worker.wait_metric("dead_letters_total", 20_000)
        assert worker.metric("dead_letters_total", reason="malformed") == 10_000

        text = worker.get("/metrics")[1]
        assert check("promtool", "check", "metrics", input=text) == ""
        assert tuple(m for m in METRICS if f"\n{m.name}" not in text) == SUPERVISOR_METRICS

        worker.stop()
        entries = [json.loads(line) for line in worker.log.splitlines()]
        reasons = {entry["reason"] for entry in entries if entry["message"] == "dead letter"}
        assert reasons == {"malformed", "bad_prediction"}
        assert len(entries) < 20 and entries[-1]["message"] == "stopped"


def test_a_failure_to_start_is_json_too(tmp_path):
    sections = merged(JSON_LOGS, {"kafka": {"client": {"no.such": 1}}})
    with Deployment(f"127.0.0.1:{free_port()}", tmp_path, sections, None) as d:
        *_, last = map(json.loads, d.command("run", status=2).stderr.splitlines())
        assert last["level"] == "error" and "no.such" in last["message"]


def test_readiness_names_a_hold_up_and_stays_ready(served):
    board, port = served
    board.waiting_for, board.held_back = None, {(2, "labels"): 61.0, (0, "labels"): 0.3}
    held = "the labels of partition 2 wait behind an open transaction: 61 s"
    assert get(port, "/readyz") == (200, f"ok\n{held}")


def test_a_run_to_the_end_and_its_replay_name_their_doubt_first(broker, tmp_path):
    """Only confirmed frauds have a label."""
    sections = {"task": {"kind": "testing"}, "threshold": {"initial": 0.5, "step": 0.1}}
    with Deployment(broker, tmp_path, sections) as d:
        for n in range(500):
            d.send(d.covariates, {"event_id": n, "probability": 0.9})
            if n % 5 == 0:
                d.send(d.labels, {"event_id": n, "label": 1})
        d.flush()
        logged = d.catch_up().stderr.splitlines()[-3:-1]
        printed = d.command("replay", "--out", tmp_path / "out").stdout.splitlines()
    for doubt, figures in (logged, printed):
        assert "Do not trust this FCP. 400 of 500 selections (80%) got no label" in doubt
        assert "join.missing_label" in doubt
        assert figures.endswith("FCP between 0.0000 and 0.8000")


def test_a_worker_keeps_the_totals_of_the_streams_that_it_drops(broker, tmp_path):
    sections = {
        "task": PAPER["task"],
        "threshold": PAPER["threshold"],
        "selections": {"a": {}, "b": {"alpha": 0.3}},
        "join": {"clock": "field"},
        "limits": {"stream_idle": "1m", "metric_streams": 4},
    }
    with Deployment(broker, tmp_path, sections) as d:
        worker = d.start()

        def send(topic, end, counter, fields):
            """One topic at a time: labels that overtook could drop a stream that is half sent."""
            for n in range(end - 300, end):
                d.send(topic, {"event_id": n, "time": 1_700_000_000 + n, **fields(n)})
            d.flush()
            worker.wait_metric(counter, end)

        for end in (300, 600):
            send(d.covariates, end, "events_total", lambda n: {"stream": n // 10, "prediction": 0})
            send(d.labels, end, "labelled_total", lambda _: {"label": 0})
            assert worker.metric("events_total") == end
            assert worker.metric("settled_total", selection="b") == end
        assert worker.metric("dropped_streams_total") == 60 - worker.metric("streams") >= 30
