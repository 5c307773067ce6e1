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
        in_rows = table is not None and join.clock == "record"
        self.digests = {name: Digest(setup, in_rows, name) for name in setup.methods}
        self.causes: dict[str, str] = {}  # for doubt, that only the reader of a table can see
        self._locate = locate
        self._encoder = msgspec.json.Encoder()
        self._folder = Folder(folder)
        self._sets, self._rejected = map(self._folder.open, LISTS)
        self._views: list[PartitionView] = []

    @property
    def digest(self) -> Digest:
        """The first selection's. All have the same setup and examples of rejected records."""
        return next(iter(self.digests.values()))

    def watch(self, engine: Engine) -> Engine:
        """Call before the engine takes its first record."""
        for digest in self.digests.values():
            digest.watch(engine)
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
        for digest in self.digests.values():
            digest.add(effects, rejected)
        return effects

    def end_partition(self, engine: Engine) -> None:
        self._views.append(view_of(engine))
        for digest in self.digests.values():
            digest.end_partition(engine)

    def finish(self) -> dict[str, Any]:
        summary = assess(summarise(self._views, self.causes), self.digests)
        self._folder.finish(summary, page.report(self.digests, summary, self.source))
        return summary

    def close(self) -> None:
        self._folder.close()
