"""A worker is killed with SIGKILL at 5,000 events/s. The time runs until a `read_committed` reader
has, from every partition, the output of an event sent after the kill. Each selected event must
still have exactly one output.
"""

from benchmarks.bench import say
from benchmarks.live import PATIENCE_S, Feed
from benchmarks.report import at_most
from benchmarks.scenarios.attempt import attempt
from benchmarks.workload import Workload
from tests.support.waiting import wait_until

RATE = 5000
STEADY_S = 2


def run(bench, section):
    for name, crash in {"by a restart": _restart, "on a second worker": _take_over}.items():
        workload = Workload(RATE * PATIENCE_S * 2)
        with attempt(section), bench.job(workload, live=True) as job, Feed(job) as feed:
            seconds = crash(bench.worker, job, feed)
            say(f"output flows again {name} after {seconds:.1f} s")
            section.targets.append(at_most(f"seconds until output flows {name}", seconds, 15))


def _restart(worker, job, feed):
    with worker.start(job) as victim:
        _kill_at_work(victim, feed)
    with worker.start(job) as successor:
        return _recover(successor, feed)


def _take_over(worker, job, feed):
    with worker.start(job) as victim, worker.start(job) as survivor:
        wait_until(lambda: victim.ready() and survivor.ready(), "two workers to be ready")
        # The first to join has every partition until its next heartbeat.
        for _ in range(PATIENCE_S):
            feed.play(victim, RATE, 1)
            if all(process.gauge("onlinesci_threshold") for process in (victim, survivor)):
                _kill_at_work(victim, feed)
                return _recover(survivor, feed)
        raise survivor.failure("never shared the partitions with the other worker")


def _kill_at_work(victim, feed):
    feed.play_until_flowing(victim, RATE)
    feed.send_for(victim, RATE, STEADY_S)
    victim.kill()


def _recover(process, feed):
    seconds = feed.play_until_flowing(process, RATE)
    feed.check(process)
    return seconds
