"""The recomputed sets against the output topic's, matched on disk so that memory stays flat."""

import sqlite3
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

_SCHEMA = """
    create table made (value blob, event_id text, origin text, at_ms integer, found integer);
    create table stray (value blob, event_id text, place text);
"""
_TICK = """
    update made set found = 1
    where rowid = (select rowid from made where value = ? and found = 0 limit 1)
"""


@dataclass(frozen=True)
class Difference:
    """A set that one side lacks, or that the two have with different contents."""

    event_id: str | None
    recomputed: bytes | None
    origin: str | None  # of its covariate
    published: bytes | None
    place: str | None  # in the output topic


class Ledger:
    def __init__(self) -> None:
        self._db = sqlite3.connect("")  # a temporary file, removed on closing
        self._db.executescript(_SCHEMA)
        self._indexed = False

    def add_recomputed(self, rows: Iterable[tuple[bytes, str, str, int]]) -> None:
        """Each is a message, its event id, where its covariate is, and when it was committed."""
        self._db.executemany("insert into made values (?, ?, ?, ?, 0)", rows)

    def tick_off(self, value: bytes) -> bool:
        """Whether a recomputed set, not yet matched, equals this published one."""
        if not self._indexed:
            self._db.execute("create index by_value on made (value, found)")
            self._indexed = True
        return self._db.execute(_TICK, (value,)).rowcount == 1

    def was_made(self, value: bytes) -> bool:
        return self._one("select 1 from made where value = ?", value) is not None

    def add_stray(self, value: bytes, event_id: str | None, place: str) -> None:
        self._db.execute("insert into stray values (?, ?, ?)", (value, event_id, place))

    def forget_missing(self, up_to_ms: int) -> int:
        """Leave out, and count, the unmatched sets that retention may have removed."""
        query = "delete from made where found = 0 and at_ms <= ? and event_id not in ({})"
        strays = "select event_id from stray where event_id is not null"
        return self._db.execute(query.format(strays), (up_to_ms,)).rowcount

    def forget_between(self, after_ms: int, until_ms: int) -> int:
        """Leave out, and count, the unmatched sets of a stretch that cannot be repeated."""
        query = "delete from made where found = 0 and at_ms >= ? and at_ms < ?"
        return self._db.execute(query, (after_ms, until_ms)).rowcount

    def counts(self) -> tuple[int, int, int]:
        """Sets matched, recomputed but not published, and published but not recomputed."""
        matched, made = self._one("select total(found), count(*) from made")
        return int(matched), made - int(matched), self._one("select count(*) from stray")[0]

    def first_difference(self) -> Difference | None:
        """The first in the order of the run, or else the first that the run never made."""
        missing = self._one(
            "select event_id, value, origin from made where found = 0 order by rowid limit 1"
        )
        if missing is not None:
            twin = self._one("select value, place from stray where event_id = ?", missing[0])
            return Difference(*missing, *(twin or (None, None)))
        stray = self._one("select event_id, null, null, value, place from stray order by rowid")
        return None if stray is None else Difference(*stray)

    def close(self) -> None:
        self._db.close()

    def _one(self, query: str, *values: Any) -> Any:
        return self._db.execute(query, values).fetchone()
