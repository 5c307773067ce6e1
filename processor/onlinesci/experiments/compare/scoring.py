"""Errors, and Winkler's interval score."""

import math
from dataclasses import dataclass
from typing import Final

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from onlinesci.experiments.compare.markets import DAY, Market
from onlinesci.experiments.streams import Flags, Floats

WEEK: Final = 7 * DAY


@dataclass(frozen=True)
class Marks:
    fcp: float
    score: float  # the mean; lower is better
    unbounded: float  # the share of intervals with an infinite end
    weekly: Floats  # each week's part of the mean score

    def __str__(self) -> str:
        share = "<0.1%" if self.unbounded < 0.001 else f"{self.unbounded:.1%}"
        return f"{self.fcp:.3f}, {self.score:.1f}" + (f" ({share})" if self.unbounded else "")


def mark(ends: Floats, market: Market, scored: Flags, alpha: float) -> Marks:
    """Errors are those of the intervals as issued.

    An infinite end would make the score infinite, so for the score it is put as far from the
    forecast as the largest error of the week before. An empty interval is scored as its middle.
    """
    labels = market.labels
    errors = (labels < ends[:, 0]) | (labels > ends[:, 1])
    unbounded = np.isneginf(ends[:, 0]) | np.isposinf(ends[:, 1])

    earlier = np.concatenate([np.zeros(WEEK), np.abs(labels - market.forecasts)[:-1]])
    reach = sliding_window_view(earlier, WEEK).max(axis=1)
    cut = market.forecasts[:, None] + np.sign(ends) * reach[:, None]
    lower, upper = np.where(np.isinf(ends), cut, ends).T
    middle = (lower + upper) / 2
    lower, upper = np.minimum(lower, middle), np.maximum(upper, middle)
    scores = upper - lower + 2 / alpha * np.abs(labels - labels.clip(lower, upper))

    _, weeks = np.unique(np.flatnonzero(scored) // WEEK, return_inverse=True)
    weekly = np.asarray(np.bincount(weeks, scores[scored]) / scored.sum(), float)
    fcp, share = float(errors[scored].mean()), float(unbounded[scored].mean())
    return Marks(fcp, float(weekly.sum()), share, weekly)


def ratio(ours: Marks, theirs: Marks) -> tuple[float, float]:
    """Our score over theirs, and its standard error if weeks are independent."""
    value, weeks = ours.score / theirs.score, len(ours.weekly)
    if weeks < 2:
        return value, math.inf
    spread = float(np.std(ours.weekly - value * theirs.weekly, ddof=1))
    return value, spread * math.sqrt(weeks) / theirs.score
