"""One run under one or several configurations, and the folder that holds them side by side."""

from collections.abc import Callable
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any, Self

from onlinesci.engine.setup import Setup
from onlinesci.offline.folder import Folder
from onlinesci.offline.results import LISTS, Results
from onlinesci.report import page


class Comparison:
    """One setup fills `out` itself. Several fill a folder each, named by their keys."""

    def __init__(
        self,
        out: Path,
        setups: dict[str, Setup],
        locate: Callable[[Any], str],
        table: Path | None = None,
    ) -> None:
        self.results: dict[str, Results] = {}
        with ExitStack() as opened:
            self._folder = opened.enter_context(closing(Folder(out))) if len(setups) > 1 else None
            for name, setup in setups.items():
                results = Results(out / name if self._folder else out, setup, locate, table)
                self.results[name] = opened.enter_context(closing(results))
            self._opened = opened.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._opened.close()

    def finish(self) -> dict[str, dict[str, Any]]:
        """Write every file, and return the summaries by name."""
        summaries = {name: results.finish() for name, results in self.results.items()}
        if self._folder:
            digests = {name: results.digests for name, results in self.results.items()}
            source = next(iter(self.results.values())).source
            totals = {
                name: {key: value for key, value in summary.items() if key != "streams"}
                for name, summary in summaries.items()
            }
            self._folder.finish({"variants": totals}, page.comparison(digests, summaries, source))
            for name in LISTS:  # an earlier run's would pass for this one's
                (self._folder.path / name).unlink(missing_ok=True)
        return summaries
