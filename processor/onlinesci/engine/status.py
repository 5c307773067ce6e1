"""What a stream reports: the rows of `summary.json`, and the source of its metrics."""

from msgspec import Struct


class StreamStatus(Struct, gc=False):
    stream: str
    partition: int
    events: int
    labelled: int  # events whose label came, selected or not
    unlabelled: int  # events that expired, selected or not
    selected: int
    settled: int
    expired: int  # selected events whose label never came
    errors: float
    alpha: float
    fcp: float | None
    fcp_bound: float | None
    worst_case_fcp: float | None  # with each expired selection counted as an error
    recent_settled: int
    recent_errors: float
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
    budget_spent: float | None = None  # the excess of errors over its slack; `None` with no budget
    silent: bool = False  # it holds its sets back, because the model cannot reach α


def ratio(part: float, whole: float) -> float | None:
    return part / whole if whole else None


def count(errors: float) -> float:
    """A sum of errors, as an integer when it is one."""
    return int(errors) if errors == int(errors) else errors
