"""From the moment a covariate is due at a producer with default batching until a `read_committed`
reader has its output, after a warm-up at the higher rate. Kafka Streams commits every 100 ms, its
default. The broker's own code takes a minute of transactions to warm up, so the two run in turn
twice, and the second round counts. Idle CPU is taken afterwards, with no input.
"""

import time

import numpy as np

from benchmarks import contenders
from benchmarks.bench import say
from benchmarks.live import PATIENCE_S, Feed
from benchmarks.report import at_most
from benchmarks.workload import Workload

RATES = (20_000, 1000)
PERCENTILES = (50, 99)
ROUNDS = 2
WARM_UP_S = 15
MEASURE_S = 8
IDLE_S = 4


def run(bench, section):
    entries = [bench.worker]
    if "streams" not in bench.options.without:
        entries.append(contenders.kafka_streams(bench.folder, 100))
    for _ in range(ROUNDS):
        section.rows = [_measure(bench, contender) for contender in entries]
    ours, *peers = section.rows
    section.targets.append(at_most("idle CPU, % of a core", ours["idle CPU %"], 2))
    for streams in peers:
        for column in (_column(rate, p) for rate in RATES for p in PERCENTILES):
            ratio = ours[column] / streams[column]
            section.targets.append(at_most(f"{column} / Kafka Streams'", ratio, 0.5))


def _column(rate, percentile):
    return f"p{percentile} ms at {rate:,}/s"


def _measure(bench, contender):
    enough = Workload(max(RATES) * (WARM_UP_S + 2 * MEASURE_S) + min(RATES) * PATIENCE_S)
    row = {"contender": contender.name}
    with bench.job(enough, live=True) as job, contender.start(job) as process, Feed(job) as feed:
        feed.play_until_flowing(process, min(RATES))
        feed.play(process, max(RATES), bench.duration_s(WARM_UP_S))
        for rate in RATES:
            waits_ms = 1000 * feed.play(process, rate, bench.duration_s(MEASURE_S))
            row |= {_column(rate, p): float(np.percentile(waits_ms, p)) for p in PERCENTILES}
        feed.check(process)
        before_s = process.cpu_s()
        time.sleep(IDLE_S)
        process.watch()
        row["idle CPU %"] = 100 * (process.cpu_s() - before_s) / IDLE_S
    say(f"{contender.name}: latency measured")
    return row
