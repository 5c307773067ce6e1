"""What the worker and the copier do after a failure.

An outage is waited out, however long it lasts. A setback is tried again, a limited number of
times. Anything else ends the process.
"""

import re
import time

from onlinesci.errors import OnlineSCIError
from onlinesci.formats.documents import RegistryUnavailableError
from onlinesci.kafka.cache import CacheError
from onlinesci.kafka.cluster import UnreachableError
from onlinesci.kafka.restore import OvertakenError
from onlinesci.kafka.scan import OffsetGoneError
from onlinesci.kafka.transactions import AbortedError
from onlinesci.monitoring import logs

OUTAGES = UnreachableError, RegistryUnavailableError
PASSING = *OUTAGES, AbortedError, CacheError, OffsetGoneError, OvertakenError
PAUSE_S = 1.0  # between two tries during an outage, with nothing to drop

_SETTLE_S = 2.0  # after a failure: some heartbeats, to learn whether the partitions are still ours
_MOST_FAILURES = 20  # with no input committed between them
# The client gives a refused login or certificate as one more failure to connect.
_REFUSAL = re.compile(
    r"authentication (error|fail)|invalid credentials|SASL\w* (\S+ )?mechanism|require SASL"
    r"|certificate|SSL alert|token",
    re.IGNORECASE,
)


class Retries:
    def __init__(self, going_back: str) -> None:
        """`going_back` is what the log says of each failure."""
        self._going_back = going_back
        self.failures = 0
        self._resume_s = 0.0

    @property
    def settling(self) -> bool:
        return time.monotonic() < self._resume_s

    def failed(self, error: OnlineSCIError) -> None:
        """Raises when it is time to give up. Otherwise the caller drops what it has in memory."""
        self.failures += not isinstance(error, OUTAGES)
        if self.failures >= _MOST_FAILURES:
            raise OnlineSCIError(f"giving up after {self.failures} failures in a row: {error}")
        logs.warning(self._going_back, detail=str(error))
        self._resume_s = time.monotonic() + _SETTLE_S

    def progressed(self) -> None:
        self.failures = 0

    def settled(self) -> None:
        """The group has spoken, so there is no more to learn by waiting."""
        self._resume_s = 0.0


def awaited(error: OnlineSCIError) -> str:
    return "the Schema Registry" if isinstance(error, RegistryUnavailableError) else "the broker"


def report(error: OnlineSCIError) -> None:
    logs.throttled(awaited(error), f"waiting for {awaited(error)}", detail=str(error))


def is_refusal(error: OnlineSCIError) -> bool:
    """Whether a broker answered and said no, which waiting does not mend."""
    cause = str(error).partition(": ")[2]
    return isinstance(error, UnreachableError) and bool(_REFUSAL.search(_unnamed(cause)))


def _unnamed(cause: str) -> str:
    """Without addresses, which may hold any word."""
    return re.sub(r"\S+:\d+\S*", "", cause)
