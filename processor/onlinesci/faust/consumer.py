"""Faust's consumer, mended where it loses records or falls behind, and able to read committed.

This is the one file that leans on the inside of Faust's default driver.
"""

from collections.abc import Iterable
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


class _CommittedConsumer(_Consumer):
    def _new_consumer_thread(self) -> driver.AIOKafkaConsumerThread:
        return _CommittedThread(self, loop=self.loop, beacon=self.beacon)
