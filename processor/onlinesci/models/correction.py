"""The learned correction: a stream's recent errors predict the centre and scale of its next one.

With r = y − μ, e = |y − m| and x̄ₕ a moving mean with a half-life of h labels:

    m = μ + w · (last r, r̄₆, r̄₁₀₀, last y − μ, ȳ₁₀₀ − μ)
    σ = v · (ē₃, ē₂₄, ē₂₀₀, (m − ȳ₁₀₀)₊, (ȳ₁₀₀ − m)₊, |m − μ|, the forecast's own scale)

Each event keeps its features as they were at its decision, and the fits learn from those. So under
any label delay the correction learns how stale its own information is.

The weights w and v are refitted every 32 labels, which is dear. A long and steady stream's weights
hardly move, so it waits for 256, unless its errors change in size or bias. Prices are not steady,
and waiting would make their interval scores up to 0.7% worse.
"""

import struct
from typing import Final

import numpy as np

from onlinesci.method.evidence import Floats
from onlinesci.method.saving import Saved, restore_fields, save_fields
from onlinesci.models.small_ridge import SmallRidge

# An event's features are kept in its own σ, so that calm and wild spells count alike in the fits.
_FEATURES: Final = struct.Struct("<2d10f")  # m, σ; then m − μ, the five of m, and four of σ
_ROW: Final = struct.Struct("<f40s")  # y − m, and those ten
_pack_features: Final = _FEATURES.pack
_split_features: Final = struct.Struct("<2d40s").unpack
_pack_row: Final = _ROW.pack
_MOST: Final = 1e30  # within single precision

_HALF_LIFE: Final = 2000  # of a row in the fits, in labels
_REFIT_LABELS: Final = 32
_STEADY_LABELS: Final = 256
_LONG: Final = 10_000  # labels, before which no stream counts as steady
_STEADY: Final = 0.125  # the most that ē₂₄ has strayed from ē₂₀₀ in the fit: root mean square
_CHANGE: Final = 1.5  # a factor between the two that ends the wait
_BIAS: Final = 2.5  # so does r̄₁₀₀, at this many times its root mean square in the fit
_PENALTY: Final = 20.0
_HUBER: Final = 1.5  # in σ: a larger error counts for less in the fit of the centre
_CLIP: Final = 6.0  # in σ: the largest error that the fit of the scale sees
_HUGE: Final = 10.0  # in σ: a row with a larger feature is shrunk to this
_LINES: Final = np.array([
    2, 3, 4, 5, 6, 0,  # the five features of m, and its target
    7, 8, 9, 1, 6, 1, 10, 0,  # the seven of σ, and its target
])  # fmt: skip
"""The lines of the fits' table, each as the place in a row that it starts from."""
_WILD: Final = 30.0  # the moving means take no error beyond this many recent ones, plus |μ|
_LEAST_SCALE: Final = 1e-100
_Rates = tuple[float, ...]
_RATES: Final[_Rates] = tuple(1 - 0.5 ** (1 / labels) for labels in (3, 6, 24, 100, 200))
_EARLY_RATES: Final[list[_Rates]] = [  # by the labels so far: each is a plain mean at first
    tuple(max(rate, 1 / labels) for rate in _RATES) for labels in range(1, int(1 / _RATES[-1]) + 1)
]
_EARLY_LABELS: Final = len(_EARLY_RATES)
_SAVED: Final = (
    "labels", "latest", "last_r", "last_y", "r6", "r100", "y100", "e3", "e24", "e200",
)  # fmt: skip

corrected_by: Final = struct.Struct("<2d").unpack_from
"""The centre and the scale, from an event's features."""


class Correction:
    """`apply` and `learn` run for every event, so they do without loops and spare calls."""

    def __init__(self) -> None:
        self._start()

    def _start(self) -> None:
        self.labels = 0
        self.latest = 0  # the number of the event that "last" refers to
        self.last_r = self.last_y = self.r6 = self.r100 = self.y100 = 0.0
        self.e3 = self.e24 = self.e200 = 0.0
        self._centre = SmallRidge([0.0] * 5, _PENALTY, positive=False)
        self._scale = SmallRidge([0.0, 1.0, 0.0, 0.0, 0.0, 0.0, 0.0], _PENALTY, positive=True)
        self._rows: list[bytes] = []  # since the last fit
        self._saved_rows = -1  # of those; −1 if the fits have changed too

    def apply(self, mu: float, own_scale: float) -> bytes | None:
        """What `corrected_by` reads, and `learn` gets back with the label."""
        if not self.labels:
            return None
        x1, x2, x3 = self.last_r, self.r6, self.r100
        x4, x5 = self.last_y - mu, self.y100 - mu
        w1, w2, w3, w4, w5 = self._centre.weights
        shift = w1 * x1 + w2 * x2 + w3 * x3 + w4 * x4 + w5 * x5
        z1, z2, z3 = self.e3, self.e24, self.e200
        v1, v2, v3, v4, v5, v6, v7 = self._scale.weights
        far = shift - x5
        of_level = v4 * far if far > 0.0 else v5 * -far
        scale = v1 * z1 + v2 * z2 + v3 * z3 + of_level + v6 * abs(shift) + v7 * own_scale
        if scale * 10.0 <= z2 or scale < _LEAST_SCALE:
            scale = max(scale, z2 / 10.0, _LEAST_SCALE)
        per = 1.0 / scale
        row = (
            mu + shift, scale, shift * per, x1 * per, x2 * per, x3 * per, x4 * per, x5 * per,
            z1 * per, z2 * per, z3 * per, own_scale * per,
        )  # fmt: skip
        try:
            return _pack_features(*row)
        except OverflowError:
            return _pack_features(*row[:2], *map(_single, row[2:]))

    def learn(self, mu: float, features: bytes | None, label: float, number: int) -> None:
        """`features` is `None` for an event that was decided without the correction."""
        if features is None:
            centre, e = mu, label - mu
        else:
            centre, scale, rest = _split_features(features)
            e = label - centre
            rows = self._rows
            try:
                rows.append(_pack_row(e / scale, rest))
            except OverflowError:
                rows.append(_pack_row(_single(e / scale), rest))
            if not len(rows) % _REFIT_LABELS and self._is_due():
                self._refit()
        e, e24, labels = abs(e), self.e24, self.labels
        if e > _WILD * e24:
            wild = _WILD * max(self.e3, e24) + abs(mu)
            if e > wild > _LEAST_SCALE and labels >= 3:
                label, e = (centre + wild if label > centre else centre - wild), wild
        r = label - mu
        if number > self.latest:
            self.latest, self.last_r, self.last_y = number, r, label
        self.labels = labels + 1
        h3, h6, h24, h100, h200 = _EARLY_RATES[labels] if labels < _EARLY_LABELS else _RATES
        self.r6 += (r - self.r6) * h6
        self.r100 += (r - self.r100) * h100
        self.y100 += (label - self.y100) * h100
        self.e3 += (e - self.e3) * h3
        self.e24 = e24 + (e - e24) * h24
        self.e200 += (e - self.e200) * h200

    def _is_due(self) -> bool:
        return (
            len(self._rows) >= _STEADY_LABELS
            or self.labels < _LONG
            or not self.e200 / _CHANGE <= self.e24 <= self.e200 * _CHANGE
            or not self._scale.are_alike(1, 2, _STEADY)
            or self._has_new_bias()
        )

    def _has_new_bias(self) -> bool:
        """Whether r̄₁₀₀, counted in ē₂₀₀, is far from what the fits have seen of it."""
        return abs(self.r100) * self._scale.norm(2) > _BIAS * self.e200 * self._centre.norm(2)

    def _refit(self) -> None:
        """Each call of numpy costs more than its sums, so both fits share a table."""
        rows = np.frombuffer(b"".join(self._rows), "<f4").reshape(len(self._rows), -1)
        self._rows, self._saved_rows = [], -1
        table = rows.T.take(_LINES, 0).astype(float)
        shift, ends = table[11], table[9:11]
        table[5] += shift  # y − μ
        ends[0] -= table[4]  # m − ȳ₁₀₀
        ends[1] -= shift  # ȳ₁₀₀ − m
        np.maximum(ends, 0.0, out=ends)
        sizes = np.abs(table)
        e = sizes[13]
        if self.labels < 3 * _REFIT_LABELS and 0 < np.sort(e)[-_REFIT_LABELS // 4] < 1 / _WILD:
            self._start()  # a wild first label, with nothing to be clipped by, has blown σ up
            return
        table[11], table[13] = sizes[11], np.minimum(e, _CLIP)
        robust = np.sqrt(_HUBER / np.maximum(e, _HUBER))
        kept = 0.5 ** (len(rows) / _HALF_LIFE)
        self._centre.update(table[:6] * (robust * _shrunk(sizes[:5])), kept)
        self._scale.update(table[6:] * _shrunk(sizes[6:13]), kept)

    def save(self, full: bool) -> Saved:
        """Between two fits, only the new rows."""
        whole = full or self._saved_rows < 0
        rows = b"".join(self._rows[0 if whole else self._saved_rows :])
        self._saved_rows = len(self._rows)
        fits = [self._centre.save(), self._scale.save()] if whole else None
        return [save_fields(self, _SAVED), fits, rows]

    def load(self, saved: Saved) -> None:
        fields, fits, rows = saved
        if len(rows) % _ROW.size:
            raise ValueError("the correction ends in part of a row")
        restore_fields(self, _SAVED, fields)
        if fits is not None:
            self._centre.load(fits[0])
            self._scale.load(fits[1])
            self._rows = []
        self._rows += [rows[at : at + _ROW.size] for at in range(0, len(rows), _ROW.size)]
        if len(self._rows) >= _STEADY_LABELS:
            raise ValueError("the correction has too many rows")
        self._saved_rows = len(self._rows)


def _shrunk(sizes: Floats) -> Floats:
    """For each row, the factor that brings its largest feature within `_HUGE`."""
    largest: Floats = np.maximum.reduce(sizes, initial=_HUGE)
    return _HUGE / largest


def _single(value: float) -> float:
    return min(max(value, -_MOST), _MOST)
