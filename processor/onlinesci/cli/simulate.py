import itertools
import threading
from datetime import UTC, datetime, timedelta
from typing import Annotated

import typer

from onlinesci.cli.common import ConfigFile, connect, read_config, stop_on_signals
from onlinesci.demo.market import ZONES, market
from onlinesci.errors import InputError
from onlinesci.formats.decode import Decoder
from onlinesci.kafka.publish import ensure_sources, last_records, publish


def simulate(
    config_file: ConfigFile,
    rate: Annotated[float, typer.Option(min=0.1, max=300, help="Simulated hours a second.")] = 10.0,
    hours: Annotated[
        int | None, typer.Option(min=1, help="Stop after this many. Default: never.")
    ] = None,
) -> None:
    """Feed the input topics with a simulated electricity market, going on from its last hour."""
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
    lanes = market(start, numbers, seed=int(last_hour))
    publish(config, cluster, lanes, 0, late_labels=True, rate=rate * len(ZONES))
