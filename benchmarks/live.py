"""Events produced at a steady rate, and their outputs as a `read_committed` reader gets them."""

import time
from dataclasses import replace

import numpy as np
from confluent_kafka import OFFSET_BEGINNING, Consumer, KafkaException, Producer, TopicPartition

from benchmarks.check import check_job, decode, event_number
from benchmarks.records import Records, now_ms
from benchmarks.workload import PARTITIONS
from tests.support.topics import scan_topic

TICK_S = 0.002
PATIENCE_S = 90


class Feed:
    """Sends the job's workload, as far as it is asked to. One thread both sends and reads."""

    def __init__(self, job):
        self._job = job
        self._records = Records(job.workload, now_ms())
        self._selected = job.workload.selected
        self.sent = self._received = 0
        self._sent_at = np.full(job.workload.events, np.nan)
        self._received_at = self._sent_at.copy()
        self._producer = Producer({"bootstrap.servers": job.address, "enable.idempotence": True})
        self._reader = Consumer(
            {
                "bootstrap.servers": job.address,
                "group.id": f"{job.group}-reader",
                "enable.auto.commit": False,
                "isolation.level": "read_committed",
                "fetch.wait.max.ms": 10,
            }
        )
        self._reader.assign(
            [TopicPartition(job.output, number, OFFSET_BEGINNING) for number in range(PARTITIONS)]
        )

    def send_for(self, process, rate, seconds):
        """Send, and leave the last outputs on their way."""
        began = time.time()
        self._run(process, rate, lambda: time.time() - began >= seconds)

    def play(self, process, rate, seconds):
        """Send, and return the seconds that each selected event's output took."""
        first = self.sent
        self.send_for(process, rate, seconds)
        self.drain(process)
        return self._waits(first)[1]

    def play_until_flowing(self, process, rate):
        """Send until each partition has answered an event sent from now on; return the seconds."""
        first, began = self.sent, time.time()
        streams = self._job.workload.columns.stream

        def flowing():
            events, waits = self._waits(first)
            return len(set(streams[events[~np.isnan(waits)]] % PARTITIONS)) == PARTITIONS

        self._run(process, rate, flowing)
        return time.time() - began

    def drain(self, process):
        due = np.searchsorted(self._selected, self.sent)
        self._run(process, 0, lambda: self._received >= due)

    def check(self, process):
        """Check all the output so far: nothing lost, nothing twice."""
        self.drain(process)
        workload = self._job.workload
        sent = replace(workload, events=self.sent, unlabelled=min(workload.label_delay, self.sent))
        check_job(sent, (m.value() for m in scan_topic(self._job.address, self._job.output)))

    def _waits(self, first):
        events = self._selected[slice(*np.searchsorted(self._selected, [first, self.sent]))]
        return events, self._received_at[events] - self._sent_at[events]

    def _run(self, process, rate, done):
        first, began = self.sent, time.time()
        watched_at = began
        while not done():
            now = time.time()
            if now - watched_at > 1:
                watched_at = now
                process.watch()
                if now - began > PATIENCE_S:
                    raise process.failure(f"kept its output waiting for {PATIENCE_S} s")
            stop = min(first + int((now - began) * rate), self._job.workload.events)
            if stop > self.sent:
                # From when each event was due, so that a late sender hides no waiting.
                self._sent_at[self.sent : stop] = (
                    began + (np.arange(self.sent, stop) - first + 1) / rate
                )
                self._send(stop)
            self._receive()

    def _send(self, stop):
        job, records, delay = self._job, self._records, self._job.workload.label_delay
        for topic, encode, start, end in (
            (job.covariates, records.covariates, self.sent, stop),
            (job.labels, records.labels, max(self.sent - delay, 0), max(stop - delay, 0)),
        ):
            events = np.arange(start, end)
            records.send(self._producer, topic, events, encode(events), [now_ms()] * len(events))
        self._producer.poll(0)
        self.sent = stop

    def _receive(self):
        messages = self._reader.consume(10_000, TICK_S)
        now = time.time()
        for message in messages:
            if message.error():
                raise KafkaException(message.error())
            self._received_at[event_number(decode(message.value()))] = now
        self._received += len(messages)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._producer.flush(30)
        self._reader.close()
