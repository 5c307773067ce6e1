"""The example's alert application, as a process, on a real broker."""

import csv
import json
import os
import subprocess
import sys
import threading
from collections import defaultdict
from datetime import datetime, timedelta
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
from confluent_kafka import Producer

from tests.faust_apps.support import EXAMPLE, WORKER, committed
from tests.support.deployment import Deployment, WorkerProcess
from tests.support.topics import create_topics, end_offsets

COMMAND = (sys.executable, EXAMPLE / "alerts.py", *WORKER)


@pytest.fixture
def webhook():
    """`script[zone]` lists the answers before 200: a status, "silence" or "hang up"."""

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            alert = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            server.calls.append((self.headers["Idempotency-Key"], alert))
            script = server.script[alert["zone"]]
            answer = script.pop(0) if script else 200
            if answer == "silence":
                self.rfile.read()  # until the client gives up
            elif answer != "hang up":
                self.send_response(answer)
                self.send_header("Location", "/elsewhere")
                self.end_headers()

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.calls, server.script = [], defaultdict(list)
        server.url = f"http://127.0.0.1:{server.server_port}/hook?token=hush"
        threading.Thread(target=server.serve_forever, args=(0.05,)).start()
        yield server
        server.shutdown()


class Pipeline(Deployment):
    def start_alerts(self, **settings):
        settings |= {
            "BROKER": f"kafka://{self.address}",
            "SETS_TOPIC": self.output,
            "TOPIC": f"{self.name}-alerts",
            "APP_ID": f"{self.name}-app",
            "DATA_DIR": self.folder / "faust",
        }
        environment = {f"ALERTS_{name}": str(value) for name, value in settings.items()}
        environment["BROKER_COMMIT_INTERVAL"] = "0.5"
        log_path = self.folder / f"alerts-{len(self.workers)}.log"
        self.workers.append(WorkerProcess(COMMAND, log_path, environment))
        return self.workers[-1]

    def drain(self, app, *own_topics):
        """Wait until each stage in turn has committed all that it was given."""
        app.wait_for(lambda: "Worker]: Ready" in app.log, "the app")
        for topic in (self.output, *(f"{self.name}-app-{name}" for name in own_topics)):
            ends = [0] * len(end_offsets(self.address, topic))
            for message in self.read(topic):
                ends[message.partition()] = message.offset() + 1

            def done(topic=topic, ends=ends):
                return committed(self.address, f"{self.name}-app", topic, len(ends)) == ends

            app.wait_for(done, f"the end of {topic}", timeout_s=60)

    def alerts(self, topic="alerts"):
        return [json.loads(message.value()) for message in self.read(f"{self.name}-{topic}")]


FIXED = {
    "task": {"kind": "regression", "scale": 1.0},
    "select": {"rule": "beyond", "at_least": 50},
    "threshold": {"initial": 0.8, "step": 10, "decay": 0.75},
}


def high_hours(table):
    """FIXED by hand: each row whose lower bound clears 50, with that bound."""
    q, found = 0.8, []
    with table.open() as rows:
        for row in csv.DictReader(rows):
            lower = float(row["prediction"]) - max(q, 0)
            if lower > 50:
                found.append((row, lower))
                q += 10 * len(found) ** -0.75 * ((q < 0 or float(row["label"]) < lower) - 0.1)
    return found


def test_french_prices_flow_to_the_expected_alerts(broker, tmp_path, data_dir, webhook):
    table = data_dir / "france_spot_2019.csv"
    selected, expected, quiet_until = high_hours(table), [], ""
    for row, lower in selected:
        if row["time"] >= quiet_until:
            expected.append((row, lower))
            later = datetime.fromisoformat(row["time"]) + timedelta(hours=6)
            quiet_until = later.strftime("%Y-%m-%dT%H:%M:%SZ")

    def figures(alerts):
        prices = [(float(row["label"]), lower) for row, lower in alerts]
        return len(prices), sum(p < lower for p, lower in prices), sum(p <= 50 for p, _ in prices)

    assert (figures(selected), figures(expected)) == ((505, 75, 12), (128, 30, 7))

    with Pipeline(broker, tmp_path, FIXED, partitions=None) as d:
        app = d.start_alerts(ABOVE=50, COOLDOWN_S=6 * 3600, WEBHOOK_URL=webhook.url)
        d.command("publish", table)
        app.wait_for(lambda: "waiting for the topic" in app.log, "the app to miss its input")
        d.catch_up()
        d.drain(app, "candidates", "webhook")
        app.stop()
        alerts = d.alerts()
        assert [s["event_id"] for s in d.sets()] == [row["event_id"] for row, _ in selected]
        assert len(d.alerts("app-candidates")) == len(selected)
        (tmp_path / "sets.jsonl").write_text("\n".join(map(json.dumps, d.sets())))
    score = [sys.executable, EXAMPLE / "error_rates.py", table, "sets.jsonl", "--above", "50"]
    assert subprocess.check_output(score, cwd=tmp_path, text=True).splitlines() == [
        "no cool-down: 505 alerts, 75 missed (14.9%), 12 false (2.4%)",
        "cool-down: 128 alerts, 30 missed (23.4%), 7 false (5.5%)",
    ]
    assert [a["event_id"] for a in alerts] == [row["event_id"] for row, _ in expected]
    assert [a["lower"] for a in alerts] == pytest.approx([lower for _, lower in expected])
    assert {(a["direction"], a["limit"], a["upper"]) for a in alerts} == {("above", 50, None)}
    assert webhook.calls == [(alert["alert_id"], alert) for alert in alerts]
    assert len(dict(webhook.calls)) == 128


def emitted(zone, hour, lower=70, upper=80, **changes):
    return {
        "event_id": f"{zone}-{hour}", "stream": zone, "time": 1_546_300_800 + 3600 * hour,
        "set": {"lower": lower, "upper": upper}, "prediction": 75, "probability": None,
        "threshold": 5, "alpha": 0.1, "epoch": 0, "model_version": None, **changes,
    }  # fmt: skip


def test_limits_cool_down_and_webhook(broker, tmp_path, webhook):
    webhook.script.update(flaky=[503, "silence", "hang up", 429], moved=[307], down=[500] * 9)
    settings = {"ABOVE": 60, "BELOW": 0, "COOLDOWN_S": 6 * 3600}
    raising = [
        emitted("FR", 24),
        emitted("low", 0, -9, -1),
        emitted("from 61", 0, 61, None),
        emitted("up to -1", 0, None, -1),
        emitted("open at 60", 0, 60, None, probability=0.9),
        emitted("timeless", 0, time=None),
        *(emitted(zone, 0) for zone in ("flaky", "moved", "down")),
    ]
    silent = [
        emitted("touching", 0, 60, 80),
        emitted("touching zero", 0, -5, 0),
        emitted("everything", 0, None, None),
        emitted("up to 80", 0, None, 80),
        emitted("from -5", 0, -5, None),
        emitted("classes", 0, set={"labels": ["spike"]}),
        emitted("text", 0, "70", 80),
        emitted("\ud800", 0),
        emitted("x" * 400_000, 0),
        [],
        *(emitted("usual", hour, 30, 40) for hour in range(150)),
    ]
    with Pipeline(broker, tmp_path, partitions=None) as d:
        create_topics(broker, {d.output: 3})
        app = d.start_alerts(**settings, WEBHOOK_URL=webhook.url, WEBHOOK_TIMEOUT_S=2)
        producer = Producer(
            {"bootstrap.servers": broker, "transactional.id": d.name, "retry.backoff.ms": 2}
        )
        producer.init_transactions(60)

        def write(messages, partition, end="commit"):
            """A transaction each, as a worker with little traffic does."""
            for message in messages:
                producer.begin_transaction()
                producer.produce(d.output, json.dumps(message), b"not the zone", partition)
                if end == "abort":
                    producer.flush(60)
                getattr(producer, f"{end}_transaction")(60)

        write([emitted("aborted", 0)], 0, "abort")
        write(silent + raising, 0)
        d.send(d.output, b"\xff", partition=1)
        d.send(d.output, None, partition=1)
        d.flush()
        d.drain(app, "candidates", "webhook")
        app.stop()
        first = d.alerts()
        assert sorted(a["event_id"] for a in first) == sorted(m["event_id"] for m in raising)
        assert {a["zone"] for a in first if a["direction"] == "below"} == {"low", "up to -1"}

        keys = defaultdict(list)
        for key, alert in webhook.calls:
            keys[alert["zone"]].append(key)
        attempts = {"flaky": 5, "down": 5}
        assert keys == {a["zone"]: [a["alert_id"]] * attempts.get(a["zone"], 1) for a in first}
        given_up = d.read(f"{d.name}-app-undelivered")
        assert {m.key(): m.headers()[0] for m in given_up} == {
            b"moved": ("reason", b"HTTP 307"),
            b"down": ("reason", b"HTTP 500"),
        }
        assert "hush" not in app.log

        # Another process, and other partitions: the cool-down is the zone's, in the events' time.
        write([emitted("FR", 24), emitted("FR", 29), emitted("FR", 19), emitted("DE", 25)], 1)
        write([emitted("FR", 30), emitted("FR", 35), emitted("FR", 18)], 2)
        app = d.start_alerts(**settings)
        d.drain(app, "candidates")
        later = [a["event_id"] for a in d.alerts() if a not in first]
        assert sorted(later) == ["DE-25", "FR-18", "FR-30"]
        assert len(d.alerts()) == len(first) + 3


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"ABOVE": ""}, "set a price limit"),
        ({"ABOVE": "nan"}, "ALERTS_ABOVE is 'nan', not a number"),
        ({"ABOVE": "1", "WEBHOOK_URL": "hush"}, "ALERTS_WEBHOOK_URL must look like"),
    ],
)
def test_a_bad_setting_is_named(broker, tmp_path, settings, words):
    settings = {"BROKER": f"kafka://{broker}", **settings}
    environment = os.environ | {f"ALERTS_{name}": value for name, value in settings.items()}
    done = subprocess.run(
        COMMAND, env=environment, cwd=tmp_path, capture_output=True, text=True, timeout=90
    )
    assert (done.returncode, done.stderr.count("\n")) == (2, 1)
    assert words in done.stderr
    assert "hush" not in done.stderr
