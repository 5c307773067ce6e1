"""`onlinesci`, patched from outside to go slowly and to fail at a chosen step.

It takes its orders from files in the folder FAULTS, so that a test can give them while it runs:

    order-NAME     "ACTION STEP", for the worker whose FAULTS_NAME this is. On reaching the step it
                   renames the file to done-NAME, then sends itself the signal ACTION or, for
                   "hold", waits until done-NAME is removed.
    hurry          go at full speed
    slow-restore   restores make no progress
    no-transactions, no-fencing   read at the start: take that protection away

FAULTS_STRIDE_S sets a slower pace, which holds while no order waits.
"""

import contextlib
import os
import signal
import struct
import threading
import time
from pathlib import Path

from confluent_kafka import KafkaException, Producer

from onlinesci import cli, limits
from onlinesci.engine.core import Engine
from onlinesci.engine.effects import Lane
from onlinesci.kafka import chain, clients, retry, scan, worker
from onlinesci.kafka.repartition import copier

COMMIT_STEPS = (
    "begun", "sets-sent", "half-a-checkpoint", "flushed", "offsets-sent", "committing", "committed",
)  # fmt: skip
RESTORE_STEPS = ("fencing", "restoring")
STRIDE = 10  # records of each input that a partition takes at a time
_COPIER_STRIDE = 16
_STRIDE_S = 0.08
_orders = threading.Lock()  # the copier's thread reaches the steps too


def flag(name):
    return Path(os.environ["FAULTS"], name)


def reach(step, prepare=lambda: None):
    name = os.environ["FAULTS_NAME"]
    order, done = flag(f"order-{name}"), flag(f"done-{name}")
    with _orders:
        action, wanted = order.read_text().split() if order.exists() else (None, None)
        if wanted != step:
            return
        prepare()
        order.rename(done)
    if action != "hold":
        signal.raise_signal(signal.Signals[action])
    while action == "hold" and done.exists():
        time.sleep(0.01)


class SteppingProducer(Producer):
    def __init__(self, settings):
        if flag("no-fencing").exists():
            settings["transactional.id"] += f"-{os.getpid()}"
        self._has_sets = False
        super().__init__(settings)

    def init_transactions(self, *arguments):
        if threading.current_thread() is threading.main_thread():
            reach("fencing")
        super().init_transactions(*arguments)

    def begin_transaction(self):
        super().begin_transaction()
        self._has_sets = False
        reach("begun")

    def produce(self, topic, value, *arguments, **named):
        self._has_sets |= topic.endswith("-sets")
        is_state = topic.endswith("-state")
        if is_state and self._has_sets:
            reach("sets-sent", super().flush)
        if is_state and value and struct.unpack_from(">I", value) == (1,):  # a frame's second chunk
            reach("half-a-checkpoint", super().flush)
        super().produce(topic, value, *arguments, **named)

    def flush(self, *arguments):
        left = super().flush(*arguments)
        if not left:
            reach("flushed")
        return left

    def commit_transaction(self, *arguments):
        reach("offsets-sent")
        reach("committing", self._ask_to_commit)
        super().commit_transaction(*arguments)
        reach("committed")

    def _ask_to_commit(self):
        with contextlib.suppress(KafkaException):  # the request goes out; the answer is not awaited
            super().commit_transaction(0.001)


class WithoutTransactions(Producer):
    """Each record is visible once it is sent, and the group's member commits the offsets."""

    member = None

    def __init__(self, settings):
        super().__init__({key: v for key, v in settings.items() if not key.startswith("transact")})

    def init_transactions(self, *_):
        """There is nothing to start, begin, commit or abort."""

    begin_transaction = commit_transaction = abort_transaction = init_transactions

    def send_offsets_to_transaction(self, offsets, *_):
        self.member.commit(offsets=offsets, asynchronous=False)


class SteppingWithoutTransactions(SteppingProducer, WithoutTransactions):
    pass


def turn_transactions_off():
    join = clients.Clients.member

    def member(self):
        WithoutTransactions.member = join(self)
        return WithoutTransactions.member

    clients.Clients.member = member
    clients.Producer = SteppingWithoutTransactions


def take_heads(lanes, records, take):
    """Let `take` see only the first records of each lane."""
    heads = [Lane() for _ in lanes]
    for head, lane in zip(heads, lanes, strict=True):
        head.extend(lane.items[:records], lane.clocks_ms[:records], lane.sources[:records])
        head.more_to_come = lane.more_to_come or len(lane.items) > records
        head.held_back = lane.held_back
    taken = take(heads)
    for head, lane in zip(heads, lanes, strict=True):
        lane.drop(min(len(lane.items), records) - len(head.items))
    return taken


def slow_down():
    """A backlog then lasts through many faults, with records held back at every commit."""
    merge, take_in_order, poll = Engine.merge, copier.take_in_order, scan.Scan.poll
    stride_s, last_s = float(os.environ.get("FAULTS_STRIDE_S", _STRIDE_S)), {}
    order = flag(f"order-{os.environ['FAULTS_NAME']}")

    def is_due(taker):
        if time.monotonic() - last_s.get(taker, 0) < (_STRIDE_S if order.exists() else stride_s):
            return False
        last_s[taker] = time.monotonic()
        return True

    def paced_merge(engine, covariates, labels, now_ms):
        if flag("hurry").exists():
            return merge(engine, covariates, labels, now_ms)
        if not is_due(engine.partition):
            return []
        return take_heads([covariates, labels], STRIDE, lambda two: merge(engine, *two, now_ms))

    def paced_copy(lanes, horizon_ms, labels):
        def take(heads):
            pairs = zip(heads, lanes, strict=True)
            return take_in_order(heads, horizon_ms, [head for head, one in pairs if one in labels])

        if flag("hurry").exists():
            return take(lanes)
        return take_heads(lanes, _COPIER_STRIDE, take) if is_due("copier") else []

    def paced_poll(self, timeout_s):
        if threading.current_thread() is threading.main_thread():  # the check before it joins
            return poll(self, timeout_s)
        if flag("slow-restore").exists():
            time.sleep(timeout_s)
            return []
        reach("restoring")
        return poll(self, timeout_s)

    Engine.merge, copier.take_in_order, scan.Scan.poll = paced_merge, paced_copy, paced_poll


def main():
    # Small bounds, so that a short run has snapshots, frames of several chunks, and full lanes.
    limits.CHUNK_BYTES, limits.BUFFERED_RECORDS, chain._LEAST_COST = 2048, 2000, 10_000
    retry._SETTLE_S, worker._STOP_GRACE_S = 0.6, 5  # in step with the tests' short session
    clients.Producer = SteppingProducer
    if flag("no-transactions").exists():
        turn_transactions_off()
    slow_down()
    cli.main()


if __name__ == "__main__":
    main()
