"""`run --workers`: several processes under one command, on a real broker."""

import json
import os
import signal

import psutil
import pytest
from prometheus_client.parser import text_string_to_metric_families

from onlinesci.cli.workers.child import Host
from onlinesci.cli.workers.process import Process
from onlinesci.cli.workers.supervisor import Supervisor
from onlinesci.config import make_config
from onlinesci.errors import OnlineSCIError
from tests.support.deployment import COMMAND, PAPER, Deployment, merged
from tests.support.prometheus import check
from tests.support.waiting import free_port, wait_until

EVERY_EVENT = {"task": PAPER["task"], "threshold": PAPER["threshold"], "log": {"format": "json"}}
STATIC = {"kafka": {"client": {"group.instance.id": "pod-0"}}}


def send(d, numbers, partitions=(2, 2)):
    for n in numbers:
        covariate = {"event_id": n, "stream": f"s{n % 6}", "prediction": 0}
        d.send(d.covariates, covariate, partition=n % partitions[0])
        d.send(d.labels, {"event_id": n, "label": n % 3 / 2}, partition=n % partitions[1])
    d.flush()


def emitted(d):
    return sorted(int(made["event_id"]) for made in d.sets())


def entries(log):
    return [json.loads(line) for line in log.splitlines()]


def children(command):
    found = psutil.Process(command.process.pid).children()
    return [child for child in found if "resource_tracker" not in " ".join(child.cmdline())]


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def series(command):
    families = text_string_to_metric_families(command.get("/metrics")[1])
    samples = [sample for family in families for sample in family.samples]
    found = {(s.name, *sorted(s.labels.items())): s.value for s in samples}
    assert len(found) == len(samples), "a series is there twice"
    return found


def test_a_killed_worker_comes_back_and_each_set_is_written_once(broker, tmp_path):
    sections = merged(EVERY_EVENT, STATIC, {"limits": {"metric_streams": 2}})
    with Deployment(broker, tmp_path, sections, partitions=2) as d:
        send(d, range(600))
        command = d.start("--workers", "2").wait_ready()
        command.wait_metric("labelled_total", 600)
        command.wait_metric("latency_seconds_count", 600)
        assert check("promtool", "check", "metrics", input=command.get("/metrics")[1]) == ""

        def has_lag(found):  # it comes a turn after the first commit
            return sum(key[0] == "onlinesci_held_back_seconds" for key in found) == 4

        before = command.wait_for(lambda: has_lag(found := series(command)) and found, "the lag")
        streams = {dict(key[1:])["stream"] for key in before if key[0] == "onlinesci_events_total"}
        assert streams == {"s0", "s1", "s2", "s3", "__other__"}
        assert before["onlinesci_partitions",] == before["onlinesci_workers",] == 2
        assert before["onlinesci_ready",] == 1  # with no label, as the shipped alert needs
        processes = {key[1][1] for key in before if key[0] == "process_cpu_seconds_total"}
        assert processes == {"parent", "1", "2"}

        send(d, range(600, 3000))
        children(command)[0].kill()
        command.wait_for(lambda: command.get("/readyz")[0] == 503, "the loss to show")
        assert command.get("/healthz")[0] == 200
        assert command.metric("latency_seconds_count") >= 600
        send(d, range(3000, 3600))
        command.wait_metric("labelled_total", 3600)
        command.wait_ready()
        command.wait_for(lambda: series(command).keys() == before.keys(), "the same series")
        assert command.metric("worker_restarts_total") == 1
        command.stop()

        assert emitted(d) == list(range(3600))
        log = entries(command.log)
        assert {entry["worker"] for entry in log if entry["message"] == "processing"} == {1, 2}
        assert [entry["cause"] for entry in log if "cause" in entry] == ["signal 9 (Killed)"]
        assert log[-1]["message"] == "stopped"


def test_a_frozen_workers_partition_is_shown_once_from_its_new_owner(broker, tmp_path):
    with Deployment(broker, tmp_path, EVERY_EVENT, partitions=2, session_ms=1500) as d:
        send(d, range(60))
        command = d.start("--workers", "2").wait_ready()
        command.wait_metric("labelled_total", 60)
        both = children(command)
        both[1].suspend()
        try:
            send(d, range(60, 120))
            command.wait_metric("labelled_total", 120)
            assert series(command)["onlinesci_partitions",] == 2
            assert command.metric("labelled_total") == 120

            command.process.terminate()  # the frozen one cannot obey
            wait_until(lambda: has_ended(both[0]), "the other to stop")
            command.process.terminate()
            assert command.process.wait(20) == -signal.SIGTERM
            assert has_ended(both[1])
        finally:
            if not has_ended(both[1]):
                both[1].kill()


def test_a_run_to_the_end_sums_its_workers_and_a_refusal_ends_them_all(broker, tmp_path):
    """Through repartitioning, with more workers than partitions."""
    sections = merged(EVERY_EVENT, {"join": {"repartition": True}})
    with Deployment(broker, tmp_path, sections, partitions=(2, 1)) as d:
        send(d, range(600), partitions=(2, 1))
        *_, result, _ = entries(d.catch_up("--workers", "3").stderr)
        assert result["message"].startswith("600 events, 600 selected, 600 settled")
        assert emitted(d) == list(range(600))

        d.configure({"task": {"scale": 2.0}, "log": {"format": "text"}})
        (refusal,) = d.catch_up("--workers", "2", status=2).stderr.splitlines()
        assert refusal.startswith("error: partition 0") and "task.scale" in refusal


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL], ids=str)
def test_no_worker_outlives_the_command(tmp_path, number):
    """A signal that can be caught goes to the process group, as Ctrl-C does."""
    sections = merged(EVERY_EVENT, {"kafka": {"connect_timeout_s": 0.2}})
    with Deployment(f"127.0.0.1:{free_port()}", tmp_path, sections, None) as d:
        command = d.start("--workers", "2", command=("setsid", *COMMAND))
        command.wait_for(lambda: command.log.count("waiting for the broker") == 2, "both")
        command.wait_for(lambda: command.get("/readyz")[0] == 503, "the port")
        both = children(command)
        if number == signal.SIGKILL:
            command.kill()
            wait_until(lambda: all(map(has_ended, both)), "the orphans to end", 20)
        else:
            os.killpg(command.process.pid, number)
            assert command.process.wait(20) == 0, command.log
            assert all(map(has_ended, both))
            assert entries(command.log)[-1]["message"] == "stopped"


def test_a_worker_that_keeps_dying_waits_ever_longer_and_then_ends_the_command(monkeypatch):
    class Dead(Process):
        def __init__(self, number):
            self.number, self.ending, self.started_s = number, None, 1000.0

        def cause_of_death(self):
            return "exit status 1"

    monkeypatch.setattr("onlinesci.cli.workers.supervisor.time.monotonic", lambda: 1000.0)
    monkeypatch.setattr(Host, "begin_log", lambda _: None)
    supervisor, pauses = Supervisor(None, make_config(PAPER), 1), []
    while supervisor._judge(Dead(1)) or supervisor._failure is None:
        pauses.append(supervisor._due[1] - 1000)
    assert pauses == [0.5, 1, 2, 4, 8, 16, 30, 30, 30]
    assert isinstance(supervisor._failure, OnlineSCIError)
    assert str(supervisor._failure) == "worker 1 died 10 times in a row, last with exit status 1"
