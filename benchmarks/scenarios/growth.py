"""One worker with a fixed threshold, on the throughput's events and on the first tenth of them.
The short run is the median of at least three, as a second's noise weighs ten times as much in it.
"""

from benchmarks.report import at_most
from benchmarks.workload import Workload


def run(bench, section):
    tenth = Workload(bench.main.events // 10)
    compare(bench, section, "events", tenth, bench.main, most=11, small_runs=3)


def compare(bench, section, name, *workloads, most=10, small_runs=1):
    """Two workloads that differ tenfold in one thing."""
    small, large = bench.typical(workloads[0], small_runs), bench.typical(workloads[1])
    for workload, result in zip(workloads, (small, large), strict=True):
        rates = {"events/s": result.rate, "last third": result.last_third_rate}
        described = row(f"run, by {name}", workload, result.seconds)
        section.rows.append({**described, **rates, "peak MB": result.peak_mb})
    section.targets += [
        at_most(f"ten times the {name}: time", large.seconds / small.seconds, most),
        at_most(f"ten times the {name}: memory", large.peak_mb / small.peak_mb, 10),
    ]


def row(case, workload, seconds):
    sizes = {"events": workload.events, "streams": workload.streams, "waiting": workload.unlabelled}
    return {"case": case, **sizes, "seconds": seconds}
