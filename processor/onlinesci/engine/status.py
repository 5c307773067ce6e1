"""What a stream reports: the rows of `summary.json`, and the source of its metrics."""

from typing import Final

from msgspec import Struct
from msgspec.structs import replace

DROPPED: Final = "(dropped)"
_SUMS: Final = (
    "events", "labelled", "unlabelled", "selected", "settled", "expired", "errors", "restarts",
    "bounded_sets", "width_sum", "unbounded_sets", "dropped_streams",
)  # fmt: skip


class StreamStatus(Struct, gc=False, omit_defaults=True):
    stream: str
    partition: int
    events: int
    labelled: int  # events whose label came, selected or not
    unlabelled: int  # events that expired, selected or not
    selected: int
    settled: int
    expired: int  # selected events whose label never came
    errors: int | float
    alpha: float
    fcp: float | None
    fcp_bound: float | None
    worst_case_fcp: float | None  # with each expired selection counted as an error
    recent_settled: int
    recent_errors: int | float
    recent_fcp: float | None
    threshold: float
    epoch: int
    restarts: int
    warming_up: bool
    frozen: bool
    below_critical_level: bool
    bounded_sets: int  # intervals with two finite ends
    width_sum: float  # of those
    unbounded_sets: int  # intervals that are the whole line
    model_version: int | None
    aci_fcp: float | None  # on the same selections, where the comparison runs
    budget_spent: float | None  # the excess of errors over its slack; `None` with no budget
    silent: bool  # it holds its sets back, because the model cannot reach α
    selection: str | None = None  # under `[selections]`
    dropped_streams: int = 0  # the row has the totals of this many, dropped as idle


def with_dropped(totals: StreamStatus | None, stream: StreamStatus) -> StreamStatus:
    """The row of a selection's dropped streams, with one more. It raises no flag."""
    rows = [replace(stream, dropped_streams=1), *([totals] if totals else [])]
    sums = {name: sum(getattr(row, name) for row in rows) for name in _SUMS}
    errors, settled, expired = count(sums.pop("errors")), sums["settled"], sums["expired"]
    return replace(
        stream, **sums, stream=DROPPED, errors=errors, fcp=ratio(errors, settled),
        fcp_bound=ratio(sum(row.settled * (row.fcp_bound or 0) for row in rows), settled),
        worst_case_fcp=ratio(errors + expired, settled + expired),
        recent_settled=0, recent_errors=0, recent_fcp=None, threshold=0.0, epoch=0,
        warming_up=False, frozen=False, below_critical_level=False, model_version=None,
        budget_spent=None, silent=False,
    )  # fmt: skip


def ratio(part: float, whole: float) -> float | None:
    return part / whole if whole else None


def count(errors: float) -> float:
    """A sum of errors, as an integer when it is one."""
    return int(errors) if errors == int(errors) else errors
