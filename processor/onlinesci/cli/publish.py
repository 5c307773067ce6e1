import sys
from functools import partial
from typing import Annotated

import typer

from onlinesci.cli.common import (
    ConfigFile,
    LabelBatch,
    LabelDelay,
    TableFile,
    connect,
    progress_bar,
    read_config,
    warn,
)
from onlinesci.errors import InputError
from onlinesci.formats.rows import table_lanes
from onlinesci.formats.schedule import Schedule
from onlinesci.formats.tables import read_table
from onlinesci.kafka import publish as publishing
from onlinesci.monitoring.logs import printable


def publish(
    config_file: ConfigFile,
    table: TableFile,
    label_delay: LabelDelay = "0",
    label_batch: LabelBatch = None,
    rate: Annotated[
        float | None, typer.Option(metavar="ROWS", help="Rows a second. Default: at full speed.")
    ] = None,
) -> None:
    """Send a table to the input topics, as covariates and labels.

    Records are keyed by stream, and a missing topic is created. The whole file
    is read before anything is sent. A table with no id column is refused if the
    topic already holds records.
    """
    if rate is not None and not 0 < rate < float("inf"):
        raise InputError(f"--rate is {rate:g}: give a positive number of rows a second")
    if table.exists() and not (table.is_file() or table.is_dir()):
        raise InputError(f"{table} is a pipe, and publish reads its table twice: save it to a file")
    schedule = Schedule.parse(label_delay, label_batch)
    config = read_config(config_file)
    lanes = partial(table_lanes, table, config, schedule)
    found = publishing.survey(lanes(warn=warn))
    if not found.covariates:
        raise InputError(f"{table} has no usable row: {'; '.join(found.examples)}")
    cluster = connect(config)
    columns = next(read_table(table, config)).columns
    if not columns.id and publishing.holds_records(config, cluster):
        raise InputError(
            f"{table} has no id column, and {config.topics.covariates!r} already holds records: "
            "its row numbers would repeat their ids. Name a column, such as the time, in fields.id"
        )
    with progress_bar("Publishing", found.covariates) as progress:
        # A label's own time is sent as it is if it is part of the id.
        late = schedule.is_late or not {*columns.label_time} <= {*columns.id, *columns.join_on}
        publishing.publish(config, cluster, lanes(), found.covariates, late, rate, progress)
    print(f"Published {found.covariates:,} covariates and {found.labels:,} labels.")
    if found.rejected:
        print(f"Left out {found.rejected:,} that cannot be used, first:", file=sys.stderr)
        for example in found.examples:
            print(f"  {printable(example)}", file=sys.stderr)
