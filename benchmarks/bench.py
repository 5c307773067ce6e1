"""The broker, its filled topics, and one timed run over them."""

import contextlib
import multiprocessing
import os
import statistics
import sys
import tempfile
import time
from array import array
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path

import msgspec
import numpy as np
from confluent_kafka import Consumer, KafkaException, Producer, TopicPartition
from confluent_kafka.admin import AdminClient

from benchmarks.check import check_exact
from benchmarks.contenders import Job
from benchmarks.process import BenchmarkError
from benchmarks.records import Records, fill, now_ms
from benchmarks.workload import EVENTS_PER_MS, PARTITIONS, Workload
from tests.support.topics import create_topics, end_offsets, scan_topic, unique
from tests.support.waiting import wait_until

POLL_S = 0.05
STALL_S = 90
FILLERS = 2


class Run(msgspec.Struct):
    """What one contender did with one workload."""

    events: int
    seconds: float  # from the first record to the commit of the last
    last_third_rate: float
    start_up_s: float  # from the launch to the first record, not in `seconds`
    cpu_s: float  # of the whole process, start-up included
    commit_s: float | None
    peak_mb: float
    fcp: float | None

    @property
    def rate(self):
        return self.events / self.seconds


def median(runs):
    """The median of each figure."""
    figures = zip(*map(msgspec.structs.astuple, runs), strict=True)
    return Run(*(None if None in seen else statistics.median_low(seen) for seen in figures))


def say(text):
    print(f"{time.strftime('%H:%M:%S')} {text}", file=sys.stderr, flush=True)


class Bench:
    """What the scenarios share. Topics are filled once, and runs are remembered."""

    def __init__(self, address, folder, options):
        self.address, self.folder, self.options = address, folder, options
        self.worker = options.workers[0]  # for the scenarios that take only one
        self.main = Workload(self.scaled(4_000_000))
        self.runs = defaultdict(list)  # by contender's name and workload
        self.start_ms = now_ms() - 600_000  # every filled record lies in the past
        self._admin = AdminClient({"bootstrap.servers": address, "log_level": 2})
        self._filled = {}
        self._fillers = ProcessPoolExecutor(FILLERS, multiprocessing.get_context("spawn"))
        self._wake_coordinators()

    def close(self):
        for filler in multiprocessing.active_children():
            filler.kill()  # after an interrupt, it may have minutes of work left
        self._fillers.shutdown()

    def scaled(self, events):
        """In whole milliseconds of a filled topic."""
        return max(round(events * self.options.scale / EVENTS_PER_MS) * EVENTS_PER_MS, 5000)

    def duration_s(self, seconds):
        """A live phase shrinks with the scale too, to no less than a quarter."""
        return seconds * min(max(self.options.scale, 0.25), 1)

    @contextlib.contextmanager
    def job(self, workload, *, live=False, registry_url=None):
        """A new group and output topic. The inputs hold the workload, or nothing if `live`."""
        group = unique("job")
        if live:
            inputs = f"{group}-covariates", f"{group}-labels"
            create_topics(self.address, dict.fromkeys(inputs, PARTITIONS))
        else:
            inputs = self._inputs(workload, registry_url)
        output = f"{group}-output"
        stamped = {"message.timestamp.type": "LogAppendTime"}
        create_topics(self.address, {output: PARTITIONS}, stamped)
        try:
            with tempfile.TemporaryDirectory(dir=self.folder) as folder:
                yield Job(workload, self.address, group, *inputs, output, Path(folder))
        finally:
            made = [name for name in self._admin.list_topics(timeout=30).topics if group in name]
            for deleted in self._admin.delete_topics(made).values():
                deleted.result()

    def measure(self, contender, workload, check=check_exact):
        with self.job(workload) as job, contender.start(job) as process:
            return self.time(job, process, check)

    def typical(self, workload, runs=1):
        """The first worker's median on a workload, from the runs so far and any it lacks."""
        while len(self.runs[self.worker.name, workload]) < max(runs, self.options.runs):
            self.measure(self.worker, workload)
        return median(self.runs[self.worker.name, workload])

    def offline(self, worker, command, workload):
        """Run `backtest` or `replay`. Returns the seconds from launch to exit, and the sets."""
        with self.job(workload, live=command == "backtest") as job:
            arguments = ["--out", job.folder / "out"]
            if command == "backtest":
                table = job.folder / "events.csv"
                Records(workload, self.start_ms).write_table(table)
                arguments += [table, "--label-delay", workload.label_delay]
            with worker.start(job, command, *arguments) as process:
                seconds = process.finish()
            return seconds, (job.folder / "out" / "sets.jsonl").read_bytes().splitlines()

    def fill(self, job, first, stop):
        """Add these events to a live job's inputs, and the labels that arrive meanwhile."""
        workload = job.workload
        labels = range(max(first - workload.label_delay, 0), stop - workload.label_delay)
        self._fill(workload, job.covariates, "covariates", range(first, stop))
        self._fill(workload, job.labels, "labels", labels)

    def records(self, job):
        """How many its inputs hold."""
        return self._size(job.covariates) + self._size(job.labels)

    def time(self, job, process, check=check_exact):
        """Wait until the process has committed all its input, then check its output."""
        total = job.workload.events + job.workload.labels
        ready_at, commits = await_commits(job, process, 0, total)
        cpu_s, commit_s, stamps = process.cpu_s(), process.commit_s(), array("q")

        def values():
            for message in scan_topic(self.address, job.output):
                stamps.append(message.timestamp()[1])
                yield message.value()

        try:
            fcp = check(job.workload, values())
        except BenchmarkError as error:
            raise process.failure(f"gave {error}") from None
        appended = np.sort(stamps) / 1000
        # The clock starts no later than readiness, so holding outputs back gains nothing.
        first_at = float(min(appended[0], ready_at))
        events = job.workload.events
        run = Run(
            events=events,
            seconds=commits[-1] - first_at,
            last_third_rate=events * _last_third_pace(appended, first_at),
            start_up_s=first_at - process.launched_at,
            cpu_s=cpu_s,
            commit_s=commit_s,
            peak_mb=process.peak_mb,
            fcp=fcp,
        )
        self.runs[process.name, job.workload].append(run)
        say(f"{process.name}: {events:,} events at {run.rate:,.0f}/s, {cpu_s:.1f} s of CPU")
        return run

    def _wake_coordinators(self):
        """The broker makes its internal topics on first use, which no contender should pay for."""
        common = {"bootstrap.servers": self.address, "log_level": 2}
        Producer({**common, "transactional.id": "first"}).init_transactions(STALL_S)
        with contextlib.closing(Consumer({**common, "group.id": "first"})) as consumer:
            wait_until(lambda: _answers(consumer), "the group coordinator")

    def _inputs(self, workload, registry_url):
        # Workloads that differ on one side only share the other side's topic.
        sides = {
            "covariates": replace(workload, label_delay=0, unlabelled=0, label="number"),
            "labels": replace(workload, covariate="prediction"),
        }
        for side, content in sides.items():
            if (side, content) not in self._filled:
                topic = unique(side)
                create_topics(self.address, {topic: PARTITIONS})
                span = range(content.labels if side == "labels" else content.events)
                self._fill(content, topic, side, span, registry_url)
                self._filled[side, content] = topic
        return [self._filled[key] for key in sides.items()]

    def _fill(self, workload, topic, side, span, registry_url=None):
        if not span:
            return
        before, what = self._size(topic), (workload, self.start_ms, self.address, topic, side, span)
        shares = [
            self._fillers.submit(fill, *what, range(n, PARTITIONS, FILLERS), registry_url)
            for n in range(FILLERS)
        ]
        count = sum(share.result() for share in shares)
        if self._size(topic) != before + count:
            raise BenchmarkError(f"the broker did not take all {count:,} {side}")
        os.sync()  # or the disk would be busy during the first run
        say(f"filled a topic with {count:,} {side}")

    def _size(self, topic):
        return sum(end_offsets(self.address, topic).values())


def _answers(consumer):
    with contextlib.suppress(KafkaException):
        return consumer.committed([TopicPartition("any", 0)], STALL_S)


def await_commits(job, process, committed, total, patience_s=STALL_S):
    """When the process became ready (infinity if it never said), and when it committed.

    The group's offsets add up to `committed` at first, and to `total` at the end.
    """
    inputs = [
        TopicPartition(name, n) for name in (job.covariates, job.labels) for n in range(PARTITIONS)
    ]
    ready_at, commits, said_at = float("inf"), [], time.time()
    # It never joins the group. AdminClient.list_consumer_group_offsets would do, but crashes the
    # process while the group's coordinator is loading.
    settings = {
        "group.id": job.group,
        "enable.auto.commit": False,
        "isolation.level": "read_uncommitted",
    }
    with contextlib.closing(Consumer({"bootstrap.servers": job.address, **settings})) as observer:
        while committed < total:
            asked_at = time.time()
            time.sleep(POLL_S)
            process.watch()
            if asked_at < ready_at and process.ready():
                ready_at = asked_at
            offsets = sum(max(at.offset, 0) for at in observer.committed(inputs, STALL_S))
            if offsets > committed:
                committed = offsets
                commits.append(time.time())
            elif time.time() - (commits[-1] if commits else process.launched_at) > patience_s:
                raise process.failure(f"stalled after {committed:,} of {total:,} records")
            if time.time() - said_at > 60:
                said_at = time.time()
                say(f"... {committed:,} of {total:,} records, peak {process.peak_mb:,.0f} MB")
    return ready_at, commits


def _last_third_pace(appended, first_at):
    """The share of all outputs that is appended each second, over about their last third."""
    # Outputs come in bursts. Starting from the end of one counts none of them for free.
    since = appended[len(appended) * 2 // 3]
    earlier = appended[appended < min(since, appended[-1] - 0.1)]
    since = earlier[-1] if earlier.size else first_at
    return float(np.mean(appended > since) / max(appended[-1] - since, 0.001))
