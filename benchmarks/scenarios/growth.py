"""Each pair of rows differs tenfold in one thing. `backtest` (from a CSV file) and `replay` are
timed from launch to exit, on two sizes. Their rate is the extra events over the extra time, which
leaves start-up out as the worker's rate does.
"""

from benchmarks.bench import say
from benchmarks.check import check_job
from benchmarks.records import Records
from benchmarks.report import at_least, at_most
from benchmarks.scenarios.attempt import attempt
from benchmarks.scenarios.backlog import WAITING, unlabelled
from benchmarks.workload import Workload


def run(bench, section):
    tenth = bench.scaled(400_000)
    pairs = {
        "events": (Workload(tenth), bench.main),
        "streams": (Workload(tenth, streams=1000), Workload(tenth, streams=10_000)),
        "backlog": (unlabelled(bench.scaled(WAITING // 10)), unlabelled(bench.scaled(WAITING))),
    }
    for name, pair in pairs.items():
        with attempt(section):
            small, large = results = [bench.typical(workload) for workload in pair]
            for workload, result in zip(pair, results, strict=True):
                row = _row(f"run, by {name}", workload, result.seconds)
                section.rows.append({**row, "events/s": result.rate, "peak MB": result.peak_mb})
            section.targets += [
                at_most(f"ten times the {name}: time", large.seconds / small.seconds, 10),
                at_most(f"ten times the {name}: memory", large.peak_mb / small.peak_mb, 10),
            ]

    small, large = Workload(bench.scaled(100_000)), Workload(bench.scaled(1_000_000))
    for command in ("backtest", "replay"):
        with attempt(section):
            small_s, large_s = _offline(bench, command, small), _offline(bench, command, large)
            # Too small a workload drowns in the noise of start-up: then count all of the time.
            extra_s = large_s - small_s if large_s > 1.2 * small_s else large_s
            rate = (large.events - small.events) / extra_s
            section.rows.append(_row(command, small, small_s))
            section.rows.append({**_row(command, large, large_s), "events/s": rate})
            ratio = rate / bench.typical(bench.main).rate
            section.targets.append(at_least(f"{command}: rate / the worker's", ratio, 1))


def _row(case, workload, seconds):
    sizes = {"events": workload.events, "streams": workload.streams, "waiting": workload.unlabelled}
    return {"case": case, **sizes, "seconds": seconds}


def _offline(bench, command, workload):
    with bench.job(workload) as job:
        arguments = ["--out", job.folder / "out"]
        if command == "backtest":
            table = job.folder / "events.csv"
            Records(workload, bench.start_ms).write_table(table)
            arguments += [table, "--label-delay", workload.label_delay]
        with bench.worker.start(job, command, *arguments) as process:
            seconds = process.finish()
        check_job(workload, (job.folder / "out" / "sets.jsonl").read_bytes().splitlines())
    say(f"{command}: {workload.events:,} events in {seconds:.1f} s")
    return seconds
