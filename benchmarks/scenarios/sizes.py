"""Each pair of rows differs tenfold in one thing. `backtest` (from a CSV file) and `replay` are
timed from launch to exit, on two sizes. Their rate is the extra events over the extra time, which
leaves start-up out as the worker's rate does.
"""

from benchmarks.bench import say
from benchmarks.check import check_job
from benchmarks.report import at_least
from benchmarks.scenarios.attempt import attempt
from benchmarks.scenarios.growth import compare, row
from benchmarks.workload import Workload


def run(bench, section):
    events = bench.scaled(400_000)
    small, large = bench.scaled(100_000), bench.scaled(1_000_000)
    pairs = {
        "streams": [Workload(events, streams=streams) for streams in (1000, 10_000)],
        "backlog": [Workload(waiting, unlabelled=waiting) for waiting in (small, large)],
    }
    for name, pair in pairs.items():
        with attempt(section):
            compare(bench, section, name, *pair)

    for command in ("backtest", "replay"):
        with attempt(section):
            small_s, large_s = (_offline(bench, command, Workload(n)) for n in (small, large))
            # Too small a workload drowns in the noise of start-up: then count all of the time.
            extra_s = large_s - small_s if large_s > 1.2 * small_s else large_s
            rate = (large - small) / extra_s
            section.rows.append(row(command, Workload(small), small_s))
            section.rows.append({**row(command, Workload(large), large_s), "events/s": rate})
            ratio = rate / bench.typical(bench.main).rate
            section.targets.append(at_least(f"{command}: rate / the worker's", ratio, 1))


def _offline(bench, command, workload):
    seconds, lines = bench.offline(bench.worker, command, workload)
    check_job(workload, lines)
    say(f"{command}: {workload.events:,} events in {seconds:.1f} s")
    return seconds
