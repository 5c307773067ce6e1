"""From the moment a covariate is due at a producer with default batching until a `read_committed`
reader has its output, after a warm-up at the higher rate. Kafka Streams commits at the
worker's interval, and then at its own default. The worker commits sooner when it has caught up.
The broker's code needs many transactions to warm up, so a run of the worker that does not count
comes first. Idle CPU is taken afterwards, with no input.
"""

import time

import numpy as np

from benchmarks import contenders
from benchmarks.bench import say
from benchmarks.live import PATIENCE_S, Feed
from benchmarks.report import at_most, in_a_line
from benchmarks.scenarios.attempt import attempt
from benchmarks.workload import Workload
from onlinesci.config.schema import KafkaConfig

RATES = (20_000, 1000)
PERCENTILES = (50, 99)
STREAMS_INTERVAL_MS = 100
WARM_UP_S = 15
MEASURE_S = 8
IDLE_S = 4


def run(bench, section):
    interval_ms = KafkaConfig().commit_interval_ms
    _warm_broker(bench)
    section.rows.append(ours := _measure(bench, bench.worker, interval_ms))
    section.targets.append(at_most("idle CPU, % of a core", ours["idle CPU %"], 2))
    for ms in () if "streams" in bench.options.without else (interval_ms, STREAMS_INTERVAL_MS):
        with attempt(section):
            streams = _measure(bench, contenders.kafka_streams(bench.folder, ms), ms)
            section.rows.append(streams)
            for column in (_column(rate, p) for rate in RATES for p in PERCENTILES):
                ratio = ours[column] / streams[column]
                section.targets.append(at_most(f"{column} / Kafka Streams' at {ms} ms", ratio, 0.5))


def _warm_broker(bench):
    enough = Workload(min(RATES) * (WARM_UP_S + PATIENCE_S))
    with bench.job(enough, live=True) as job, bench.worker.start(job) as process, Feed(job) as feed:
        feed.play_until_flowing(process, min(RATES))
        feed.play(process, min(RATES), bench.duration_s(WARM_UP_S))


def _column(rate, percentile):
    return f"p{percentile} ms at {rate:,}/s"


def _measure(bench, contender, interval_ms):
    enough = Workload(max(RATES) * (WARM_UP_S + 2 * MEASURE_S) + min(RATES) * PATIENCE_S)
    row = {"contender": contender.name, "commit interval ms": interval_ms}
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
    say(in_a_line(row))
    return row
