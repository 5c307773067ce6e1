"""Filled topics of JSON, 100 streams on 4 partitions, labels 1,000 events late, a fifth selected.
The clock runs from the broker's append of the first output (for the worker, from `/readyz` if that
is earlier) until all input offsets are committed. CPU and memory are the whole process's. Each
figure is the median of alternating runs. OnlineSCI has the peers' fixed threshold unless its row
says otherwise, and each set is held against a plain recursion. Under the defaults, four streams
must equal a `replay` to the last bit, and all must be whole and hold α. The peers join, park early
labels and move the thresholds, with 1 s commits; they do not validate, expire or export metrics.
Faust cannot merge topics by time, so its FCP is shown and not checked.
"""

from dataclasses import replace
from functools import partial

from benchmarks import check, contenders
from benchmarks.bench import median
from benchmarks.report import at_least, at_most
from benchmarks.scenarios.attempt import attempt
from benchmarks.workload import PARTITIONS, Workload

PEERS = ("floor", "streams", "quix", "faust")
QUIX_EVENTS = 50_000
FAUST_EVENTS = 10_000


def run(bench, section):
    peers = {
        "floor": (contenders.floor, bench.main, check.check_count),
        "quix": (contenders.quix, Workload(bench.scaled(QUIX_EVENTS)), check.check_job),
        "faust": (contenders.faust, Workload(bench.scaled(FAUST_EVENTS)), check.check_unordered),
        "streams": (lambda: contenders.kafka_streams(bench.folder), bench.main, check.check_job),
    }
    entries = {}  # in the order of their runs: the first warm the broker for the close contest
    with attempt(section):
        entries["defaults"] = _self_tuned(bench)
    for key, (install, *rest) in peers.items():
        if key not in bench.options.without:
            with attempt(section):
                entries[key] = install(), *rest
    entries["two"] = bench.worker.variant("`--workers 2`", "--workers", 2), bench.main
    entries |= {worker.name: (worker, bench.main) for worker in bench.options.workers}

    runs = {key: [] for key in entries}
    for finished in range(bench.options.runs):
        for key in entries:
            if len(runs[key]) == finished:  # one that failed is out
                with attempt(section):
                    runs[key].append(bench.measure(*entries[key]))
    typical = {key: median(seen) for key, seen in runs.items() if len(seen) == bench.options.runs}

    streams = typical.get("streams")
    for key, result in sorted(typical.items(), key=lambda pair: -pair[1].rate):
        rates = [one.rate for one in runs[key]]
        section.rows.append(
            {
                "contender": entries[key][0].name,
                "events": result.events,
                "events/s": result.rate,
                "× Kafka Streams": streams and result.rate / streams.rate,
                "slowest": min(rates),
                "fastest": max(rates),
                "last third": result.last_third_rate,
                "CPU s": result.cpu_s,
                "in commits s": result.commit_s,
                "peak MB": result.peak_mb,
                "start-up s": result.start_up_s,
                "FCP": result.fcp,
            }
        )
    section.targets += _targets(typical.get(bench.worker.name), typical)


def _self_tuned(bench):
    """Streams share nothing, so one from each partition can be replayed without the rest."""
    worker, sample = bench.worker.self_tuned(), replace(bench.main, sampled=PARTITIONS)
    offline = check.read_sets(sample, bench.offline(worker, "replay", sample)[1])
    return worker, bench.main, partial(check.check_self_tuned, offline)


def _targets(one, others):
    streams, two, defaults = map(others.get, ("streams", "two", "defaults"))
    ratios = {
        "one worker, fixed threshold: rate / Kafka Streams'": (one, streams, 1),
        "`--workers 2`, fixed threshold: rate / Kafka Streams'": (two, streams, 1.6),
        "one worker, the defaults: rate / the fixed threshold's": (defaults, one, 0.5),
    }
    for name, (ours, theirs, least) in ratios.items():
        if ours and theirs:
            yield at_least(name, ours.rate / theirs.rate, least)
    if one:
        yield at_most("one worker, fixed threshold: peak MB", one.peak_mb, 400)
