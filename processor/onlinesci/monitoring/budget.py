"""How the streams' error budgets are read, wherever they are shown."""

from collections.abc import Iterable
from typing import Final

from onlinesci.engine.status import StreamStatus

NEARLY_SPENT: Final = 0.8
"""From here the brake costs many selections, or much width. The shipped alert uses it too."""


def most_spent(statuses: Iterable[StreamStatus]) -> float | None:
    """The worst stream's share. One stream cannot lend to another, so a sum means nothing."""
    return max((s.budget_spent for s in statuses if s.budget_spent is not None), default=None)


def running_out(status: StreamStatus) -> bool:
    """Whether the budget is nearly spent, or more."""
    return (status.budget_spent or 0) >= NEARLY_SPENT


def spent(share: float | None) -> str:
    """In whole percent, rounded down, so that "100%" is never said of a budget with some left."""
    return "–" if share is None else f"{int(round(100 * share, 9)):,}%"
