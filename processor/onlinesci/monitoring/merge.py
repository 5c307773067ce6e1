"""Several workers' boards as one, with the series that a single worker would have."""

from collections.abc import Iterable

from onlinesci.monitoring.board import Board, Histogram, PartitionView


def furthest(owners: Iterable[dict[int, PartitionView]]) -> dict[int, PartitionView]:
    """A worker may not know yet that it has lost a partition. The first wins a tie."""
    best: dict[int, PartitionView] = {}
    for views in owners:
        for number, view in views.items():
            if sum(view.offsets) > sum(best.setdefault(number, view).offsets):
                best[number] = view
    return best


def merge(boards: list[Board]) -> Board:
    """As ready and as healthy as the worst of them."""
    whole = Board(
        views=furthest(board.views for board in boards),
        waiting_for=next((board.waiting_for for board in boards if board.waiting_for), None),
        heartbeat_s=min(board.heartbeat_s for board in boards),
        restore_seconds=max(board.restore_seconds for board in boards),
        aborts=sum(board.aborts for board in boards),
        commit_seconds=Histogram.sum(board.commit_seconds for board in boards),
        latency_seconds=Histogram.sum(board.latency_seconds for board in boards),
    )
    for board in reversed(boards):
        own = {number for number, view in board.views.items() if whole.views[number] is view}
        whole.lag |= {key: lag for key, lag in board.lag.items() if key[0] in own}
        whole.source_lag |= board.source_lag
        whole.held_back |= board.held_back
    return whole


def remains(board: Board) -> Board:
    """What still counts once its worker is gone."""
    return Board(
        waiting_for=None,
        aborts=board.aborts,
        commit_seconds=board.commit_seconds,
        latency_seconds=board.latency_seconds,
    )
