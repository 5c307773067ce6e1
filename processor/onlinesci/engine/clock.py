"""A partition's time, as its records tell it. No one record can move it far."""

from msgspec import Struct

from onlinesci.times import NO_TIME


class Clock(Struct, array_like=True):
    """A time far ahead is only *proposed*. The clock goes there once the next record agrees.

    The fields are stored.
    """

    now_ms: int = NO_TIME
    origin_ms: int = NO_TIME  # the first time: what came before it is timed from there
    labels_ms: int = NO_TIME  # no label from before this time is known to be held back
    covariates_ms: int = NO_TIME  # nor any covariate from before this one
    proposed_ms: int = NO_TIME
    proposers: list[str] = []  # the keys that the proposing record left waiting

    @property
    def latest_ms(self) -> int:
        return self.proposed_ms if self.proposed_ms > self.now_ms else self.now_ms

    def age_ms(self, at_ms: int, until_ms: int) -> int:
        return until_ms - (at_ms if at_ms > self.origin_ms else self.origin_ms)

    def tick(self, time_ms: int, stride_ms: int) -> int:
        """Take a time past the present. Returns the time that the last proposal is given."""
        proposed_ms, self.proposed_ms = self.proposed_ms, NO_TIME
        if self.origin_ms == NO_TIME:
            self.origin_ms = self.now_ms = time_ms
        self.now_ms = granted_ms = max(self.now_ms, min(proposed_ms, time_ms))
        if time_ms - self.now_ms > stride_ms:
            self.proposed_ms = time_ms
        else:
            self.now_ms = time_ms
        return granted_ms
