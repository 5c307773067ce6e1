"""The pieces of an engine's state that are stored as they are. Their fields are the format."""

from msgspec import Struct

from onlinesci.method.scores.base import Forecast
from onlinesci.records import Classes, Interval, LabelValue


class Decision(Struct, array_like=True, gc=False):
    """What was emitted for a selected event: all that its settlement is judged on."""

    epoch: int
    threshold: float  # before the brake
    interval: Interval | None
    classes: Classes | None

    @property
    def emitted(self) -> Interval | Classes:
        return self.interval or self.classes or Classes([])


class Pick(Struct, array_like=True, gc=False):
    """An event under a selection whose rule admitted it."""

    selection: str
    strength: float
    decision: Decision | None = None


class Pending(Struct, array_like=True, omit_defaults=True, gc=False):
    """An event that waits for its label."""

    stream: int  # its index in the partition
    number: int  # its place in the stream, from 1
    at_ms: int
    forecast: Forecast | None
    picks: list[Pick] | None = None
    correction: bytes | None = None
    row: bytes | None = None  # for the model
    spelled: str | None = None  # its id, if that is not its key
    group: str | None = None  # the key of its label, under `fields.join_on`

    def pick_of(self, selection: str) -> Pick | None:
        """`None` if the selection's rule did not admit the event."""
        for pick in self.picks or ():
            if pick.selection == selection:
                return pick
        return None


class Parked(Struct, array_like=True, gc=False):
    """A label that waits for its covariate."""

    value: LabelValue
    at_ms: int


class Counts(Struct, gc=False):
    """What became of a partition's records, apart from the counts of each stream.

    covariates read = events + duplicate_covariates + rejected and skipped covariates
    labels read = joined + parked now + orphans + duplicate_labels + rejected and skipped labels
    """

    duplicate_covariates: int = 0
    duplicate_labels: int = 0
    orphans: int = 0  # labels whose covariate never came
    skipped: int = 0  # tombstones and deletions
    evicted: int = 0  # events and labels dropped before their timeout, at a limit
    future_times: int = 0  # records stamped far ahead of the others
    rejected: dict[str, int] = {}
    delay_buckets: list[int] = []
    delay_sum_ms: int = 0
    assumed_labels: int = 0  # events that timed out, and settled with `join.missing_label`


DELAY_BOUNDS_MS = (
    10, 100, 1_000, 10_000, 60_000, 600_000, 3_600_000, 21_600_000,
    86_400_000, 172_800_000, 604_800_000, 2_592_000_000,
)  # fmt: skip
