"""The streams' histories, in a Faust table, kept up with the outcomes."""

import asyncio
import json
import time
from collections import defaultdict
from typing import Any

from onlinesci.alerts.alert import Alert, Result
from onlinesci.alerts.record import History, Outcomes, entry_of, settle, tally, trimmed, waiting
from onlinesci.errors import OnlineSCIError
from onlinesci.monitoring import logs


class Ledger:
    """Only the agent that owns a zone may write to the table. A result that is found meanwhile is
    noted in memory, and goes to that agent as a message.
    """

    def __init__(self, table: Any, outcomes: Outcomes) -> None:
        self._table, self._outcomes = table, outcomes
        self._news: dict[str, dict[str, Result]] = defaultdict(dict)
        self._reading = asyncio.Lock()
        self._read_s = 0.0  # when the last reading began
        self._read_from_ms = 0
        self._reached_ms = 0

    async def record(self, alert: Alert, screened_s: float) -> dict[str, int] | None:
        """With every outcome that had been written when the alert was screened, or else `None`."""
        self._reached_ms = alert["written_ms"]
        history, own = self._table[_name(alert)], entry_of(alert)["key"]
        async with self._reading:
            wanted = waiting(history)
            is_fresh = screened_s < self._read_s
            if wanted and is_fresh and min(wanted.values()) >= self._read_from_ms:
                self._settle(_name(alert), history, self._outcomes.known(wanted))
            elif wanted and not await self._read():
                return None
        return tally([entry for entry in history if entry["key"] != own])

    def add(self, alert: Alert) -> None:
        name, new = _name(alert), entry_of(alert)
        if all(entry["key"] != new["key"] for entry in self._table[name]):
            self._table[name] = trimmed([*self._table[name], new])
            self._news.pop(name, None)

    async def news(self) -> list[dict[str, Any]]:
        """Messages for `store`, with the results that the table's topic lacks."""
        async with self._reading:
            await self._read()
        news, self._news = self._news, defaultdict(dict)
        return [
            dict(zip(("zone", "selection"), json.loads(name), strict=True), results=results)
            for name, results in news.items()
        ]

    def store(self, note: dict[str, Any]) -> None:
        history = self._table[_name(note)]
        settle(history, note["results"])
        self._table[_name(note)] = trimmed(history)

    async def _read(self) -> bool:
        began_s = time.time()
        wanted: dict[str, int] = {}
        for history in self._table.data.values():
            wanted |= waiting(history)
        if not wanted:
            return True
        try:
            found, is_all = await asyncio.to_thread(self._outcomes.find, wanted, self._reached_ms)
        except OnlineSCIError as error:
            logs.throttled("record", f"alerts go without their record: {error}")
            return False
        for name, history in self._table.data.items():
            self._settle(name, history, found)
        self._read_s, self._read_from_ms = began_s * is_all, min(wanted.values())
        return True

    def _settle(self, name: str, history: History, results: dict[str, Result]) -> None:
        if news := settle(history, results):
            self._news[name] |= news


def _name(alert: Alert) -> str:
    return json.dumps([alert["zone"], alert.get("selection")])
