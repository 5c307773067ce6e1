"""One run under one or several configurations, and the folder that holds them side by side."""

from collections.abc import Callable
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any, Self

import msgspec

from onlinesci.engine.setup import Setup
from onlinesci.offline.results import Results


class Comparison:
    """One setup fills `out` itself. Several fill a folder each, named by their keys."""

    def __init__(self, out: Path, setups: dict[str, Setup], locate: Callable[[Any], str]) -> None:
        self._out = out
        self.results: dict[str, Results] = {}
        with ExitStack() as opened:
            for name, setup in setups.items():
                results = Results(out / name if len(setups) > 1 else out, setup, locate)
                self.results[name] = opened.enter_context(closing(results))
            self._opened = opened.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._opened.close()

    def finish(self) -> dict[str, dict[str, Any]]:
        """Write every file, and return the summaries by name."""
        summaries = {name: results.finish() for name, results in self.results.items()}
        if len(summaries) > 1:
            text = msgspec.json.format(msgspec.json.encode({"variants": summaries}), indent=2)
            (self._out / "summary.json").write_bytes(text + b"\n")
        return summaries


def side_by_side(summaries: dict[str, dict[str, Any]]) -> list[list[str]]:
    """A header, then a row for each summary."""
    keys = ["events", "selected", "settled", "errors", "fcp"]
    return [["", *keys]] + [[n, *(str(s[key]) for key in keys)] for n, s in summaries.items()]
