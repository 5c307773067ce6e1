"""The floor: consume the same records and produce as many outputs in transactions, and no more."""

import gc
import json
import sys
import time
from pathlib import Path

from confluent_kafka import Consumer, Producer

COMMIT_INTERVAL_S = 0.5
OUTPUT = (
    b'{"event_id":"e1000000","stream":"s10","time":"2026-01-01T00:00:00.000Z","set":{"lower":'
    b'57.123456789012345,"upper":63.123456789012345},"prediction":60.12,'
    b'"threshold":3.1234567890123456,"alpha":0.1,"epoch":0}'
)


def main(job):
    common = {"bootstrap.servers": job["address"], "retry.backoff.ms": 2}
    consumer = Consumer(
        {
            **common,
            "group.id": job["group"],
            "auto.offset.reset": "earliest",
            "enable.auto.commit": False,
            "fetch.queue.backoff.ms": 10,
            "fetch.wait.max.ms": 50,
        }
    )
    producer = Producer({**common, "transactional.id": job["group"], "linger.ms": 20})
    producer.init_transactions()
    consumer.subscribe([job["covariates"], job["labels"]])
    gc.disable()
    output, records, outputs = job["output"], job["records"], job["outputs"]
    consumed = produced = 0
    begun_at = None
    while True:
        batch = consumer.consume(5000, 0.05)
        if batch:
            if begun_at is None:
                producer.begin_transaction()
                begun_at = time.monotonic()
            consumed += len(batch)
            due, last = consumed * outputs // records, batch[-1]
            key, partition = last.key(), last.partition()
            for _ in range(due - produced):
                producer.produce(output, OUTPUT, key, partition)
            produced = due
            producer.poll(0)
        if begun_at and (not batch or time.monotonic() - begun_at > COMMIT_INTERVAL_S):
            positions = [at for at in consumer.position(consumer.assignment()) if at.offset >= 0]
            producer.send_offsets_to_transaction(positions, consumer.consumer_group_metadata())
            producer.commit_transaction()
            begun_at = None


if __name__ == "__main__":
    main(json.loads(Path(sys.argv[1]).read_text()))
