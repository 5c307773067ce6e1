"""Two inputs taken in the order of their clocks."""

from typing import TYPE_CHECKING, Any

from onlinesci.engine.effects import Lane
from onlinesci.engine.join import Join
from onlinesci.errors import UnusableError
from onlinesci.times import NEVER, NO_TIME

if TYPE_CHECKING:
    from onlinesci.engine.core import Engine


def merge(engine: "Engine", covariates: Lane, labels: Lane, now_ms: int) -> tuple[int, int]:
    events, event_clocks, events_end = covariates.items, covariates.clocks_ms, len(covariates.items)
    answers, answer_clocks, answers_end = labels.items, labels.clocks_ms, len(labels.items)
    if not (events or answers) or covariates.is_awaited or labels.is_awaited:
        return 0, 0
    join = engine.join
    horizon_ms, ticked_ms = now_ms + engine.max_future_ms, NEVER
    event_ms = _head_ms(engine, event_clocks[0], horizon_ms) if events else NEVER
    answer_ms = _head_ms(engine, answer_clocks[0], horizon_ms) if answers else NEVER
    i = j = 0
    while True:
        if answer_ms <= event_ms and (answer_ms < event_ms or _wins_tie(join, answers[j])):
            if answer_ms != ticked_ms:
                ticked_ms = _tick(engine, answer_ms, answer_clocks[j])
            try:
                engine.take_label(answers[j])
            except UnusableError as error:
                engine.reject(error, labels.sources[j])
            j += 1
            if j < answers_end:
                answer_ms = answer_clocks[j]
                if answer_ms > horizon_ms:
                    answer_ms = _head_ms(engine, answer_ms, horizon_ms)
            elif labels.more_to_come or i == events_end:
                return i, j
            else:
                answer_ms = NEVER
        else:
            if event_ms != ticked_ms:
                ticked_ms = _tick(engine, event_ms, event_clocks[i])
            try:
                engine.take_covariate(events[i], covariates.sources, i)
            except UnusableError as error:
                engine.reject(error, covariates.sources[i])
            i += 1
            if i < events_end:
                event_ms = event_clocks[i]
                if event_ms > horizon_ms:
                    event_ms = _head_ms(engine, event_ms, horizon_ms)
            elif covariates.more_to_come or j == answers_end:
                return i, j
            else:
                event_ms = NEVER


def _head_ms(engine: "Engine", stamped_ms: int, horizon_ms: int) -> int:
    """A record that is implausibly far ahead goes next, as if it had no time."""
    return NO_TIME if stamped_ms > horizon_ms and engine.is_implausible(stamped_ms) else stamped_ms


def _tick(engine: "Engine", time_ms: int, stamped_ms: int) -> int:
    """Move the clock for a record. Returns a time for which this need not be done again."""
    if time_ms > engine.clock_ms:
        engine.advance(time_ms)
    elif time_ms != stamped_ms:
        engine.counts.future_times += 1
    return NEVER if time_ms == NO_TIME else time_ms


def _wins_tie(join: Join, label: Any) -> bool:
    """Whether a record of the labels has no covariate to wait for."""
    key = getattr(label, "id", None)
    return key is None or key in join.pending or key in join.closed or key in join.older
