"""The learned correction: a stream's recent errors predict the centre and scale of its next one.

With r = y − μ, e = |y − m| and x̄ₕ a moving mean with a half-life of h labels:

    m = μ + w · (last r, r̄₆, r̄₁₀₀, last y − μ, ȳ₁₀₀ − μ)
    σ = v · (ē₃, ē₂₄, ē₂₀₀, (m − ȳ₁₀₀)₊, (ȳ₁₀₀ − m)₊, |m − μ|, the forecast's own scale)

Each event keeps its features as they were at its decision, and the fits learn from those. So under
any label delay the correction learns how stale its own information is.
"""

import struct
from typing import Final

import numpy as np

from onlinesci.method.saving import Saved, restore_fields, save_fields
from onlinesci.models.small_ridge import SmallRidge

# An event's features are kept in its own σ, so that calm and wild spells count alike in the fits.
_FEATURES: Final = struct.Struct("<2d10f")  # m, σ; then m − μ, the five of m, and four of σ
_HEAD: Final = struct.Struct("<2d")
_ERROR: Final = struct.Struct("<f")  # y − m, which takes the place of the head in a row
_ROW_BYTES: Final = _FEATURES.size - _HEAD.size + _ERROR.size
_MOST: Final = 1e30  # within single precision

_REFIT_LABELS: Final = 32
_KEPT: Final = 0.5 ** (_REFIT_LABELS / 2000)  # rows are forgotten with a half-life of 2,000
_PENALTY: Final = 20.0
_HUBER: Final = 1.5  # in σ: a larger error counts for less in the fit of the centre
_CLIP: Final = 6.0  # in σ: the largest error that the fit of the scale sees
_HUGE: Final = 10.0  # in σ: a row with a larger feature is shrunk to this
_WILD: Final = 30.0  # the moving means take no error beyond this many recent ones, plus |μ|
_LEAST_SCALE: Final = 1e-100
_H3, _H6, _H24, _H100, _H200 = (1 - 0.5 ** (1 / labels) for labels in (3, 6, 24, 100, 200))
_SAVED: Final = (
    "labels", "latest", "last_r", "last_y", "r6", "r100", "y100", "e3", "e24", "e200",
)  # fmt: skip


def corrected_by(features: bytes) -> tuple[float, float]:
    """The centre and the scale."""
    return _HEAD.unpack_from(features)


class Correction:
    def __init__(self) -> None:
        self._start()

    def _start(self) -> None:
        self.labels = 0
        self.latest = 0  # the number of the event that "last" refers to
        self.last_r = self.last_y = self.r6 = self.r100 = self.y100 = 0.0
        self.e3 = self.e24 = self.e200 = 0.0
        self._centre = SmallRidge([0.0] * 5, _PENALTY, positive=False)
        self._scale = SmallRidge([0.0, 1.0, 0.0, 0.0, 0.0, 0.0, 0.0], _PENALTY, positive=True)
        self._rows = bytearray()  # since the last fit
        self._saved_bytes = -1  # of those; −1 if the fits have changed too

    def apply(self, mu: float, own_scale: float) -> bytes | None:
        """What `corrected_by` reads, and `learn` gets back with the label."""
        if not self.labels:
            return None
        x1, x2, x3, x4, x5 = self.last_r, self.r6, self.r100, self.last_y - mu, self.y100 - mu
        w1, w2, w3, w4, w5 = self._centre.weights
        shift = w1 * x1 + w2 * x2 + w3 * x3 + w4 * x4 + w5 * x5
        z1, z2, z3, z6, far = self.e3, self.e24, self.e200, abs(shift), shift - x5
        z4, z5 = (far, 0.0) if far > 0 else (0.0, -far)
        v1, v2, v3, v4, v5, v6, v7 = self._scale.weights
        scale = v1 * z1 + v2 * z2 + v3 * z3 + v4 * z4 + v5 * z5 + v6 * z6 + v7 * own_scale
        centre, scale = mu + shift, max(scale, z2 / 10, _LEAST_SCALE)
        row = [x / scale for x in (shift, x1, x2, x3, x4, x5, z1, z2, z3, own_scale)]
        if not -_MOST < min(row) <= max(row) < _MOST:
            row = [min(max(x, -_MOST), _MOST) for x in row]
        return _FEATURES.pack(centre, scale, *row)

    def learn(self, mu: float, features: bytes | None, label: float, number: int) -> None:
        """`features` is `None` for an event that was decided without the correction."""
        centre = mu
        if features is not None:
            centre, scale = _HEAD.unpack_from(features)
            error = min(max((label - centre) / scale, -_MOST), _MOST)
            self._rows += _ERROR.pack(error) + features[_HEAD.size :]
            if len(self._rows) >= _REFIT_LABELS * _ROW_BYTES:
                self._refit()
        e, wild = abs(label - centre), _WILD * max(self.e3, self.e24) + abs(mu)
        if e > wild > _LEAST_SCALE and self.labels >= 3:
            label, e = (centre + wild if label > centre else centre - wild), wild
        r = label - mu
        if number > self.latest:
            self.latest, self.last_r, self.last_y = number, r, label
        self.labels += 1
        plain = 1 / self.labels  # each is a plain mean at first
        slow = _H100 if plain < _H100 else plain
        self.r6 += (r - self.r6) * (_H6 if plain < _H6 else plain)
        self.r100 += (r - self.r100) * slow
        self.y100 += (label - self.y100) * slow
        self.e3 += (e - self.e3) * (_H3 if plain < _H3 else plain)
        self.e24 += (e - self.e24) * (_H24 if plain < _H24 else plain)
        self.e200 += (e - self.e200) * (_H200 if plain < _H200 else plain)

    def _refit(self) -> None:
        rows = np.frombuffer(bytes(self._rows), "<f4").astype(float).reshape(_REFIT_LABELS, -1)
        self._rows, self._saved_bytes = bytearray(), -1
        error, shift, of_centre = rows[:, :1], rows[:, 1:2], rows[:, 2:7]
        e, far = np.abs(error), shift - of_centre[:, -1:]
        typical = np.sort(e, axis=None)[-_REFIT_LABELS // 4]
        if self.labels < 3 * _REFIT_LABELS and 0 < typical < 1 / _WILD:
            self._start()  # a wild first label, with nothing to be clipped by, has blown σ up
            return
        ends = np.maximum(far, 0), np.maximum(-far, 0), np.abs(shift)
        of_scale = np.hstack([rows[:, 7:10], *ends, rows[:, 10:]])
        robust = np.sqrt(_HUBER / np.maximum(e, _HUBER))
        for fit, x, target, weight in (
            (self._centre, of_centre, error + shift, robust),
            (self._scale, of_scale, np.minimum(e, _CLIP), 1.0),
        ):
            shrunk = _HUGE / np.maximum(np.abs(x).max(axis=1, keepdims=True), _HUGE)
            fit.update(np.hstack([x, target]) * (weight * shrunk), _KEPT)

    def save(self, full: bool) -> Saved:
        """Between two fits, only the new rows."""
        whole = full or self._saved_bytes < 0
        rows = bytes(self._rows[0 if whole else self._saved_bytes :])
        self._saved_bytes = len(self._rows)
        fits = [self._centre.save(), self._scale.save()] if whole else None
        return [save_fields(self, _SAVED), fits, rows]

    def load(self, saved: Saved) -> None:
        fields, fits, rows = saved
        if len(rows) % _ROW_BYTES:
            raise ValueError("the correction ends in part of a row")
        restore_fields(self, _SAVED, fields)
        if fits is not None:
            self._centre.load(fits[0])
            self._scale.load(fits[1])
            self._rows = bytearray()
        self._rows += rows
        if len(self._rows) >= _REFIT_LABELS * _ROW_BYTES:
            raise ValueError("the correction has too many rows")
        self._saved_bytes = len(self._rows)
