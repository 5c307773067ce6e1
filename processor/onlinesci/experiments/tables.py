"""Real data, from a file."""

from pathlib import Path

from msgspec.structs import replace

from onlinesci.config import make_config
from onlinesci.errors import InputError
from onlinesci.experiments.runs import Sections
from onlinesci.experiments.streams import Events
from onlinesci.formats.tables import read_table
from onlinesci.records import DEFAULT_STREAM, Covariate, Label, Rejected


def read_events(path: Path, sections: Sections) -> Events:
    """All the rows as one stream, named by their place. A row that cannot be used is an error."""
    events = Events([], [])
    for rows in read_table(path, make_config(sections)):
        for covariate, label, line in zip(rows.covariates, rows.labels, rows.lines, strict=True):
            if not (isinstance(covariate, Covariate) and isinstance(label, Label)):
                details = [part.detail for part in (covariate, label) if isinstance(part, Rejected)]
                raise InputError(f"{path}: line {line}: {details[0] if details else 'no label'}")
            name = str(len(events))
            events.covariates.append(replace(covariate, id=name, stream=DEFAULT_STREAM))
            events.labels.append(replace(label, id=name))
    return events
