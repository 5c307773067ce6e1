"""A partition's time, as its records tell it. No one record can move it far."""

from typing import Final

from msgspec import Struct

from onlinesci.times import NO_TIME

_MOST_DISSENT: Final = 8  # records at the present time
_MOST_UNTIMED: Final = 1000


class Proposal(Struct, array_like=True):
    """A time far ahead, or the very first, which stands only if another record agrees."""

    time_ms: int
    id: str | None  # of the record that gave it
    by_label: bool
    dissent: int = 0


class Clock(Struct, array_like=True):
    """The fields are stored."""

    now_ms: int = NO_TIME
    origin_ms: int = NO_TIME  # the first time: what came before it is timed from there
    labels_ms: int = NO_TIME  # no label from before this time is known to be held back
    covariates_ms: int = NO_TIME  # nor any covariate from before this one
    latest_ms: int = NO_TIME  # the proposed time, or else the present
    proposal: Proposal | None = None
    untimed: list[str] = []  # the keys that have begun to wait since the proposal
    expiring: bool = False  # more are overdue, and go before any further record

    def age_ms(self, at_ms: int, until_ms: int) -> int:
        if self.origin_ms == NO_TIME:
            return 0
        return until_ms - (at_ms if at_ms > self.origin_ms else self.origin_ms)

    def hear(self, time_ms: int, key: str | None, is_label: bool) -> bool:
        """Put a record to the proposal. If that decides it, go as far as both say, and say so."""
        proposal = self.proposal
        if proposal is None:
            return False
        proposal.dissent += time_ms == self.now_ms != NO_TIME
        # A record sent twice is no second witness, nor is a label that has its time from a row.
        is_echo = time_ms == proposal.time_ms and (
            (key is not None and key == proposal.id) or (is_label and not proposal.by_label)
        )
        if time_ms > self.now_ms and not is_echo:
            self.now_ms = min(proposal.time_ms, time_ms)
            self.origin_ms = self.now_ms if self.origin_ms == NO_TIME else self.origin_ms
        elif proposal.dissent < _MOST_DISSENT and len(self.untimed) < _MOST_UNTIMED:
            return False
        self.proposal, self.latest_ms = None, self.now_ms
        return True

    def tick(self, time_ms: int, key: str | None, is_label: bool, stride_ms: int) -> None:
        """With no proposal open, take a time past the present."""
        self.latest_ms = time_ms
        if time_ms - self.now_ms > stride_ms:
            self.proposal = Proposal(time_ms, key, is_label)
        else:
            self.now_ms = time_ms
