"""Faust's consumer, mended where it loses records or falls behind, and able to read committed.

This is the one file that leans on the inside of Faust's default driver.
"""

import time
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import faust
from faust.transport.drivers import aiokafka as driver
from faust.types import TP

from onlinesci.errors import InputError


def read_committed(app: faust.App) -> None:
    """Make all of an app's agents skip the records of aborted transactions.

    A worker that is killed leaves such records in its output, and Faust reads them unless the whole
    app is `exactly_once`. Call this before the app starts.
    """
    mend(app, _CommittedConsumer)


def mend(app: faust.App, kind: type["_Consumer"] | None = None) -> None:
    for url in (*app.conf.broker_consumer, *app.conf.broker_producer):
        if url.scheme not in ("kafka", "aiokafka"):
            raise InputError(
                f"OnlineSCI needs Faust's default driver: use kafka://, not {url.scheme}://"
            )
    if app._consumer is not None:
        raise InputError("call onlinesci.faust before the app starts or uses its consumer")
    transport: Any = app.transport
    if kind or not issubclass(transport.Consumer, _Consumer):
        transport.Consumer = kind or _Consumer


class _Consumer(driver.Consumer):
    """After a rebalance Faust resumes the inputs, seeks back, and then empties the agents' queues.

    Records that flow in between are lost, and their offsets committed. Here none flow until all
    three are done.
    """

    _held: set[TP] | None = None  # from a rebalance until the inputs are resumed

    async def on_partitions_assigned(self, assigned: set[TP], generation_id: int = 0) -> None:
        self._held = set()
        await super().on_partitions_assigned(assigned, generation_id)

    def resume_partitions(self, tps: Iterable[TP]) -> None:
        tps = set(tps)
        if self._held is not None:
            self._held |= {tp for tp in tps if not self._is_changelog_tp(tp)}
            tps -= self._held
        super().resume_partitions(tps)

    def resume_flow(self) -> None:
        if self._held:
            super().resume_partitions(self._held)
            self._held = None
        super().resume_flow()

    async def _getmany(self, active_partitions: set[TP] | None, timeout: float) -> Any:
        """With a copy: Faust's set can empty during the fetch, which aiokafka takes for "all"."""
        if active_partitions is not None:
            active_partitions = active_partitions - self._paused_partitions
            if not active_partitions:
                await self.sleep(0.1)
                return {}
        return await super()._getmany(active_partitions, timeout)

    async def _add_gap(self, tp: TP, offset_from: int, offset_to: int) -> None:
        """Faust counts the record after a transaction's marker as part of the gap.

        It is then acknowledged twice, and each commit stops there: the committed offset would
        advance by one transaction a commit, and fall ever further behind.
        """
        await super()._add_gap(tp, offset_from, offset_to - 1)


class _CommittedThread(driver.AIOKafkaConsumerThread):
    def _create_consumer(self, loop: Any) -> Any:
        consumer = super()._create_consumer(loop)
        if not hasattr(consumer, "_isolation_level"):
            raise InputError("read_committed(app) does not work with this release of aiokafka")
        consumer._isolation_level = "read_committed"
        return consumer


@dataclass
class Holdup:
    """Records that are, or were until lately, behind an open transaction."""

    stable: int  # where that begins
    since_s: float
    high: int = 0  # where they end; 0 once all have been fetched
    fetched: int = 0  # the offset after the last of them that has been


def holdup(app: faust.App, place: TP) -> Holdup | None:
    """Only an app that reads committed is ever held up."""
    consumer = app.consumer
    return consumer.holdups.get(place) if isinstance(consumer, _CommittedConsumer) else None


class _CommittedConsumer(_Consumer):
    def __init__(self, *arguments: Any, **options: Any) -> None:
        self.holdups: dict[TP, Holdup] = {}
        super().__init__(*arguments, **options)

    async def _getmany(self, active_partitions: set[TP] | None, timeout: float) -> Any:
        records = await super()._getmany(active_partitions, timeout)
        thread: Any = self._thread
        subscription = thread._ensure_consumer()._subscription.subscription
        assignment = subscription and subscription.assignment
        for place in assignment.tps if assignment else ():
            self._watch(TP(*place), assignment.state_value(place), (records or {}).get(place))
        return records

    def _watch(self, place: TP, state: Any, records: list[Any] | None) -> None:
        """`state` is aiokafka's, with the ends that the last fetch was told."""
        stable, high, held = state.lso, state.highwater, self.holdups.get(place)
        if stable is not None and 0 <= stable < high:
            if held is None or held.stable != stable:
                fetched = held.fetched if held else 0
                held = self.holdups[place] = Holdup(stable, time.monotonic(), fetched=fetched)
            held.high = high
        if held is not None and held.high:
            if records:
                held.fetched = records[-1].offset + 1
            if state.has_valid_position and state.position >= held.high:
                held.high = 0

    def _new_consumer_thread(self) -> driver.AIOKafkaConsumerThread:
        return _CommittedThread(self, loop=self.loop, beacon=self.beacon)
