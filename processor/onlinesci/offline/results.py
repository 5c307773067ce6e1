"""The folder that one configuration's run fills: `sets.jsonl`, `summary.json`, `report.html`."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import msgspec

from onlinesci.engine.core import Engine
from onlinesci.engine.effects import Effects
from onlinesci.engine.setup import Setup
from onlinesci.monitoring.board import PartitionView, view_of
from onlinesci.offline.summary import summarise


class Results:
    """Files appear under their names only once the run is whole, so a failure keeps the last run's.

    `locate` says where a record came from, given its source: a line, or a topic and an offset.
    """

    def __init__(self, folder: Path, setup: Setup, locate: Callable[[Any], str]) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self.folder = folder
        self._setup = setup
        self._locate = locate
        self._encoder = msgspec.json.Encoder()
        self._files = {
            name: (folder / f".{name}.part").open("wb") for name in ("sets.jsonl", "rejected.jsonl")
        }
        self._views: list[PartitionView] = []

    def collect(self, engine: Engine) -> Effects:
        """Take what the engine has made since the last call."""
        effects = engine.take_effects()
        rejected = [
            {"where": self._locate(source), "reason": refusal.reason, "detail": refusal.detail}
            for refusal, source in effects.rejected
        ]
        self._files["sets.jsonl"].write(self._encoder.encode_lines(effects.sets))
        self._files["rejected.jsonl"].write(self._encoder.encode_lines(rejected))
        return effects

    def end_partition(self, engine: Engine) -> None:
        self._views.append(view_of(engine, 0, None, []))

    def finish(self) -> dict[str, Any]:
        summary = summarise(self._views)
        for name, file in self._files.items():
            file.close()
            Path(file.name).replace(self.folder / name)
        text = msgspec.json.format(self._encoder.encode(summary), indent=2)
        (self.folder / "summary.json").write_bytes(text + b"\n")
        return summary

    def close(self) -> None:
        for file in self._files.values():
            file.close()
            Path(file.name).unlink(missing_ok=True)
