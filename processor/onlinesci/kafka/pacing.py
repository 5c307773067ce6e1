"""How often a worker may commit before its interval is up.

A commit costs some 700 bytes a partition, however little it holds. So an early one is paid from an
allowance that grows with the input, or else from a small reserve that grows with time.
"""

_INPUT_SHARE = 1.2  # snapshots add up to half as much again, which keeps the whole below 2
_MOST_BYTES = 32 * 1024  # saved, or owed
_RESERVE_PER_S = 0.5  # commits: a rare set never waits
_MOST_RESERVE = 5.0


class Pacer:
    def __init__(self, now_s: float) -> None:
        self._bytes = 0.0
        self._reserve = _MOST_RESERVE
        self._counted_s = now_s

    def earn(self, input_bytes: int, now_s: float) -> None:
        self._bytes += _INPUT_SHARE * input_bytes
        reserve = self._reserve + _RESERVE_PER_S * (now_s - self._counted_s)
        self._reserve, self._counted_s = min(reserve, _MOST_RESERVE), now_s

    @property
    def allows(self) -> bool:
        """Whether an early commit can be paid for."""
        return self._bytes > 0 or self._reserve >= 1

    def spend(self, cost: int, early: bool) -> None:
        if early and self._bytes <= 0:
            self._reserve = max(self._reserve - 1, 0)
        self._bytes = min(max(self._bytes - cost, -_MOST_BYTES), _MOST_BYTES)
