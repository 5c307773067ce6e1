"""Whether an input's records can be read under `[fields]` and `[format]`."""

import difflib
from collections.abc import Iterator
from typing import Any

from onlinesci.config import Config
from onlinesci.config.schema import FieldsConfig
from onlinesci.formats.paths import is_outside, look_up, names
from onlinesci.kafka.doctor.findings import Finding, listed
from onlinesci.kafka.doctor.sample import Sample

_MOST_REJECTED = 0.1  # of a sample; more is a fault of the set-up, not of a few records
_DEPTH = 4
_SHOWN = 30


def check_fields(config: Config, sample: Sample) -> Iterator[Finding]:
    side, rejected = sample.side, sample.reasons.total()
    count = len(sample.usable) + rejected - sample.reasons["corrected_label"]
    if not sample.finished:
        text = f"reading {sample.topic!r} took too long, so its sample is partial"
        yield Finding("warning", text, "check its brokers, or give a smaller --records")
    if not count:
        only = ", only records that are skipped" if sample.skipped else ""
        text = f"{sample.topic!r} has no committed {side} to check{only}"
        yield Finding("warning", text, f"check topics.{side}, or come back once some are sent")
        return
    if not rejected:
        yield Finding("ok", f"all {count:,} sampled {side} can be read")
    serious = rejected > _MOST_REJECTED * count
    for reason, times in sample.reasons.most_common():
        yield Finding(
            "problem" if serious else "warning",
            f"{times:,} of {count:,} sampled {side} would be dead letters ({reason}), "
            f"such as: {sample.examples[reason]}",
        )
    if config.format.envelope == "none" and rejected and _is_debezium(sample):
        text = f"the {side} are Debezium change events"
        yield Finding("problem", text, 'set format.envelope = "debezium"')
    elif sample.documents:
        yield from _check_names(config, sample)


def paths_found(documents: list[dict[str, Any]]) -> list[str]:
    """The dotted names of the fields that the documents have."""
    return list(dict.fromkeys(path for found in documents for path in _paths(found, _DEPTH)))


def _paths(document: dict[str, Any], depth: int) -> Iterator[str]:
    for name, value in document.items():
        yield str(name)
        if isinstance(value, dict) and depth > 1:
            yield from (f"{name}.{path}" for path in _paths(value, depth - 1))


def _is_debezium(sample: Sample) -> bool:
    return any({"op", "after"} <= document.keys() for document in sample.documents)


def _check_names(config: Config, sample: Sample) -> Iterator[Finding]:
    found = paths_found(sample.documents)
    known = found + [f"@header.{name}" for name in sorted(sample.headers)]
    for key, configured in _expected(config, sample.side).items():
        for path in names(configured):
            whole = path.partition(".*.")[0]  # a batch's array
            if is_outside(path):
                absent = path.startswith("@header.") and path not in known
            else:
                absent = all(look_up(one, whole) is None for one in sample.documents)
            if not absent or path in found:  # a field that is always null has the right name
                continue
            nested = [name for name in known if name.endswith(f".{path}")]
            near = nested or difflib.get_close_matches(path, known, 1, 0.5)
            remedy = f"set fields.{key} to the right one" + f", perhaps {listed(near[:1])}" * bool(
                near
            )
            shared = [name for name in names(configured) if name in known]
            if key == "label_id" and shared and configured == config.fields.id:
                remedy += "; or, if one label is that of several events, "
                remedy += f"set fields.join_on to {listed(shared, 9)}"
            text = f"the {sample.side} have no field {path!r}; they have {listed(known, _SHOWN)}"
            yield Finding("problem", text, remedy)


def _expected(config: Config, side: str) -> dict[str, str | list[str]]:
    """By key of `[fields]`: what is required, and what is optional but has been given a name."""
    fields, by_field = config.fields, config.join.clock == "field"
    if side == "labels":
        wanted = {"label_id": fields.label_key, "label": fields.label}
        return wanted | ({"label_time": fields.label_time or fields.time} if by_field else {})
    required = {"id": True, "stream": False, "time": by_field, **config.reads()}
    required["join_on"] = False
    required.pop("feature", None)
    defaults = FieldsConfig()
    return {
        key: getattr(fields, key)
        for key, needed in required.items()
        if needed or getattr(fields, key) != getattr(defaults, key)
    }
