"""`onlinesci alerts` beside a worker with the same file, on a real broker."""

import json
import random
import re
import subprocess
import sys
from collections import defaultdict
from time import time

from onlinesci.alerts import record
from onlinesci.alerts.alert import Screen, set_key
from onlinesci.cli.common import connect
from tests.alerts.standins import SECRET, stand_ins
from tests.support.deployment import COMMAND, Deployment, WorkerProcess, write_config
from tests.support.prometheus import RULES

ZONES = ("FR", "DE", "<!channel> evil.example")
MARKET = {
    "task": {"kind": "regression", "scale": 10.0},
    "threshold": {"initial": 0.6, "step": 0.01},
    "selections": {
        "spike": {"rule": "by_prediction", "at_least": 90},
        "negative": {"rule": "by_prediction", "at_most": 0, "cooldown": "6h"},
    },
    "alerts": {"quantity": "price", "unit": "EUR/MWh", "timezone": "Europe/Paris", "attempts": 2},
}


def publish(d, hours, prices):
    """Each zone has its partition, and its outcomes are spread over all of them."""
    for hour in hours:
        for partition, zone in enumerate(ZONES):
            draw = random.Random(f"{zone}{hour}")
            forecast = 100 if zone == "FR" and hour % 8 else draw.choice([-9, *[40] * 12, 99])
            name = f"{partition}-{hour}"
            prices[name] = forecast + draw.gauss(0, 10)
            event = {"event_id": name, "stream": zone, "time": 1_546_300_800 + 3600 * hour}
            d.send(d.covariates, event | {"prediction": forecast}, zone, partition=partition)
            d.send(d.labels, {"event_id": name, "label": prices[name]}, partition=partition)
    d.flush()


def test_each_receiver_gets_each_alert_once_with_its_true_record(broker, tmp_path):
    prices = {}
    with Deployment(broker, tmp_path, MARKET, partitions=3) as d, stand_ins() as world:
        d.configure({"topics": {"outcomes": f"{d.name}-outcomes"}, "alerts": {"metrics_port": 0}})
        worker = d.start()
        publish(d, range(130), prices)
        worker.wait_metric("labelled_total", 390)
        printed = d.command("alerts", "--until-caught-up").stdout.splitlines()
        assert len(printed) == len(d.sets())

        # Another process, with receivers. What it knows of the past is in its table alone.
        d.configure({"topics": {"outcomes": f"{d.name}-later"}})
        worker.stop()
        worker = d.start().wait_ready()
        world.script["slack"] = [(429, {"Retry-After": "1"}, "rate_limited")]
        world.script["teams"] = [(502, {}, "no flow at PATH")] * 1000
        environment = {
            f"ONLINESCI_ALERTS__{key.upper()}": value if isinstance(value, str) else value[0]
            for key, value in world.section.items()
        }
        environment["ONLINESCI_LOG__LEVEL"] = "debug"
        app = WorkerProcess([*COMMAND, "alerts", d.path], tmp_path / "alerts.log", environment)
        d.workers.append(app)
        app.port = app.wait_for(lambda: re.search(r"metrics_port=(\d+)", app.log), "the port")[1]
        app.wait_ready()
        ready_s = time()
        publish(d, range(130, 133), prices)
        worker.wait_metric("labelled_total", 399)
        count = len(d.sets()) - len(printed)
        app.wait_metric("alerts_undelivered_total", count, receiver="teams")
        app.wait_metric("alerts_delivered_total", 4 * count)
        app.wait_metric("alerts_raised_total", count)
        assert app.metric("alerts_raised_total") == count >= 3
        assert app.metric("alerts_failed_attempts_total") == 2 * count + 1
        app.wait_for(lambda: time() - app.metric("alerts_behind_seconds") > ready_s, "the gauge")
        rules = RULES.read_text("utf-8").partition("name: onlinesci-alerts")[2]
        served = set(re.findall(r"^\w+", app.get("/metrics")[1], re.MULTILINE))
        assert served > set(re.findall(r"(?:onlinesci|process)_\w+", rules)) > set()

        sets, group = d.sets(), f"{d.name}-alerts"
        alerts = [json.loads(message.value()) for message in d.read(group)]
        kept = d.read(f"{group}-undelivered")
        shown = {name: sorted(texts) for name, texts in world.shown.items()}
        assert worker.metric("selected_total") == len(sets) == len(alerts)
        assert worker.metric("aborted_transactions_total") == 0

        # An old set reaches nobody. A stop in a long wait puts the alert back in its queue.
        world.script["slack"] = [(429, {"Retry-After": "600"}, "rate_limited")]
        d.send(d.output, sets[0] | {"event_id": "old"}, timestamp=int(1000 * (time() - 90_000)))
        d.send(d.output, sets[0] | {"event_id": "new"})
        d.flush()
        app.wait_metric("alerts_failed_attempts_total", 2, receiver="slack")
        assert app.metric("alerts_stale_total") == 1
        app.stop()
        queued = [json.loads(message.value())["event_id"] for message in d.read(f"{group}-slack")]
        assert (queued.count("old"), queued.count("new")) == (0, 2)

    past, later = defaultdict(list), []
    for alert in alerts:
        price, own = prices[alert["event_id"]], past[alert["zone"], alert["selection"]]
        if alert["text"] in printed:
            last = own[-100:]
            assert alert["record"] == {"settled": len(last), "wrong": sum(last), "expired": 0}
        else:  # a label may not have come when the next hour's alert was raised
            later.append(alert["text"])
            windows = [own[: len(own) - waiting][-100:] for waiting in range(3)]
            told = alert["record"]["settled"], alert["record"]["wrong"]
            assert told in [(len(last), sum(last)) for last in windows]
        own.append(price <= 90 if alert["selection"] == "spike" else price >= 0)
    assert len(past) == 5 and sum(" of the last 100 were false." in text for text in later) >= 3
    assert (
        "FR, spike, Tue 1 Jan 2019 02:00 CET: price expected above 90 EUR/MWh (forecast 100). "
        "No earlier alert has settled yet."
    ) in printed
    assert shown == dict.fromkeys(("webhook", "slack", "ntfy", "mail"), sorted(later))
    assert world.calls["slack"][1] - world.calls["slack"][0] >= 1
    assert sorted(json.loads(message.value())["text"] for message in kept) == sorted(later)
    assert dict(kept[0].headers()) == {
        "reason": b"HTTP 502", "receiver": b"teams", "answer": b"no flow at [secret]?[secret]",
    }  # fmt: skip
    assert SECRET not in app.log and "Traceback" not in app.log


def test_outcomes_far_ahead_of_their_alerts_wait_in_kafka(broker, tmp_path, monkeypatch):
    monkeypatch.setattr(record, "_MOST_RESULTS", 100)
    with Deployment(broker, tmp_path, MARKET) as d:
        start_ms = int(1000 * time())
        outcome = {"stream": "FR", "outcome": "settled", "set": {"lower": 90, "upper": None}}
        d.send(d.labels, b"not an outcome", timestamp=start_ms)
        for n in range(2000):
            own = {"event_id": str(n), "label": n, "error": 0, "epoch": 0, "delay_ms": 0}
            d.send(d.labels, outcome | own, timestamp=start_ms + n)
        d.flush()
        outcomes = record.Outcomes(connect(d.config), d.labels, Screen(d.config))
        for n, is_all in ((1, False), (900, False), (1999, True)):
            key, at_ms = set_key("FR", None, str(n)), start_ms + n
            result = "right" if n >= 90 else "wrong", n
            assert outcomes.find({key: at_ms}, at_ms) == ({key: result}, is_all)


def test_without_the_extra_it_says_what_to_install(tmp_path):
    path = write_config(tmp_path / "a.toml", MARKET)
    code = "import sys; sys.modules['faust'] = None; from onlinesci.cli import main; main()"
    done = subprocess.run([sys.executable, "-c", code, "alerts", path], capture_output=True)
    told = b"error: alerts need the faust extra: pip install 'onlinesci[faust]'\n"
    assert (done.returncode, done.stderr) == (2, told)
