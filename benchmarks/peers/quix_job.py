"""Quix Streams, exactly-once: both topics concatenated in time order, with its RocksDB state."""

import json
import sys
from pathlib import Path

from quixstreams import Application

from benchmarks.peers.recursion import Recursion


def main(job):
    app = Application(
        broker_address=job["address"],
        consumer_group=job["group"],
        auto_offset_reset="earliest",
        processing_guarantee="exactly-once",
        commit_interval=job["commit_interval_ms"] / 1000,
        consumer_poll_timeout=0.1,
        state_dir=Path(job["folder"], "state"),
        consumer_extra_config={"fetch.queue.backoff.ms": 10, "fetch.wait.max.ms": 50},
        producer_extra_config={"retry.backoff.ms": 2, "linger.ms": 20},
        loglevel="WARNING",
    )
    covariates, labels = (app.dataframe(app.topic(job[side])) for side in ("covariates", "labels"))
    outputs = covariates.concat(labels).apply(Recursion(job).process, stateful=True)
    outputs.filter(lambda output: output is not None).to_topic(app.topic(job["output"]))
    app.run()


if __name__ == "__main__":
    main(json.loads(Path(sys.argv[1]).read_text()))
