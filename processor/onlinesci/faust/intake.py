"""Taking the input records from Faust in batches, as bytes, with nothing acknowledged for us.

Faust's own stream is not iterated. It decodes, and acknowledges a record that it skips during a
rebalance, which can commit an offset that no checkpoint covers.
"""

import asyncio
import time
from typing import Any

import faust
from faust.types import TP, EventT, Message

from onlinesci import limits

_LULL_S = 0.005


class Inputs(faust.Topic):
    async def on_value_decode_error(self, exc: Exception, message: Message) -> None:
        """Another agent on these topics could not decode a record, and Faust tells all of them."""
        await self.put(self._create_event(message.key, message.value, message.headers, message))

    on_key_decode_error = on_value_decode_error


async def gather(channel: Any, within_s: float) -> list[EventT[Any]]:
    """Wait for a record, then take more until they pause, the batch is full or the time is up."""
    queue = channel.queue
    events = [await queue.get()]
    deadline = time.monotonic() + within_s
    while len(events) < limits.BATCH_RECORDS and time.monotonic() < deadline:
        if queue.empty():
            await asyncio.sleep(_LULL_S)
            if queue.empty():
                break
        events.append(queue.get_nowait())
    return events


class Gate:
    """Refuses the records that a rebalance has overtaken. Faust seeks back and gives them again."""

    def __init__(self, app: faust.App) -> None:
        self._app = app
        self._refused: dict[TP, tuple[int | None, int]] = {}  # a generation, and its first offset

    def admits(self, message: Message, restored: bool) -> bool:
        app, generation = self._app, message.generation_id
        if generation != app.consumer_generation_id:
            return False
        refused = self._refused.get(message.tp)
        if refused and refused[0] == generation and message.offset > refused[1]:
            return False  # fetched before the seek: to take it would leave a hole
        if not (restored and app.flow_control.is_active()):
            self._refused[message.tp] = generation, message.offset
            return False
        self._refused.pop(message.tp, None)
        if not message.tracked:  # from here, a rebalance or a stop waits for its acknowledgement
            message.tracked = True
            app.consumer.track_message(message)
        return True
