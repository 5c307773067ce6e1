"""Reading transactional topics from Faust.

Faust reads uncommitted records unless the whole application is `exactly_once`, and has no setting
to ask otherwise. So this replaces the consumer of its default driver.
"""

from typing import Any

import faust
from faust.transport.drivers import aiokafka as driver
from faust.types import TP

from onlinesci.errors import InputError


def read_committed(app: faust.App) -> None:
    """Make all of an app's agents skip the records of aborted transactions.

    Call it before the app starts. A worker that is killed leaves such records in its output.
    """
    check_driver(app)
    if app._consumer is not None:
        raise InputError("call read_committed(app) before the app starts or uses its consumer")
    app.transport.Consumer = _Consumer  # type: ignore[misc]


def check_driver(app: faust.App) -> None:
    for url in (*app.conf.broker_consumer, *app.conf.broker_producer):
        if url.scheme not in ("kafka", "aiokafka"):
            raise InputError(
                f"OnlineSCI needs Faust's default driver: use kafka://, not {url.scheme}://"
            )


class _Thread(driver.AIOKafkaConsumerThread):
    def _create_consumer(self, loop: Any) -> Any:
        consumer = super()._create_consumer(loop)
        if not hasattr(consumer, "_isolation_level"):
            raise InputError("read_committed(app) does not work with this release of aiokafka")
        consumer._isolation_level = "read_committed"
        return consumer


class _Consumer(driver.Consumer):
    def _new_consumer_thread(self) -> driver.AIOKafkaConsumerThread:
        return _Thread(self, loop=self.loop, beacon=self.beacon)

    async def _add_gap(self, tp: TP, offset_from: int, offset_to: int) -> None:
        """Faust counts the record after a transaction's marker as part of the gap.

        It is then acknowledged twice, and each commit stops there: the committed offset would
        advance by one transaction a commit, and fall ever further behind.
        """
        await super()._add_gap(tp, offset_from, offset_to - 1)
