"""One value of a message or a cell to its checked form. Each failure names the field."""

import math
import re
from collections.abc import Sequence
from datetime import date
from decimal import Decimal
from typing import Any
from uuid import UUID

from onlinesci import limits
from onlinesci.errors import UnusableError, shown
from onlinesci.formats.logical import Logical
from onlinesci.method.settings import TaskConfig
from onlinesci.records import LabelValue, Time, class_name

PADDED_BASE64 = re.compile(r"(?=(?:.{4})+\Z)[A-Za-z0-9+/]{2,}={1,2}")
BASE64_CURE = "a decimal needs the converter's schemas.enable=true, or decimal.handling.mode=double"

_CLASS_KEYS = ("label", "class", "name")
_SCORE_KEYS = ("score", "probability", "confidence")


def _refuse(reason: str, field: str, value: Any, wanted: str) -> UnusableError:
    said = value.why if isinstance(value, Logical) and value.why else shown(value)
    found = "is missing or null" if value is None else f"is {said}, not {wanted}"
    return UnusableError(reason, f"{field} {found}")


def to_text(value: Any, field: str, reason: str) -> str:
    """An id or a name: `42`, `42.0` and `"42"` are the same one."""
    if isinstance(value, Logical) and value.text is not None:
        value = value.text
    elif isinstance(value, Decimal):
        value = int(value) if value.is_finite() and value == int(value) else float(value)
    elif isinstance(value, UUID | date):
        value = str(value) if isinstance(value, UUID) else value.isoformat()
    if not isinstance(value, str | int | float) or value == "":
        raise _refuse(reason, field, value, "text or a number")
    if isinstance(value, float) and not math.isfinite(value):
        raise _refuse(reason, field, value, "text or a finite number")
    text = class_name(value)
    if len(text) > limits.TEXT_LENGTH:
        raise UnusableError(reason, f"{field} is longer than {limits.TEXT_LENGTH} characters")
    if not text.isascii():
        try:
            text.encode()
        except UnicodeEncodeError:
            raise _refuse(reason, field, value, "valid Unicode") from None
    return text


def join_id(parts: Sequence[str]) -> str:
    """A composite id. The separator is escaped, so that different parts never give one id."""
    if len(parts) == 1:
        return parts[0]
    return "|".join(part.replace("\\", "\\\\").replace("|", "\\|") for part in parts)


def split_id(key: str) -> list[str]:
    """The parts of a composite id: the inverse of `join_id`."""
    parts = re.findall(r"((?:[^\\|]|\\.)*)\|", key + "|", re.DOTALL)
    return [re.sub(r"\\(.)", r"\1", part) for part in parts]


def to_number(value: Any, field: str, reason: str) -> float:
    """A finite number, which may have been sent as a string."""
    if isinstance(value, Logical) and value.number is not None:
        value = value.number
    if isinstance(value, bool) or (isinstance(value, str) and "_" in value):
        raise _refuse(reason, field, value, "a number")
    try:
        number = float(value)
    except (TypeError, ValueError, OverflowError):
        in_base64 = isinstance(value, str) and PADDED_BASE64.fullmatch(value)
        wanted = f"a number; in base64, {BASE64_CURE}" if in_base64 else "a number"
        raise _refuse(reason, field, value, wanted) from None
    if not abs(number) <= limits.MAGNITUDE:
        raise _refuse(reason, field, value, f"a finite number within ±{limits.MAGNITUDE:g}")
    return number


def to_scale(value: Any, field: str) -> float:
    scale = to_number(value, field, "bad_prediction")
    if scale < 0:
        raise _refuse("bad_prediction", field, value, "zero or a positive number")
    return scale


def to_probability(value: Any, field: str) -> float:
    probability = to_number(value, field, "bad_probabilities")
    if not 0 <= probability <= 1:
        raise _refuse("bad_probabilities", field, value, "a probability in [0, 1]")
    return probability


def to_probabilities(value: Any, field: str) -> dict[str, float]:
    """An object by class, an array whose classes are named 0, 1, ..., or an array of scores."""
    value = scored_classes(value) or value
    if not isinstance(value, dict | list) or not value:
        raise _refuse("bad_probabilities", field, value, "an object of probabilities by class")
    pairs = value.items() if isinstance(value, dict) else enumerate(value)
    return {
        to_text(name, f"a class of {field}", "bad_probabilities"): to_probability(
            probability, f"{field}[{shown(name)}]"
        )
        for name, probability in pairs
    }


def scored_classes(value: Any) -> dict[str, Any] | None:
    """From `[{"label": "a", "score": 0.9}, ...]`, which may be the one row of a batch."""
    if isinstance(value, list) and len(value) == 1 and isinstance(value[0], list):
        value = value[0]
    if not isinstance(value, list) or not value or not all(isinstance(v, dict) for v in value):
        return None
    name, score = (
        next((key for key in keys if key in value[0]), None) for keys in (_CLASS_KEYS, _SCORE_KEYS)
    )
    if name is None or score is None:
        return None
    found = {to_text(one.get(name), name, "bad_probabilities"): one.get(score) for one in value}
    if len(found) < len(value):
        raise UnusableError("bad_probabilities", f"two of the scores have the same {name}")
    return found


def to_label(value: Any, field: str, task: TaskConfig) -> LabelValue:
    if task.kind == "regression":
        return to_number(value, field, "bad_label")
    return to_text(value, field, "bad_label")


def to_time(value: Any, field: str) -> Time:
    """A time as it is copied to the output. Only `time_ms` asks that it can be understood."""
    if value is None:
        return None
    if isinstance(value, Logical) and value.text is not None:
        value = value.number if value.text == str(value.number) else value.text
    if isinstance(value, date):
        return value.isoformat().replace("+00:00", "Z")
    if isinstance(value, str):
        return to_text(value, field, "bad_time") if value else value
    if isinstance(value, int) and not isinstance(value, bool) and abs(value) < 2**63:
        return value
    return to_number(value, field, "bad_time")
