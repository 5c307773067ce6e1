"""What every model that learns shares: its schedule, and how it is saved.

Labels are gathered, and learned in batches at fixed counts, so a model's state follows from its
labels alone. A saved change is therefore just the labels taken since the last save, and loading
it takes them again.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, Final, Generic, TypeVar

import msgspec
import numpy as np
from msgspec import Raw, Struct

from onlinesci.errors import CheckpointError
from onlinesci.models.base import Forecast, Row
from onlinesci.models.features import Features, Layout
from onlinesci.records import LabelValue

FIRST_UPDATE: Final = 10  # labels
LOOKAHEAD: Final = 8192  # events
JOURNAL_BYTES: Final = 256 * 1024  # past this and the whole state's size, that is saved instead
_ENTRY_BYTES: Final = 160  # what Python spends on a journal's entry, beside its row

S = TypeVar("S", bound=Struct)


class _Whole(Struct, tag=0, array_like=True):
    layout: Layout | None
    version: int
    taken: int
    due: int
    rows: list[Row]
    labels: list[LabelValue]
    state: Raw


class _Change(Struct, tag=1, array_like=True):
    layout: Layout | None
    journal: list[tuple[Row, LabelValue, int]]


def _from_array(array: Any) -> tuple[tuple[int, ...], bytes]:
    return array.shape, array.astype("<f8").tobytes()


def _to_array(_: type, saved: Any) -> Any:
    shape, data = saved
    return np.frombuffer(data, "<f8").reshape(shape).copy()


_encode = msgspec.msgpack.Encoder(enc_hook=_from_array).encode
_decode = msgspec.msgpack.Decoder(_Whole | _Change).decode


class Learner(ABC, Generic[S]):
    """A subclass keeps all that it has learned in `_state`, and changes it only on a label."""

    shared = False

    def __init__(self, state: S, features: Features, every: int, first: int = FIRST_UPDATE) -> None:
        self.version = 0
        self._state = state
        self._features = features
        self._every = every
        self._taken = 0
        self._due = first
        self._rows: list[Row] = []
        self._labels: list[LabelValue] = []
        self._journal: list[tuple[Row, LabelValue, int]] | None = None  # None: save it whole
        self._journal_bytes = 0
        self._whole_bytes = 0
        self._saved_layout = features.layout

    @abstractmethod
    def predict(self, rows: Sequence[Row]) -> Sequence[Forecast | None]: ...

    @abstractmethod
    def _update(self, rows: list[Row], labels: list[Any]) -> bool:
        """Learn a batch, and say whether there is a new version to predict with."""

    def _saving(self) -> None:
        """Bring `_state` up to date: it is about to be saved whole."""

    def _restored(self) -> None:
        """Rebuild what is derived from `_state`, which has just been replaced."""

    def encode(self, features: Any) -> Row:
        return self._features.encode(features)

    def lookahead(self) -> int:
        # The first valid event may set the layout, so none is looked at early before then.
        if not self.version:
            return 1
        return min(max(self._due - self._taken, self._gap() // 4, 1), LOOKAHEAD)

    def learn(self, row: Row, label: LabelValue, number: int) -> None:
        if self._journal is not None:
            self._journal.append((row, label, number))
            self._journal_bytes += len(row) + _ENTRY_BYTES
            if self._journal_bytes > JOURNAL_BYTES + self._whole_bytes:
                self._journal = None
        self._take(row, label, number)

    def flush(self) -> None:
        """Fit now on the labels taken so far, ahead of the schedule."""
        if self._rows:
            self._journal = None
            self._advance()

    def save(self, full: bool) -> bytes:
        layout = self._features.layout
        saved: _Whole | _Change
        if full or self._journal is None:
            self._saving()
            state = Raw(_encode(self._state))
            saved = _Whole(
                layout, self.version, self._taken, self._due, self._rows, self._labels, state
            )
        else:
            saved = _Change(None if layout is self._saved_layout else layout, self._journal)
        data = _encode(saved)
        self._mark_saved(saved, len(data))
        return data

    def load(self, data: bytes) -> None:
        try:
            saved = _decode(data)
            self._features.layout = saved.layout or self._features.layout
            if isinstance(saved, _Change):
                for entry in saved.journal:
                    self._take(*entry)
            else:
                kind = type(self._state)
                self._state = msgspec.msgpack.decode(saved.state, type=kind, dec_hook=_to_array)
                self.version, self._taken, self._due = saved.version, saved.taken, saved.due
                self._rows, self._labels = saved.rows, saved.labels
                self._restored()
        except (msgspec.MsgspecError, ValueError, TypeError) as error:
            raise CheckpointError(f"a model's saved state cannot be read: {error}") from error
        self._mark_saved(saved, len(data))

    def _mark_saved(self, saved: _Whole | _Change, size: int) -> None:
        if isinstance(saved, _Whole):
            self._whole_bytes = size
        self._journal, self._journal_bytes = [], 0
        self._saved_layout = self._features.layout

    def _take(self, row: Row, label: LabelValue, number: int) -> None:
        if self._features.fits(row):
            self._rows.append(row)
            self._labels.append(label)
            self._taken += 1
            if self._taken >= self._due:
                self._advance()

    def _advance(self) -> None:
        rows, labels = self._rows, self._labels
        self._rows, self._labels = [], []
        self._due = self._taken + self._gap()
        self.version += self._update(rows, labels)

    def _gap(self) -> int:
        """Labels until the next update: half as many again as so far, up to `update_every`."""
        return min(self._every, self._taken // 2 + 1)
