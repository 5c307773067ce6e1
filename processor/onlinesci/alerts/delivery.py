"""Trying a receiver again, no sooner than it asks."""

import time
from collections.abc import Awaitable, Callable

from onlinesci.alerts.alert import Alert
from onlinesci.alerts.receivers import Failure, Receiver

_FIRST_PAUSE_S = 0.25
_LONGEST_PAUSE_S = 60.0
_LONGEST_WAIT_S = 900.0
"""While a receiver asks for more, its alerts are kept as undelivered, and it is left alone."""


class Courier:
    """For one receiver, and one alert at a time. A restart forgets what the receiver asked."""

    def __init__(
        self,
        receiver: Receiver,
        attempts: int,
        pause: Callable[[float], Awaitable[None]],
        failed: Callable[[Failure], None],
    ) -> None:
        self._receiver, self._attempts, self._pause, self._failed = (
            receiver,
            attempts,
            pause,
            failed,
        )
        self._last: Failure | None = None
        self._not_before_s = 0.0  # what a receiver asks holds for the next alert too

    async def deliver(self, alert: Alert) -> Failure | None:
        """Why the receiver did not take it, or `None` if it did."""
        for attempt in range(self._attempts):
            asked_s = self._not_before_s - time.monotonic()
            if asked_s > _LONGEST_WAIT_S:
                break
            own_s = min(_FIRST_PAUSE_S * 2 ** (attempt - 1), _LONGEST_PAUSE_S) if attempt else 0.0
            if (wait_s := max(asked_s, own_s)) > 0:
                await self._pause(wait_s)
            self._last = failure = await self._receiver.send(alert)
            if failure is None:
                break
            self._failed(failure)
            self._not_before_s = time.monotonic() + failure.wait_s
            if not failure.passing:
                break
        return self._last
