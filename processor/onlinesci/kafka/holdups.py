"""Records that the broker holds behind an open transaction: finding them, and saying so."""

import threading
import time
from typing import Final

from onlinesci.config import Config
from onlinesci.kafka.cluster import Cluster, Place
from onlinesci.monitoring import logs
from onlinesci.monitoring.board import Board

HELD_HEADER: Final = "onlinesci.held"
"""On a repartitioned covariate: labels from before it had yet to be copied."""

REMEDY: Final = "have its producer commit or abort; the broker aborts at transaction.timeout.ms"

_LONG_S: Final = 5.0
_WATCH_S: Final = 2.0
_posting = threading.Lock()  # the worker and the copier each post their own inputs


def is_long(config: Config, seconds: float) -> bool:
    """Whether a hold-up is more than a transactional producer's ordinary pace."""
    return seconds > min(_LONG_S, config.join.label_timeout_ms / 2000)


def warn(place: Place, seconds: float) -> None:
    logs.throttled(
        f"held back {place[0]}",
        "an open transaction holds records back, and events wait for them",
        topic=place[0],
        partition=place[1],
        seconds=round(seconds),
    )


def post(board: Board, sides: tuple[str, ...], held: dict[tuple[int, str], float]) -> None:
    """Replace what the board says of these sides."""
    with _posting:
        others = {key: seconds for key, seconds in board.held_back.items() if key[1] not in sides}
        board.held_back = others | held


def stuck(cluster: Cluster, places: list[Place]) -> dict[Place, tuple[int, int]]:
    """The offsets, from and to, that stay behind one open transaction while they are watched."""
    deadline_s = time.monotonic() + _WATCH_S
    highs = cluster.ends(places, committed=False)
    held = {place: end for place, end in cluster.ends(places).items() if end < highs[place]}
    while held and time.monotonic() < deadline_s:
        time.sleep(0.1)
        held = {place: end for place, end in cluster.ends(list(held)).items() if end == held[place]}
    return {place: (end, highs[place]) for place, end in held.items()}
