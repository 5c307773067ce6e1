"""A stream's life: its states, what moves it, and the one table of transitions."""

from enum import Enum
from typing import Final


class State(Enum):
    WARMING = "warming"  # it gathers labels, and selects nothing
    PROBING = "probing"  # it selects from a guess, a few at a time, to get labels at all
    RUNNING = "running"
    FROZEN = "frozen"  # its threshold is above nearly all events, and cannot come down alone
    OUT_OF_REACH = "out_of_reach"  # on its recent labels, no threshold meets α
    SILENT = "silent"  # the budget holds its sets back


class Cause(Enum):
    GUESS = "an epoch opens with no evidence"
    START = "an epoch opens at a tuned, given or inherited threshold"
    RESET = "an operator asks for a new warm-up"
    CLEAR = "a review finds the threshold sound"
    FREEZE = "a review finds the threshold too high"
    FAIL = "a review finds right answers, and no threshold that finds them at α"
    SPEND = "a review finds that the brake has held back nearly all"
    RECOVER = "a review finds that the brake has eased"


S, C = State, Cause
_OPEN: Final = {C.GUESS: S.PROBING, C.START: S.RUNNING, C.RESET: S.WARMING}

TRANSITIONS: Final[dict[State, dict[Cause, State]]] = {
    S.WARMING: {**_OPEN, C.FAIL: S.OUT_OF_REACH},
    S.PROBING: {
        **_OPEN, C.CLEAR: S.RUNNING, C.FREEZE: S.FROZEN, C.FAIL: S.OUT_OF_REACH, C.SPEND: S.SILENT,
    },
    S.RUNNING: {**_OPEN, C.FREEZE: S.FROZEN, C.FAIL: S.OUT_OF_REACH, C.SPEND: S.SILENT},
    S.FROZEN: {**_OPEN, C.CLEAR: S.RUNNING, C.FAIL: S.OUT_OF_REACH, C.SPEND: S.SILENT},
    S.OUT_OF_REACH: {**_OPEN, C.CLEAR: S.RUNNING, C.FREEZE: S.FROZEN},
    # A new epoch pays no debt, so it does not end a silence.
    S.SILENT: {C.RESET: S.WARMING, C.FAIL: S.OUT_OF_REACH, C.RECOVER: S.RUNNING},
}  # fmt: skip
"""A cause that a state does not list leaves it as it is."""


def after(state: State, cause: Cause) -> State:
    return TRANSITIONS[state].get(cause, state)
