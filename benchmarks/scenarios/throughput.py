"""Filled topics of JSON, 100 streams on 4 partitions, labels 1,000 events late, a fifth selected.
The clock runs from the broker's append of the first output (for the worker, from `/readyz` if that
is earlier) until all input offsets are committed. CPU and memory are the whole process's. Each
figure is the median of alternating runs whose output was checked. The peers join, park early labels
and move the thresholds, with 1 s commits; they do not validate, expire or export metrics. Faust
cannot merge topics by time, so its FCP is shown and not checked.
"""

from benchmarks import contenders
from benchmarks.bench import median
from benchmarks.check import check_count, check_job, check_unordered
from benchmarks.report import at_least, at_most
from benchmarks.scenarios.attempt import attempt
from benchmarks.workload import Workload

PEERS = ("floor", "streams", "quix", "faust")
QUIX_EVENTS = 50_000
FAUST_EVENTS = 10_000


def run(bench, section):
    peers = {
        "floor": (contenders.floor, bench.main, check_count),
        "streams": (lambda: contenders.kafka_streams(bench.folder), bench.main, check_job),
        "quix": (contenders.quix, Workload(bench.scaled(QUIX_EVENTS)), check_job),
        "faust": (contenders.faust, Workload(bench.scaled(FAUST_EVENTS)), check_unordered),
    }
    ours = [*bench.options.workers, contenders.Pair(bench.worker)]
    entries = {worker.name: (worker, bench.main, check_job) for worker in ours}
    for key, (install, workload, check) in peers.items():
        if key not in bench.options.without:
            with attempt(section):
                entries[key] = (install(), workload, check)

    # In reverse, so that the slices warm the broker before the close contest.
    runs = {key: [] for key in entries}
    for finished in range(bench.options.runs):
        for key in reversed(entries):
            if len(runs[key]) == finished:  # one that failed is out
                with attempt(section):
                    runs[key].append(bench.measure(*entries[key]))
    typical = {key: median(seen) for key, seen in runs.items() if len(seen) == bench.options.runs}

    for key, result in typical.items():
        rates = [one.rate for one in runs[key]]
        section.rows.append(
            {
                "contender": entries[key][0].name,
                "events": result.events,
                "events/s": result.rate,
                "slowest": min(rates),
                "fastest": max(rates),
                "last third": result.last_third_rate,
                "CPU s": result.cpu_s,
                "peak MB": result.peak_mb,
                "start-up s": result.start_up_s,
                "FCP": result.fcp,
            }
        )
        if key not in PEERS:
            section.targets += _targets(key, result, typical.get("streams"), typical.get("floor"))


def _targets(name, ours, streams, floor):
    if streams:
        yield at_least(f"{name}: rate / Kafka Streams'", ours.rate / streams.rate, 1.5)
        warm = ours.rate / streams.last_third_rate
        yield at_least(f"{name}: rate / Kafka Streams' last third (a stretch)", warm, 2)
        yield at_most(f"{name}: CPU / Kafka Streams'", ours.cpu_s / streams.cpu_s, 0.5)
    if floor:
        yield at_least(f"{name}: rate / the floor's", ours.rate / floor.rate, 0.35)
    yield at_most(f"{name}: peak MB", ours.peak_mb, 400)
