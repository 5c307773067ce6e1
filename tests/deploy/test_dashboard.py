"""The dashboard and the alerts in a real Prometheus, which scrapes real workers."""

import contextlib
import math
import random
import re

import pytest

from deploy.grafana import dashboard
from tests.deploy.grafana import PANELS, choices, filled, query_of, verdict_code
from tests.support.deployment import PAPER, Deployment
from tests.support.prometheus import Prometheus
from tests.support.waiting import wait_until

JOB, FROZEN_JOB = "onlinesci", "onlinesci-frozen"
HOSTILE = 'a"} or\n{b=~".*\\ <é>'
STREAMS = {"sharded": 12, "small": 2, HOSTILE: 1}  # and the weight of each
SECTIONS = {
    "task": PAPER["task"],
    "select": {"rule": "prediction", "at_least": 0},
    # Right for "sharded", and nearly still: however late the labels are, no stream errs too often.
    "threshold": {"initial": 3.3, "step": 0.1},
    "budget": {"enabled": True, "errors": 200},
}
FREEZING = {
    "task": {"kind": "testing"},
    "threshold": {"initial": 0.9, "step": 1},
    "restart": {"on_freeze": False},
}


class Scene:
    """Two workers on four partitions, and beside them a deployment whose stream is frozen."""

    def __init__(self, stack, broker, folder):
        frozen = stack.enter_context(Deployment(broker, folder, FREEZING))
        frozen.send(frozen.covariates, {"event_id": 1, "stream": "cold", "probability": 0.99})
        frozen.send(frozen.labels, {"event_id": 1, "label": 0})
        frozen.flush()
        self.d = stack.enter_context(Deployment(broker, folder, SECTIONS, 4, session_ms=3000))
        self.workers = [self.d.start(), self.d.start()]
        jobs = {JOB: [worker.port for worker in self.workers], FROZEN_JOB: [frozen.start().port]}
        self.prometheus = stack.enter_context(Prometheus(folder, jobs))
        self.labels, self._rng = {}, random.Random(0)
        self.wait_for_owners([2, 2])

    def wait_for_owners(self, shares):
        query = f'onlinesci_partitions{{job="{JOB}"}}'
        wait_until(lambda: self.prometheus.values(query) == shares, f"the shares {shares}", 120)

    def send(self, events=1500):
        """Send events with their labels, and wait until Prometheus has seen all of them joined."""
        d, rng = self.d, self._rng
        for stream in rng.choices(list(STREAMS), list(STREAMS.values()), k=events):
            name, prediction = f"e{len(self.labels)}", rng.gauss(1, 1)
            self.labels[name] = prediction + rng.gauss(0, 2 if stream == "sharded" else 1.6)
            key = name if stream == "sharded" else stream
            d.send(
                d.covariates, {"event_id": name, "stream": stream, "prediction": prediction}, key
            )
            d.send(d.labels, {"event_id": name, "label": self.labels[name]}, key)
        d.flush()
        joined = f'sum(onlinesci_labelled_total{{job="{JOB}"}})'
        wait_until(lambda: self.prometheus.values(joined) == [len(self.labels)], "the labels", 120)

    def whole(self, wanted="up"):
        """An instant when every partition was scraped, and the query `wanted` had a result."""

        def holds(api):
            return api.values("count(onlinesci_streams)") == [4 + 1] and api.query(wanted)

        return self.prometheus.when(holds, "a scrape of every worker")

    def panel(self, title, stream=None, job=JOB, at=None):
        (value,) = (at or self.prometheus).values(query_of(title, job, stream))
        return value

    def check_fcp(self):
        misses = {stream: [] for stream in STREAMS}
        for emitted in self.d.sets():
            label, interval = self.labels[emitted["event_id"]], emitted["set"]
            misses[emitted["stream"]].append(not interval["lower"] <= label <= interval["upper"])
        expected = {stream: sum(each) / len(each) for stream, each in misses.items()}
        settled = sum(map(len, misses.values()))
        assert self.panel("Settled") == settled
        assert self.panel("FCP") == sum(map(sum, misses.values())) / settled
        assert {stream: self.panel("FCP", stream) for stream in STREAMS} == expected
        lines = self.prometheus.query(query_of("FCP by stream", JOB))
        assert {labels["stream"]: value for labels, value in lines} == expected


@pytest.fixture(scope="module")
def scene(broker, tmp_path_factory):
    with contextlib.ExitStack() as stack:
        yield Scene(stack, broker, tmp_path_factory.mktemp("scene"))


def test_the_committed_json_is_what_the_code_builds():
    hint = "run: python -m deploy.grafana.dashboard"
    assert dashboard.FILE.read_text("utf-8") == dashboard.render(), hint


def test_every_query_returns_data(scene):
    prometheus = scene.prometheus
    scene.send()
    scene.send()  # a rate needs a rise between two scrapes
    # It needs two steps of 5 s, and the workers' first scrapes can fall on either side of one.
    then = scene.whole(query_of("Events and labels", JOB, HOSTILE))
    wait_until(lambda: choices(prometheus, "stream", FROZEN_JOB) == {"cold"}, "the other job")
    assert choices(prometheus, "job") == {JOB, FROZEN_JOB}
    assert choices(prometheus, "stream", JOB) == set(STREAMS)
    for title, panel in PANELS.items():
        for target in panel["targets"]:
            for stream in (None, HOSTILE):
                found = then.query(filled(target["expr"], JOB, stream))
                assert found and all(math.isfinite(value) for _, value in found), (title, found)
                legend = set(re.findall(r"{{(\w+)}}", target.get("legendFormat", "")))
                lines = {tuple(labels.get(name) for name in sorted(legend)) for labels, _ in found}
                assert len(lines) == len(found), f"two lines of {title} have one name"


def test_the_fcp_panel_equals_the_output_topic_before_and_after_partitions_move(scene):
    scene.send()
    scene.check_fcp()
    (mean_of_ratios,) = scene.whole().values(f'avg(onlinesci_fcp{{job="{JOB}"}})')
    assert mean_of_ratios != pytest.approx(scene.panel("FCP"), rel=0.01)

    lost = scene.workers[0]
    lost.kill()
    wait_until(lambda: scene.prometheus.query(f'up{{job="{JOB}"}} == 0'), "a failed scrape")
    scene.check_fcp()
    scene.wait_for_owners([4])
    scene.send()
    scene.check_fcp()

    scene.d.start(environment={"ONLINESCI_METRICS__PORT": str(lost.port)})
    scene.wait_for_owners([2, 2])
    scene.send()
    scene.check_fcp()
    assert scene.panel("Trust the sets?", at=scene.whole()) == verdict_code("Yes")


def test_a_stream_frozen_on_purpose_fires_its_alert_and_no_other_fires(scene):
    def firing():
        alerts = scene.prometheus.get("alerts")["alerts"]
        return [alert["labels"] for alert in alerts if alert["state"] == "firing"]

    assert wait_until(firing, "an alert", 120) == [
        {
            "alertname": "OnlineSCIStreamFrozen",
            "job": FROZEN_JOB,
            "stream": "cold",
            "severity": "warning",
        }
    ]
    verdict = scene.panel("Trust the sets?", job=FROZEN_JOB, at=scene.whole())
    assert verdict == verdict_code("A stream is frozen")
    rules = [rule for group in scene.prometheus.get("rules")["groups"] for rule in group["rules"]]
    assert {rule["health"] for rule in rules} == {"ok"}
