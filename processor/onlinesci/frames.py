"""`onlinesci.backtest`. What it needs is imported when it is called."""

import os
from collections.abc import Mapping
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Any

from onlinesci.config import load_config, make_config
from onlinesci.errors import require
from onlinesci.formats.arguments import plain
from onlinesci.formats.schedule import Schedule

if TYPE_CHECKING:
    from onlinesci.offline.frames import Backtest


def backtest(
    frame: Any,
    config: str | os.PathLike[str] | Mapping[str, Any],
    *,
    label_delay: int | str | timedelta = 0,
    label_batch: int | str | timedelta | None = None,
) -> "Backtest":
    """Run the engine over a pandas or Polars frame, as `onlinesci backtest` does over a file.

    The result has `sets`, a frame of the same kind, and `summary`; a notebook shows its report.
    `label_delay` and `label_batch` are a count of rows, or a duration such as `"1d"`.
    """
    require("a data frame's backtest", "pyarrow")
    from onlinesci.offline.frames import backtest_frame

    read = make_config(plain(config)) if isinstance(config, Mapping) else load_config(Path(config))
    batch = None if label_batch is None else _spelled(label_batch)
    return backtest_frame(frame, read, Schedule.parse(_spelled(label_delay), batch))


def _spelled(span: int | str | timedelta) -> int | str:
    return (f"{span.total_seconds():f}s" if span else 0) if isinstance(span, timedelta) else span
