"""Faust, at-least-once: one agent on both topics, with a changelogged table.

A table write for every record would make it several times slower. So a partition's changed streams
are written once a batch, and the batch's records are acknowledged only after that.
"""

import json
import sys
from collections import defaultdict
from pathlib import Path

import faust

from benchmarks.peers.recursion import Recursion

BATCH_RECORDS = 1000


class State(dict):
    set = dict.__setitem__
    delete = dict.__delitem__


def main(job):
    app = faust.App(
        job["group"],
        broker=f"kafka://{job['address']}",
        store="memory://",
        datadir=Path(job["folder"], "state"),
        web_enabled=False,
        topic_partitions=job["partitions"],
        broker_commit_interval=job["commit_interval_ms"] / 1000,
        broker_max_poll_records=5000,
        producer_linger=0.02,
        producer_max_batch_size=262_144,
    )
    inputs = app.topic(job["covariates"], job["labels"], key_type=str)
    sink = app.topic(job["output"], key_type=str)
    table = app.Table("streams", partitions=job["partitions"])
    recursion = Recursion(job)

    @app.agent(inputs)
    async def decide(stream):
        states, batches = {}, defaultdict(list)
        stream = stream.noack()
        async for event in stream.events():
            key, message = event.key, event.message
            if not states:  # it may take all the labels first, so no output marks its start
                Path(job["folder"], "started").touch()
            if key not in states:
                states[key] = State(table.get(key, ()))
            if output := recursion.process(event.value, states[key]):
                await sink.send(key=key, value=output, partition=message.partition)
            batch = batches[message.partition]
            batch.append(event)
            caught_up = message.offset + 1 == app.consumer.highwater(message.tp)
            if len(batch) >= BATCH_RECORDS or caught_up:
                for changed in {held.key for held in batch}:
                    table[changed] = dict(states[changed])
                for held in batches.pop(message.partition):
                    await stream.ack(held)

    faust.Worker(app, loglevel="WARNING").execute_from_commandline()


if __name__ == "__main__":
    main(json.loads(Path(sys.argv[1]).read_text()))
