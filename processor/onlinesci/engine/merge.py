"""Two inputs taken in the order of their clocks: the loop that a worker spends its time in.

Under a rule on the prediction or the previous label, most events are only remembered and then
closed. With no model, that is done here without a call. `Engine.feed` takes no such short cut, and
the tests hold this loop to its results.
"""

from typing import TYPE_CHECKING, Any

from onlinesci.engine.effects import Lane
from onlinesci.engine.join import NEVER, NO_TIME, Join
from onlinesci.engine.state import Pending
from onlinesci.errors import UnusableError
from onlinesci.method.rules import PredictionRule, PreviousLabelRule

if TYPE_CHECKING:
    from onlinesci.engine.core import Engine


def merge(engine: "Engine", covariates: Lane, labels: Lane, now_ms: int) -> tuple[int, int]:
    events, event_clocks, events_end = covariates.items, covariates.clocks_ms, len(covariates.items)
    answers, answer_clocks, answers_end = labels.items, labels.clocks_ms, len(labels.items)
    if not (events or answers) or covariates.is_awaited or labels.is_awaited:
        return 0, 0
    join, streams, indexed, rule = engine.join, engine.streams, engine.indexed, engine.rule
    pending, parked, window = join.pending, join.parked, join.window
    on_prediction = isinstance(rule, PredictionRule)
    quick = on_prediction or isinstance(rule, PreviousLabelRule)
    quick = quick and engine.setup.models is None and not engine.setup.compare
    low, high, fixed_scale, most = rule.low, rule.high, engine.fixed_scale, engine.max_pending

    horizon_ms, ticked_ms = now_ms + engine.max_future_ms, NEVER
    event_ms = _head_ms(engine, event_clocks[0], horizon_ms) if events else NEVER
    answer_ms = _head_ms(engine, answer_clocks[0], horizon_ms) if answers else NEVER
    i = j = 0
    while True:
        if answer_ms <= event_ms and (answer_ms < event_ms or _wins_tie(join, answers[j])):
            if answer_ms != ticked_ms:
                ticked_ms = _tick(engine, answer_ms, answer_clocks[j])
            label = answers[j]
            try:
                waiting: Any = pending.pop(label.id, None) if quick else None
            except AttributeError:  # it stands for a record that could not be read
                waiting = None
            if waiting is None:
                try:
                    engine.take_label(label)
                except UnusableError as error:
                    engine.reject(error, labels.sources[j])
            elif waiting.decision is not None or indexed[waiting.stream].calibrator.warmup_left:
                engine.settle(label.id, waiting, label.value)
            else:
                join.closed[label.id] = value = label.value
                if len(join.closed) >= window:
                    join.retire()
                labelled = indexed[waiting.stream]
                labelled.labelled += 1
                if waiting.number > labelled.previous_number:
                    labelled.previous_number, labelled.previous_label = waiting.number, value
                if not fixed_scale:
                    labelled.learn_scale(waiting.prediction, value)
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
            event = events[i]
            try:
                stream = streams.get(event.stream) if quick else None
            except AttributeError:
                stream = None
            tested: Any = stream and (event.prediction if on_prediction else stream.previous_label)
            if (
                stream is None
                or (tested is not None and low <= tested <= high)
                or (key := event.id) in pending
                or key in join.closed
                or key in join.older
                or key in parked
                or len(pending) >= most
            ):
                try:
                    engine.take_covariate(event, covariates.sources, i)
                except UnusableError as error:
                    engine.reject(error, covariates.sources[i])
            else:
                stream.events = number = stream.events + 1
                scale = fixed_scale or event.scale or stream.scale
                pending[key] = Pending(
                    stream.index, number, engine.clock_ms, event.prediction, scale,
                    None, None, None, None,
                )  # fmt: skip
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
