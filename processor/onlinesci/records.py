"""What goes into an engine and what comes out of it."""

import re
from datetime import UTC, datetime
from typing import Any, ClassVar, Final, Literal

from msgspec import Struct

DEFAULT_STREAM: Final = "default"

_BOOLEANS: Final = {"true": "1", "false": "0"}
_WHOLE: Final = re.compile(r"(-?\d+)\.0+")
_TIME_PART: Final = re.compile(
    r"(?<![^|])(\d{4}-\d\d-\d\d[Tt ]\d\d:\d\d(?::\d\d)?)((?<=:\d\d:\d\d)\.\d+)?"
    r"([Zz]|[+-]\d\d(?::?\d\d)?)?(?![^|])",
    re.ASCII,
)

REASONS: Final = {
    "malformed": "not readable in the format that it claims, or not an object",
    "too_large": "past the limit on size or nesting",
    "bad_id": "the id is missing, empty, too long, or not text or a number",
    "bad_stream": "the stream's name is too long, or not text or a number",
    "bad_time": 'the time cannot be read, or is missing under `join.clock = "field"`',
    "bad_prediction": "the prediction or scale is missing, not a number or not finite",
    "bad_probabilities": "missing, outside [0, 1], or not summing to 1",
    "bad_features": "a feature that the model or the rule needs is missing or not finite",
    "bad_label": "the label is missing, not finite, a vector, or of the wrong kind",
    "corrected_label": "a second, different label for an event; the first one stands",
    "late_label": "the label of an event that has expired",
    "too_many_streams": "a new stream past `limits.streams`",
    "rule_failed": "the user's own rule raised an exception on this event",
}
"""Why a record becomes a dead letter."""

Time = str | int | float | None
"""ISO 8601 text or an epoch number, as the record gave it."""

LabelValue = float | str
"""A finite number in regression, and a class name otherwise."""


def class_name(value: str | int | float | bool) -> str:
    """The text that names a class or an event: `42`, `42.0` and `"42"` are the same one."""
    if isinstance(value, bool):
        return "true" if value else "false"
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return str(value)


class Covariate(Struct, gc=False):
    """An event before its label. Each value is valid, and those the task ignores are `None`."""

    kind: ClassVar[Literal["covariate"]] = "covariate"
    id: str
    stream: str = DEFAULT_STREAM
    time: Time = None
    prediction: float | None = None
    scale: float | None = None
    probabilities: dict[str, float] | None = None
    probability: float | None = None
    features: Any = None  # a dict by name or a list, unchecked: the model judges the values
    feature: Any = None  # the value that the `feature` rule looks at; see `Config.rule_features`
    lower: float | None = None  # the forecast's own interval: both ends, or neither
    upper: float | None = None
    group: str | None = None  # under `fields.join_on`: the id of the label that settles it


class Label(Struct, gc=False):
    """The outcome of an event."""

    kind: ClassVar[Literal["label"]] = "label"
    id: str
    value: LabelValue
    time: Time = None


class Rejected(Struct, gc=False):
    """Stands in the place of a record that cannot be used."""

    kind: ClassVar[Literal["rejected"]] = "rejected"
    reason: str
    detail: str
    items: str = ""  # for each of a batch's, "1" if it was refused; empty if the whole record was


class Skipped(Struct, gc=False):
    """Stands in the place of a tombstone or a deletion: counted, and otherwise ignored."""

    kind: ClassVar[Literal["skipped"]] = "skipped"


class Overdue(Struct, gc=False):
    """Says that an event's label will not come, where no clock can: it times out at once."""

    kind: ClassVar[Literal["overdue"]] = "overdue"
    id: str


class Batch(Struct, gc=False):
    """Several items in one record, which are taken together."""

    kind: ClassVar[Literal["batch"]] = "batch"
    items: "list[Item]"  # none of them a batch
    is_row: bool = False  # a row with its label: that its event is known already is no repeat


Item = Covariate | Label | Rejected | Skipped | Overdue | Batch
"""What one record is to an engine. `kind` tells them apart at a third of `isinstance`'s cost."""


def first_of(item: Item) -> Item:
    """What a record counts as, for its place in the order and for the clock."""
    return item.items[0] if item.kind == "batch" and item.items else item


class Interval(Struct, gc=False):
    """A set of numbers. An unbounded end is `None`."""

    lower: float | None
    upper: float | None


class Classes(Struct, gc=False):
    """A set of classes."""

    labels: list[str]


class PredictionSet(Struct, gc=False, omit_defaults=True):
    """The message emitted for a selected event."""

    event_id: str
    stream: str
    time: Time
    set: Interval | Classes
    prediction: float | str | None  # the point prediction, or the class
    probability: float | None  # what was compared with the threshold, where that is a probability
    threshold: float
    alpha: float
    epoch: int
    model_version: int | None  # `None` when the prediction came in the covariate
    centre: float | None = None  # the corrected prediction; left out of a set that has none
    selection: str | None = None  # under `[selections]`


class Outcome(Struct, gc=False, omit_defaults=True):
    """The message emitted when a selected event settles or expires."""

    event_id: str
    stream: str
    outcome: str  # "settled" or "expired"
    set: Interval | Classes
    label: LabelValue | None
    error: float | None
    epoch: int
    delay_ms: int  # from the decision, on the join's clock
    selection: str | None = None  # under `[selections]`


def same_class(name: str) -> str:
    """One spelling for the names of a class: `"1"`, `"1.0"` and `"True"` are the same one."""
    name = name.strip()
    if whole := _WHOLE.fullmatch(name):
        return whole[1]
    return _BOOLEANS.get(name.lower(), name)


def join_key(event_id: str) -> str:
    """The id as the join knows it: each part that is a time is spelled one way, in UTC."""
    return _TIME_PART.sub(_in_utc, event_id) if ":" in event_id else event_id


def _in_utc(found: re.Match[str]) -> str:
    if found[3] == "Z" and found[0][10] == "T" and len(found[0]) == 20:
        return found[0]
    try:
        moment = datetime.fromisoformat((found[1] + (found[3] or "Z")).upper()).astimezone(UTC)
    except (ValueError, OverflowError):
        return found[0]
    return f"{moment.isoformat()[:19]}{(found[2] or '').rstrip('0').rstrip('.')}Z"
