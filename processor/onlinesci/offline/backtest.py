"""The engine over a table, with no broker."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from onlinesci.config import Config
from onlinesci.engine.core import Engine
from onlinesci.engine.effects import Effects
from onlinesci.errors import InputError
from onlinesci.formats.rows import lanes_side_by_side, make_setup
from onlinesci.formats.schedule import Schedule
from onlinesci.offline.comparison import Comparison
from onlinesci.offline.results import Results


def backtest(
    configs: dict[str, Config],
    table: Path,
    out: Path,
    label_delay: int | Schedule = 0,
    progress: Callable[[float], None] | None = None,
    warn: Callable[[str], None] | None = None,
    keep: Callable[[Effects], None] | None = None,
) -> dict[str, dict[str, Any]]:
    """Fill `out` from one pass over the table, and return the summaries by name.

    `keep` is given the effects as they arise.
    """
    setups = {name: make_setup(c, outcomes=True, compare=True) for name, c in configs.items()}
    now_ms = time.time_ns() // 1_000_000
    with Comparison(out, setups, "line {}".format, table) as comparison:
        runs = [
            (results.watch(Engine(setups[name])), results)
            for name, results in comparison.results.items()
        ]
        causes: list[dict[str, str]] = []
        each = list(configs.values())
        for lanes in lanes_side_by_side(table, each, label_delay, progress, warn, causes):
            for (engine, results), lane in zip(runs, lanes, strict=True):
                engine.feed(lane, now_ms)
                effects = results.collect(engine)
                if keep:
                    keep(effects)
        for name, (engine, results), found in zip(setups, runs, causes, strict=True):
            if problem := _all_rejected(engine, results):
                under = f", under {name}" if len(runs) > 1 else ""
                raise InputError(f"{table}{under}: {problem}")
            results.causes = found
            results.end_partition(engine)
        return comparison.finish()


def _all_rejected(engine: Engine, results: Results) -> str | None:
    """Why no event or no label could be used, if that is so."""
    counts = engine.counts.rejected
    statuses = engine.status()
    if not statuses and counts:
        what, reason = "row", max(counts, key=counts.__getitem__)
    elif "bad_label" in counts and not any(status.labelled for status in statuses):
        what, reason = "label", "bad_label"
    else:
        return None
    first = results.digest.examples[reason][0]
    problem = (
        f"no {what} can be used ({counts[reason]:,} rejected as {reason}); "
        f"{first['where']}: {first['detail']}"
    )
    if reason == "bad_features" and engine.setup.config.fields.features == "features":
        problem += ". List the model's columns in fields.features"
    return problem
