"""Whether the sampled ids tell events apart and match the labels', and what to set if not."""

import json
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import suppress
from itertools import combinations
from typing import Any

from onlinesci.config import Config
from onlinesci.errors import UnusableError
from onlinesci.formats.paths import look_up, names
from onlinesci.formats.values import join_id, split_id, to_text
from onlinesci.kafka.doctor.fields import paths_found
from onlinesci.kafka.doctor.findings import Finding, listed
from onlinesci.kafka.doctor.sample import Sample
from onlinesci.records import join_key, same_class

_LEAST_LABELS = 20  # before it says anything that they are all alike
_MOST_PARTS = 6


def check_repeats(config: Config, covariates: Sample, labels: Sample) -> Iterator[Finding]:
    times = Counter(seen.id for seen in covariates.usable)
    count = len(covariates.usable)
    if not (repeats := count - len(times)):
        return
    text = f"{repeats:,} of {count:,} sampled covariates repeat an id, and would be ignored"
    fields = config.fields
    own = names(fields.id)
    if 2 * (len({(seen.id, seen.stream) for seen in covariates.usable}) - len(times)) > repeats:
        text += ": the same ids come in several streams"
        composite = [name for name in names(fields.stream) if name not in own] + own
    elif (other := _field_that_differs(config, covariates)) is not None:
        composite = [*own, other]
    else:
        remedy = (
            "if they are different events, give fields.id a list of fields that tells them apart"
        )
        yield Finding("problem" if repeats > len(times) else "warning", text, remedy)
        return
    remedy = f"set fields.id = {_toml(composite)}"
    labelled = Counter(seen.id for seen in labels.usable if times[seen.id] > 1)
    if fields.join_on is None and 2 * labelled.total() < 3 * len(labelled):
        text += ", and one label matches several of them"
        remedy += f" and fields.join_on = {_toml(own)}, so that a label settles them all"
    elif fields.join_on is None and fields.label_id is not None:
        remedy += ", and fields.label_id to match"
    yield Finding("problem", text, remedy)


def check_matches(
    config: Config, covariates: Sample, labels: Sample, matched: int, conclusive: bool
) -> Finding:
    count = len(labels.usable)
    if 2 * matched >= count:
        return Finding("ok", f"{matched:,} of {count:,} sampled labels have a sampled covariate")
    keys = {seen.joins for seen in covariates.usable}
    stray = next(label.id for label in labels.usable if label.id not in keys)
    text = (
        f"{count - matched:,} of {count:,} sampled labels match no covariate: labels have ids "
        f"such as {listed([stray])}, and covariates such as {listed([covariates.usable[-1].joins])}"
    )
    if (better := _field_with(keys, labels.documents, len(labels.documents))) is not None:
        return Finding("problem", text, f"set fields.label_id to {listed([better])}, which matches")
    if shared := _fields_that_labels_name(config, covariates, labels):
        remedy = f"set fields.join_on = {_toml(shared)}, so that a label settles all that share it"
        return Finding("problem", text, remedy)
    key = "id" if config.fields.join_on is None else "join_on"
    remedy = f"make fields.{key} and fields.label_id name the same id"
    if conclusive:
        return Finding("problem", text, remedy)
    late = "; or, if labels come later than the sample reaches back, give a larger --records"
    return Finding("warning", text, remedy + late)


def check_one_sided(config: Config, labels: Sample) -> Iterator[Finding]:
    values = {seen.value for seen in labels.usable}
    if config.missing_label is None and len(values) == 1 and len(labels.usable) >= _LEAST_LABELS:
        [value] = values
        if isinstance(value, str):
            other = {"1": "= 0", "0": "= 1"}.get(same_class(value), "to the label that it means")
            yield Finding(
                "warning",
                f"all {len(labels.usable):,} sampled labels are {listed([value])}: if other "
                "outcomes get no label, their events expire, and the FCP leaves their errors out",
                f"if no label means the other outcome, set join.missing_label {other}",
            )


def _field_that_differs(config: Config, covariates: Sample) -> str | None:
    """One with few values, which tells apart the covariates of each id, as a horizon does."""
    by_id, documents = defaultdict(list), covariates.documents
    for document in documents:
        by_id[tuple(_text(document, path) for path in names(config.fields.id))].append(document)
    groups = [group for key, group in by_id.items() if len(group) > 1 and None not in key]
    values = {}
    for path in paths_found(documents) if len(groups) > 1 else ():
        if all(len({_text(one, path) for one in group} - {None}) == len(group) for group in groups):
            values[path] = len({_text(document, path) for document in documents})
    forecasts = {path for key in config.reads() for path in names(getattr(config.fields, key, []))}
    return min((p for p in values if p not in forecasts), key=values.__getitem__, default=None)


def _fields_that_labels_name(config: Config, covariates: Sample, labels: Sample) -> list[str]:
    """Part of a composite id, or else another field of the covariates."""
    wanted, own = {label.id for label in labels.usable}, names(config.fields.id)
    if 1 < len(own) <= _MOST_PARTS:
        ids = [split_id(seen.id) for seen in covariates.usable]
        for size in range(1, len(own)):
            for chosen in combinations(range(len(own)), size):
                found = {join_id([parts[at] for at in chosen]) for parts in ids}
                if 2 * len(found & wanted) > len(wanted):
                    return [own[at] for at in chosen]
    path = _field_with(wanted, covariates.documents, min(len(wanted), _LEAST_LABELS))
    return [path] if path else []


def _field_with(keys: set[str], documents: list[dict[str, Any]], among: int) -> str | None:
    for path in paths_found(documents):
        if 2 * len(keys & {_text(document, path) for document in documents}) > among:
            return path
    return None


def _text(document: dict[str, Any], path: str) -> str | None:
    with suppress(UnusableError):
        return join_key(to_text(look_up(document, path), path, "bad_id"))
    return None


def _toml(paths: list[str]) -> str:
    return json.dumps(paths[0] if len(paths) == 1 else paths)
