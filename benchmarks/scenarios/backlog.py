"""The job with events waiting for labels: first with no label at all, then after a long run whose
labels come as many events late as there are waiting. Bytes each is the growth in resident memory
over a worker with no backlog: on a tenth of the events, or for the long run on as many. The restore
is the `onlinesci_restore_seconds` of a new process. The long run's rate is that of its last
third, where each covariate comes with a label.
"""

from dataclasses import replace

from benchmarks.process import MB
from benchmarks.report import at_least, at_most
from benchmarks.workload import Workload
from tests.support.waiting import wait_until

WAITING = 1_000_000


def unlabelled(events):
    return Workload(events, unlabelled=events)


def run(bench, section):
    waiting = bench.scaled(WAITING)
    usual = bench.typical(bench.main)
    base_mb = bench.typical(Workload(bench.scaled(WAITING // 10))).final_mb
    cases = {
        "no labels": (unlabelled(waiting), base_mb),
        "long run": (replace(bench.main, label_delay=waiting, unlabelled=waiting), usual.final_mb),
    }
    rows = {name: _measure(bench, name, *case) for name, case in cases.items()}
    section.rows += rows.values()
    for name, row in rows.items():
        restore = row["restore s"] / rows["no labels"]["processing s"]
        section.targets += [
            at_most(f"{name}: bytes each", row["bytes each"], 400),
            at_most(f"{name}: restoring / processing the waiting events", restore, 1),
        ]
    kept = rows["long run"]["events/s"] / usual.rate
    section.targets.append(at_least("long run: rate / the rate with no backlog", kept, 0.75))


def _measure(bench, name, workload, base_mb):
    with bench.job(workload) as job:
        with bench.worker.start(job) as process:
            result = bench.time(job, process)
            process.stop()
        with bench.worker.start(job) as process:
            wait_until(process.ready, "the worker to restore", timeout_s=300)
            (restore_s,) = process.gauge("onlinesci_restore_seconds")
            restored_mb = process.peak_mb
    return {
        "case": name,
        "events": workload.events,
        "waiting": workload.unlabelled,
        "events/s": result.last_third_rate if workload.labels else result.rate,
        "processing s": result.seconds,
        "restore s": restore_s,
        "bytes each": (result.final_mb - base_mb) * MB / workload.unlabelled,
        "peak MB": result.peak_mb,
        "peak MB in restore": restored_mb,
    }
