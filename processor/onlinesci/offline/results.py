"""The folder that one configuration's run fills: `sets.jsonl`, `summary.json`, `report.html`."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import msgspec

from onlinesci.engine.core import Engine
from onlinesci.engine.effects import Effects
from onlinesci.engine.setup import Setup
from onlinesci.monitoring.board import PartitionView, view_of
from onlinesci.offline.folder import Folder
from onlinesci.offline.summary import assess, summarise
from onlinesci.report import page
from onlinesci.report.digest import Digest

LISTS = ("sets.jsonl", "rejected.jsonl")


class Results:
    """Takes a run partition by partition. The setup needs `outcomes` and `compare`.

    `locate` says where a record came from, given its source: a line, or a topic and an offset.
    `table` is the file that is read, if the records do not come from topics.
    """

    def __init__(
        self, folder: Path, setup: Setup, locate: Callable[[Any], str], table: Path | None = None
    ) -> None:
        topics, join = setup.config.topics, setup.config.join
        self.source = table.name if table else f"topics {topics.covariates} and {topics.labels}"
        self.digest = Digest(setup, in_rows=table is not None and join.clock == "record")
        self._locate = locate
        self._encoder = msgspec.json.Encoder()
        self._folder = Folder(folder)
        self._sets, self._rejected = map(self._folder.open, LISTS)
        self._views: list[PartitionView] = []

    def watch(self, engine: Engine) -> Engine:
        """Call before the engine takes its first record."""
        self.digest.watch(engine)
        return engine

    def collect(self, engine: Engine) -> Effects:
        """Take what the engine has made since the last call."""
        effects = engine.take_effects()
        rejected = [
            {"where": self._locate(source), "reason": refusal.reason, "detail": refusal.detail}
            for refusal, source in effects.rejected
        ]
        self._sets.write(self._encoder.encode_lines(effects.sets))
        self._rejected.write(self._encoder.encode_lines(rejected))
        self.digest.add(engine, effects, rejected)
        return effects

    def end_partition(self, engine: Engine) -> None:
        self._views.append(view := view_of(engine, 0, None, []))
        self.digest.end_partition(engine, view.statuses)

    def finish(self) -> dict[str, Any]:
        summary = assess(summarise(self._views), self.digest)
        self._folder.finish(summary, page.report(self.digest, summary, self.source))
        return summary

    def close(self) -> None:
        self._folder.close()
