import itertools
import threading
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Annotated

import typer

from onlinesci.cli.common import connect, read_config, stop_on_signals
from onlinesci.demo.market import HOURS, SEED, START, ZONES, day_ahead, market, write_table
from onlinesci.errors import InputError
from onlinesci.formats.decode import Decoder
from onlinesci.kafka.publish import ensure_sources, last_records, publish

_RATE = 10.0


def simulate(
    config_file: Annotated[
        Path | None, typer.Argument(metavar="[CONFIG]", help="Feed this configuration's topics.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write a CSV file instead, with no broker.")
    ] = None,
    rate: Annotated[
        float | None, typer.Option(min=0.1, max=300, help="Simulated hours a second. Default: 10.")
    ] = None,
    hours: Annotated[
        int | None,
        typer.Option(min=1, help="Stop after this many. Default: never, or two years in a file."),
    ] = None,
    seed: Annotated[
        int | None, typer.Option(min=0, help="The same seed gives the same market.")
    ] = None,
) -> None:
    """Simulate an electricity market: to a file, or to the input topics from their last hour."""
    if out is not None and config_file is None:
        if rate is not None:
            raise InputError("--rate paces the topics of a CONFIG: a file is written at once")
        _write(out, hours or HOURS, SEED if seed is None else seed)
    elif config_file is not None and out is None:
        _feed(config_file, rate or _RATE, hours, seed)
    else:
        raise InputError("give either --out FILE, to write a file, or CONFIG, to feed its topics")


def _write(out: Path, hours: int, seed: int) -> None:
    if out.suffix.lower() != ".csv":
        raise InputError(f"--out is {out}: the market is written as CSV, so end its name in .csv")
    try:
        if out.exists() and out.stat().st_size and not _is_simulated(out):
            raise InputError(
                f"{out} holds something other than a simulated market: name a new file"
            )
        with out.open("w", encoding="utf-8", newline="") as file:
            write_table(file, market(START, range(hours), seed))
    except OSError as error:
        raise InputError(f"{out} cannot be written: {error.strerror}") from error
    print(f"Wrote {hours:,} simulated hours of the zones {', '.join(ZONES)} to {out}.")


def _is_simulated(path: Path) -> bool:
    (first, *_), *_ = market(START, [0], SEED)
    start = f"{','.join(first._fields)}\n{first.event_id},{first.stream},{first.time},".encode()
    with path.open("rb") as file:
        return file.read(len(start)) == start


def _feed(config_file: Path, rate: float, hours: int | None, seed: int | None) -> None:
    config = read_config(config_file)
    needed = {name for name, required in config.reads().items() if required}
    if config.task.kind != "regression" or needed - {"prediction"}:
        raise InputError(
            "the simulated market has a forecast and a price, and no features: it needs "
            'task.kind = "regression", and a model and a rule that read no feature'
        )
    cluster = connect(config)
    stop = threading.Event()
    stop_on_signals(stop)
    last = list(last_records(cluster, [ensure_sources(config, cluster)[0]]))
    decoder = Decoder(config, labels=False)
    clocks_ms = decoder.field_clocks(decoder.decode([record.value() for record in last], last))
    last_hour = max([datetime.now(UTC).timestamp() * 1000, *clocks_ms]) // 3_600_000
    start = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(hours=last_hour + 1)
    print(f"Simulating the zones {', '.join(ZONES)} from {start:%Y-%m-%d %H:%M} UTC.", flush=True)
    numbers = itertools.takewhile(lambda n: n != hours and not stop.is_set(), itertools.count())
    lanes = day_ahead(market(start, numbers, int(last_hour) if seed is None else seed))
    publish(config, cluster, lanes, 0, late_labels=True, rate=rate * len(ZONES))
