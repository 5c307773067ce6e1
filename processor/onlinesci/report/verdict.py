"""Is the FCP near α, and do the selections suffice to tell?

The FCP itself is a count, and exact. The range around it treats the errors as independent draws,
to ask what error rate could have given that count. They are not quite that: the threshold reacts
to each error, and errors come in spells. So it is a guide, and the guarantee is stated apart.
"""

import math
from collections.abc import Iterable
from statistics import NormalDist
from typing import Any, Final

from onlinesci.engine.status import StreamStatus
from onlinesci.monitoring.budget import running_out
from onlinesci.monitoring.doubts import IN_SHORT

Summary = dict[str, Any]

WORDS: Final = {
    "none": "nothing to judge",
    "unclear": "too few to tell",
    "below": "below α",
    "at": "near α",
    "above": "above α",
}

_NEAR: Final = 0.05  # of α: millions of selections make any difference significant
_LEAST_ERRORS: Final = 5  # below this, the range is too rough to accuse anything


def plausible(errors: float, settled: int, risk: float = 0.05) -> tuple[float, float]:
    """Wilson's score interval, with the continuity correction."""
    z = NormalDist().inv_cdf(1 - risk / 2)

    def lower(count: float) -> float:
        count = max(count - 0.5, 0.0)
        spread = z * math.sqrt(count * (1 - count / settled) + z * z / 4)
        return (count + z * z / 2 - spread) / (settled + z * z) if count else 0.0

    return lower(errors), 1 - lower(settled - errors)


def judge(errors: float, settled: int, alpha: float, risk: float = 0.05) -> str:
    """A key of `WORDS`. "At" needs enough selections to rule out half as many errors again."""
    if not settled:
        return "none"
    fcp, room = errors / settled, min(alpha, 1 - alpha)
    low, high = plausible(errors, settled, risk)
    if low > alpha and fcp > alpha + _NEAR * room and errors >= _LEAST_ERRORS:
        return "above"
    if high < alpha and fcp < alpha - _NEAR * room:
        return "below"
    return "at" if high <= alpha + room / 2 and settled * room >= 10 else "unclear"


def verdict_of(summary: Summary) -> str:
    """Of one selection. Nothing in doubt is called good, and no doubt excuses an excess."""
    verdict = judge(summary["errors"], summary["settled"], summary["alpha"])
    doubted = summary["causes"] or holds_back(summary)
    return "unclear" if doubted and verdict in ("at", "below") else verdict


def gravest(verdicts: Iterable[str]) -> str:
    """Of several selections. It is good only if each one's is."""
    found = set(verdicts)
    if "none" in found and len(found) > 1:
        found.add("unclear")
    return min(found, key=("above", "unclear", "none", "at", "below").index)


def by_selection(summary: Summary) -> dict[str, Summary]:
    """Each selection's summary, as if it had run alone. `[select]` has the empty name."""
    shared = {key: value for key, value in summary.items() if key != "selections"}
    return {
        name: shared | own | {"streams": [s for s in shared["streams"] if s["selection"] == name]}
        for name, own in summary.get("selections", {}).items()
    } or {"": summary}


def holds_back(summary: Summary) -> bool:
    """A stream that holds back its sets makes few errors, which then speak well of nothing."""
    return bool(summary["silent"] or (summary["budget_spent"] or 0) >= 1)


def in_words(summary: Summary) -> str:
    verdict = summary["verdict"]
    if summary["causes"]:
        cause = IN_SHORT[next(iter(summary["causes"]))]
        return f"{cause}; {WORDS[verdict]}" if verdict == "above" else cause
    if not holds_back(summary):
        return WORDS[verdict]
    cause = "silent" if summary["silent"] else "budget spent"
    return f"{WORDS[verdict]}, {cause}" if verdict == "above" else cause


def enough(alpha: float) -> int:
    """A round number of settled selections from which no result is "too few to tell"."""
    needed = 90 * alpha * (1 - alpha) / min(alpha, 1 - alpha) ** 2
    unit = 10 ** math.floor(math.log10(needed))
    return int(math.ceil(needed / unit) * unit)


def stands_out(status: StreamStatus, streams: int) -> bool:
    """Above α by more than chance would put any one of so many streams."""
    if status.errors <= status.alpha * status.settled or status.errors < _LEAST_ERRORS:
        return False
    if judge(status.errors, status.settled, status.alpha, 0.05 / streams) != "above":
        return False
    # So far into the tail, Wilson's interval is too bold on few errors. Chernoff's bound is not.
    fcp, alpha = min(status.errors / status.settled, 1 - 1e-12), status.alpha
    surprise = fcp * math.log(fcp / alpha) + (1 - fcp) * math.log((1 - fcp) / (1 - alpha))
    return streams == 1 or status.settled * surprise > math.log(streams / 0.05)


def concern(status: StreamStatus, streams: int) -> tuple[int, ...]:
    """A key that sorts streams: those in trouble first, and then the busiest."""
    troubles = stands_out(status, streams), status.silent, status.frozen, running_out(status)
    return *(not trouble for trouble in troubles), -status.selected, -status.events
