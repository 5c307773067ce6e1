"""A file to batches of covariates and labels."""

import csv
import gzip
import io
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from onlinesci.config import Config
from onlinesci.errors import InputError, UnusableError
from onlinesci.formats import values
from onlinesci.records import Covariate, Label, Rejected


class Rows(NamedTuple):
    """Consecutive rows of a table, as three parallel sequences."""

    covariates: list[Covariate | Rejected]
    labels: list[Label | Rejected | None]
    lines: Sequence[int]


def read_table(
    path: Path, config: Config, progress: Callable[[float], None] | None = None
) -> Iterator[Rows]:
    """Stream a table in row order. `progress` gets the share of the file that has been read."""
    with path.open("rb") as raw:
        stream = gzip.GzipFile(fileobj=raw) if raw.peek(2)[:2] == b"\x1f\x8b" else raw
        reader = csv.DictReader(io.TextIOWrapper(stream, "utf-8-sig", newline=""))
        if config.fields.label not in (reader.fieldnames or ()):
            raise InputError(f"{path}: no column {config.fields.label!r} in {reader.fieldnames}")
        rows, lines = Rows([], [], []), []
        for number, row in enumerate(reader):
            label: Label | Rejected | None = None
            try:
                covariate = _covariate(row, number, config)
            except UnusableError as error:
                rows.covariates.append(Rejected(error.reason, str(error)))
            else:
                rows.covariates.append(covariate)
                try:
                    if cell := row[config.fields.label]:
                        label = Label(covariate.id, values.to_label(cell, "label", config.task))
                except UnusableError as error:
                    label = Rejected(error.reason, str(error))
            rows.labels.append(label)
            lines.append(reader.line_num)
            if len(lines) == 4096:
                yield rows._replace(lines=lines)
                rows, lines = Rows([], [], []), []
        if lines:
            yield rows._replace(lines=lines)
        if progress:
            progress(1.0)


def _covariate(row: dict[str, str], number: int, config: Config) -> Covariate:
    fields, reads = config.fields, config.reads()
    names = [fields.id] if isinstance(fields.id, str) else fields.id
    event = Covariate(values.join_id([row.get(name, str(number)) for name in names]))
    event.stream, event.time = row.get(fields.stream) or event.stream, row.get(fields.time)
    if "prediction" in reads:
        event.prediction = values.to_number(
            row.get(fields.prediction), "prediction", "bad_prediction"
        )
    if "scale" in reads and row.get(fields.scale):
        event.scale = values.to_scale(row[fields.scale], fields.scale)
    if reads.get("probability"):
        event.probability = values.to_probability(row.get(fields.probability), fields.probability)
    if "probabilities" in reads:
        cells = {name: row.get(name) for name in fields.probabilities}
        event.probabilities = values.to_probabilities(cells, "probabilities")
    if "features" in reads:
        event.features = [values.to_number(row.get(n), n, "bad_features") for n in fields.features]
    return event
