"""One worker takes 20,000,000 events with no label, and is stopped. A new process finds its disk,
and takes 2,000,000 more, each with the label of the oldest that waits. Then the disk is deleted,
and a third process takes a few more. A rate runs from `/readyz` to the last commit, and the first
output from the launch until a commit makes it readable. A pause is the time between two commits.
At the end, each set of all three is held against a plain recursion.
"""

import shutil
from dataclasses import replace

import numpy as np

from benchmarks.bench import POLL_S, await_commits, say
from benchmarks.check import check_exact
from benchmarks.process import MB
from benchmarks.report import at_least, at_most, in_a_line
from benchmarks.scenarios.attempt import attempt
from benchmarks.workload import Workload
from tests.support.topics import scan_topic

WAITING = 20_000_000
SETTLED = 2_000_000
LAST = 5000
RESTORE_S = 600  # the patience with one


def run(bench, section):
    usual = bench.typical(bench.main)
    waiting = bench.scaled(WAITING)
    settled = waiting + bench.scaled(SETTLED)
    workload = Workload(settled + LAST, label_delay=waiting, unlabelled=waiting)
    with bench.job(workload, live=True) as job:

        def phase(name, first, stop):
            row = {"phase": name, **_measure(bench, job, first, stop)}
            section.rows.append(row)
            say(in_a_line(row))
            return row

        phase("no labels", 0, waiting)
        kept = phase("restarted, with labels", waiting, settled)
        done = replace(workload, events=settled)
        with attempt(section):
            shutil.rmtree(job.cache)
            phase("restarted, disk deleted", settled, workload.events)
            done = workload
        check_exact(done, (message.value() for message in scan_topic(job.address, job.output)))
    name = f"{waiting:,} waiting"
    section.targets += [
        at_most(f"{name}: peak MB", max(row["peak MB"] for row in section.rows), 1000),
        at_least(f"{name}: rate / the rate with no backlog", kept["events/s"] / usual.rate, 0.5),
        at_most(f"{name}: seconds from a restart to output", kept["first output s"], 15),
    ]


def _measure(bench, job, first, stop):
    """A new process, on the events from `first` to `stop` and the labels that come with them."""
    before = bench.records(job)
    bench.fill(job, first, stop)
    worker = bench.worker.variant("with a backlog", limits={"pending": job.workload.events})
    with worker.start(job) as process:
        ready_at, commits = await_commits(job, process, before, bench.records(job), RESTORE_S)
        stop_s = process.stop(RESTORE_S)
    began_at = min(ready_at, commits[0])
    seconds = commits[-1] - began_at
    files = [path for path in job.cache.rglob("*") if path.is_file()]
    return {
        "events": stop - first,
        "events/s": (stop - first) / max(seconds, POLL_S),
        "first output s": commits[0] - process.launched_at,
        "longest pause s": float(np.diff([began_at, *commits]).max()),
        "stop s": stop_s,
        "peak MB": process.peak_mb,
        "disk MB": sum(path.stat().st_blocks for path in files) * 512 / MB,
    }
