"""The engine over a table, with no broker."""

import contextlib
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from onlinesci.config import Config
from onlinesci.engine.core import Engine
from onlinesci.formats.rows import make_setup, table_lanes
from onlinesci.offline.results import Results


def backtest(
    config: Config,
    table: Path,
    out: Path,
    label_delay: int = 0,
    progress: Callable[[float], None] | None = None,
) -> dict[str, Any]:
    """Fill `out`, and return the summary."""
    setup = make_setup(config, outcomes=True, compare=True)
    engine = Engine(setup)
    now_ms = time.time_ns() // 1_000_000
    with contextlib.closing(Results(out, setup, "line {}".format)) as results:
        for lane in table_lanes(table, config, label_delay, progress):
            engine.feed(lane, now_ms)
            results.collect(engine)
        results.end_partition(engine)
        return results.finish()
