"""The engine of one partition: a deterministic state machine.

Records go in through `merge` (two inputs, ordered by their clocks) or `feed` (one list, already in
order), and `take_effects` hands back what to emit. Nothing here reads a clock, a socket or a file,
and no result depends on how the input is cut into calls.
"""

import math
from bisect import bisect_left
from typing import Any

from onlinesci.config import Config
from onlinesci.engine.effects import Effects, Lane
from onlinesci.engine.join import NEVER, NO_TIME, Join
from onlinesci.engine.lookahead import Lookahead
from onlinesci.engine.merge import merge
from onlinesci.engine.setup import Setup
from onlinesci.engine.state import DELAY_BOUNDS_MS, Counts, Decision, Parked, Pending
from onlinesci.engine.status import StreamStatus
from onlinesci.engine.stream import Stream
from onlinesci.errors import UnusableError, shown
from onlinesci.method.aci import Aci
from onlinesci.method.tasks import Classification, Testing
from onlinesci.records import (
    Covariate,
    Interval,
    Label,
    LabelValue,
    Outcome,
    PredictionSet,
    Rejected,
    Skipped,
)


class Engine:
    def __init__(self, setup: Setup, partition: int = 0) -> None:
        config: Config = setup.config
        self.setup = setup
        self.partition = partition
        self.task = setup.task
        self.rule = setup.rule
        self.streams: dict[str, Stream] = {}
        self.indexed: list[Stream] = []
        self.join = Join(config.limits.duplicate_window)
        self.counts = Counts(delay_buckets=[0] * (len(DELAY_BOUNDS_MS) + 1))
        self.clock_ms = NO_TIME  # the latest time seen
        self.origin_ms = NO_TIME  # the first: what came before it is timed from there

        self._effects = Effects()
        self._ahead = Lookahead([])
        self._next_expiry_ms = NO_TIME  # nothing expires until the clock has passed this
        self._timeout_ms = config.join.label_timeout_ms
        self.max_future_ms = config.join.max_future_ms
        self.max_pending = config.limits.pending
        self._regression = config.task.kind == "regression"
        self.fixed_scale = config.task.scale or 0.0
        self._learns_scale = self._regression and not self.fixed_scale
        self._testing = self.task if isinstance(self.task, Testing) else None
        self._outcomes = setup.outcomes
        self._compare = setup.compare

    def merge(self, covariates: Lane, labels: Lane, now_ms: int) -> tuple[int, int]:
        """Take records from the heads of two lanes, earliest first; return how many of each.

        On a tie a label goes first if its covariate has been seen. Merging only the records that
        one call took gives the same order again, which is what lets a run be audited.
        `now_ms` serves only to tell a time that is implausibly far ahead.
        """
        self._ahead = Lookahead(covariates.items)
        return merge(self, covariates, labels, now_ms)

    def feed(self, lane: Lane, now_ms: int) -> None:
        """Take covariates and labels in the order given."""
        self._ahead = Lookahead(lane.items)
        horizon = now_ms + self.max_future_ms
        clocks, sources = lane.clocks_ms, lane.sources
        for position, item in enumerate(lane.items):
            time_ms = clocks[position]
            if time_ms > horizon and self.is_implausible(time_ms):
                self.counts.future_times += 1
            elif time_ms > self.clock_ms:
                self.advance(time_ms)
            try:
                if isinstance(item, Label):
                    self.take_label(item)
                else:
                    self.take_covariate(item, sources, position)
            except UnusableError as error:
                self.reject(error, sources[position])

    def has_output(self) -> bool:
        return bool(self._effects.sets)

    def take_effects(self) -> Effects:
        effects, self._effects = self._effects, Effects()
        return effects

    def status(self) -> list[StreamStatus]:
        return [stream.status(self.partition) for stream in self.indexed]

    def changed_streams(self) -> list[Stream]:
        """Those that differ from their last checkpoint."""
        return [stream for stream in self.indexed if stream.revision() != stream.saved_revision]

    def add_stream(self, stream: Stream) -> None:
        self.streams[stream.name] = stream
        self.indexed.append(stream)

    def expire_all(self) -> None:
        """Give up on every pending event."""
        for key in list(self.join.pending):
            self._expire(key)

    def is_implausible(self, time_ms: int) -> bool:
        """For a time well ahead of the present: is it well ahead of the other records too?"""
        return time_ms > self.clock_ms + self.max_future_ms

    def take_covariate(self, covariate: Any, sources: list[Any], position: int) -> None:
        if not isinstance(covariate, Covariate):
            return self._pass_over(covariate)
        join = self.join
        key = covariate.id
        if key in join.pending or key in join.closed or key in join.older:
            self.counts.duplicate_covariates += 1
            return None
        stream = self.streams.get(covariate.stream)
        is_new = stream is None
        if stream is None:
            stream = self._new_stream(covariate.stream)

        # All that can refuse the event comes before the first change of state.
        row: bytes | None = None
        prediction: Any = covariate.prediction
        given_scale: float | None = covariate.scale
        chances: Any = None  # the class probabilities, or the probability of the alternative
        model = stream.model
        if model is not None:
            row, forecast = self._ahead.forecast(stream, model, position)
            if isinstance(forecast, tuple):
                prediction, given_scale = forecast[0], given_scale or forecast[1]
            elif forecast is not None:
                chances = forecast if self._testing is None else forecast.get("1", 0.0)
        elif self.task.fixed_sets:
            chances = covariate.probabilities or covariate.probability
        scale = self.fixed_scale or given_scale or stream.scale
        strength = -math.inf
        if chances is not None:
            prediction, strength = self._weigh(chances, prediction)
        admitted = (prediction is not None or chances is not None) and self.rule.admits(
            covariate, prediction, stream.previous_label
        )

        if is_new:
            self.add_stream(stream)
        stream.events += 1
        pending = Pending(
            stream.index, stream.events, self.clock_ms, prediction, scale, None, None, row, None
        )
        if admitted:
            if chances is None:
                strength = self.task.strength(prediction, scale or 1.0)
            pending.strength = strength
            if stream.calibrator.select(strength):
                self._emit(stream, covariate, pending, scale, strength)
                self._effects.sources.append(sources[position])
        if self._compare:
            self._mark(stream, covariate, pending.decision is not None)
            if prediction is not None or chances is not None:
                self._issue_aci(stream, pending, chances)
        if len(join.pending) >= self.max_pending:
            self._evict()
        join.pending[key] = pending
        if join.parked and key in join.parked:
            self.settle(key, join.pending.pop(key), join.unpark(key).value)
        return None

    def _weigh(self, chances: Any, prediction: Any) -> tuple[Any, float]:
        """The prediction and the strength that go with given probabilities."""
        task = self.task
        if isinstance(task, Classification):
            best = task.top(chances)
            return best, chances[best]
        return (task.positive if isinstance(task, Testing) else prediction), chances

    def _new_stream(self, name: str) -> Stream:
        limit = self.setup.config.limits.streams
        if len(self.indexed) >= limit:
            raise UnusableError(
                "too_many_streams", f"stream {shown(name)} is past limits.streams = {limit}"
            )
        return self.setup.new_stream(name, len(self.indexed))

    def _emit(
        self, stream: Stream, covariate: Covariate, pending: Pending, scale: float, strength: float
    ) -> None:
        task, epoch = self.task, stream.calibrator.epoch
        if not scale:
            # With no residual seen yet, a blind start can honestly claim nothing.
            scale = math.inf if stream.calibrator.blind and not task.informative else 1.0
        prediction = pending.prediction
        made = task.make_set(prediction, scale, epoch.threshold)
        if isinstance(made, Interval):
            pending.decision = Decision(epoch.number, epoch.threshold, made, None)
            lower, upper = made.lower, made.upper
            if lower is not None and upper is not None:
                stream.bounded_sets += 1
                stream.width_sum += upper - lower
            elif lower is None and upper is None:
                stream.unbounded_sets += 1
        else:
            pending.decision = Decision(epoch.number, epoch.threshold, None, made)
        self._effects.sets.append(
            PredictionSet(
                covariate.id,
                stream.name,
                covariate.time,
                made,
                prediction,
                strength if task.fixed_sets else None,
                epoch.threshold,
                epoch.alpha,
                epoch.number,
                None if stream.model is None else stream.model.version,
            )
        )

    def _mark(self, stream: Stream, covariate: Covariate, selected: bool) -> None:
        c = stream.calibrator
        threshold = c.epoch.threshold if c.started else math.nan
        self._effects.marks.append((covariate.time, stream.index, threshold, c.restarts, selected))

    def _issue_aci(self, stream: Stream, pending: Pending, chances: Any) -> None:
        if stream.aci is None:
            if not stream.calibrator.started:
                return
            stream.aci = Aci(self.task, stream.calibrator.epoch)
        if chances is None:
            chances = pending.prediction
            if self.task.fixed_sets:
                chances = self.task.strength(chances, pending.scale or 1.0)
        pending.aci = stream.aci.issue(), chances

    def take_label(self, label: Any) -> None:
        if not isinstance(label, Label):
            return self._pass_over(label)
        join = self.join
        key, value = label.id, label.value
        if self._testing is not None:
            self._testing.is_positive(str(value))  # refuses what is neither outcome
        pending = join.pending.pop(key, None)
        if pending is not None:
            return self.settle(key, pending, value)
        if key in join.closed or key in join.older:
            first = join.closed[key] if key in join.closed else join.older[key]
        elif key in join.parked:
            first = join.parked[key].value
        else:
            return self._park(key, value)
        if first is None:
            raise UnusableError("late_label", f"event {shown(key)} had already expired")
        if first != value:
            raise UnusableError(
                "corrected_label", f"event {shown(key)} already has the label {shown(first)}"
            )
        self.counts.duplicate_labels += 1
        return None

    def settle(self, key: str, pending: Pending, value: Any) -> None:
        """Join a label: learn from it, and settle the event if it was selected."""
        self.join.close(key, value)
        stream = self.indexed[pending.stream]
        calibrator = stream.calibrator
        stream.labelled += 1
        number = pending.number
        if number > stream.previous_number:
            stream.previous_number = number
            stream.previous_label = value
        prediction: Any = pending.prediction
        if self._learns_scale and prediction is not None:
            stream.learn_scale(prediction, value)
        model = stream.model
        if model is not None and not model.shared:
            known = value if self._testing is None else str(int(self._testing.is_positive(value)))
            model.learn(pending.row or b"", known, stream.holdout_events + number)
        if calibrator.warmup_left or self.task.informative:
            self._observe(stream, pending, value)
        aci_error = None
        if self._compare and pending.aci is not None and stream.aci is not None:
            issued, forecast = pending.aci
            aci_error = stream.aci.settle(issued, forecast, pending.scale or 1.0, value)

        decision = pending.decision
        if decision is None:
            return
        error = self.task.error(decision.interval or decision.classes, value)
        calibrator.settle(decision.epoch, error, decision.threshold)
        delay_ms = self._age_ms(pending.at_ms)
        counts = self.counts
        counts.delay_buckets[bisect_left(DELAY_BOUNDS_MS, delay_ms)] += 1
        counts.delay_sum_ms = min(counts.delay_sum_ms + delay_ms, NEVER)
        if aci_error is not None and stream.aci is not None:
            stream.aci.settled += 1
            stream.aci.errors += aci_error
        if self._outcomes:
            self._report(key, pending, decision, value, error, aci_error)

    def _observe(self, stream: Stream, pending: Pending, value: LabelValue) -> None:
        task, strength = self.task, pending.strength
        if strength is None:
            if task.informative or pending.prediction is None:
                return
            strength = -math.inf
        scale = pending.scale or stream.scale or 1.0
        stream.calibrator.observe(strength, task.score(pending.prediction, scale, value), scale)

    def _report(
        self,
        key: str,
        pending: Pending,
        decision: Decision,
        label: LabelValue | None,
        error: float | None,
        aci_error: float | None,
    ) -> None:
        emitted: Any = decision.interval or decision.classes
        name = self.indexed[pending.stream].name
        outcome = "expired" if label is None else "settled"
        age_ms = self._age_ms(pending.at_ms)
        self._effects.outcomes.append(
            Outcome(key, name, outcome, emitted, label, error, decision.epoch, age_ms)
        )
        self._effects.aci_errors.append(aci_error)
        self._effects.marks_before.append(len(self._effects.marks))

    def _park(self, key: str, value: LabelValue) -> None:
        join = self.join
        while len(join.parked) >= self.setup.config.limits.parked:
            join.unpark(join.oldest_parked.of(join.parked) or "")
            self.counts.orphans += 1
            self.counts.evicted += 1
        join.park(key, Parked(value, self.clock_ms))

    def _evict(self) -> None:
        join = self.join
        while len(join.pending) >= self.max_pending:
            self._expire(join.oldest_pending.of(join.pending) or "")
            self.counts.evicted += 1

    def _age_ms(self, at_ms: int) -> int:
        return self.clock_ms - (at_ms if at_ms > self.origin_ms else self.origin_ms)

    def advance(self, time_ms: int) -> None:
        """Move the clock, and expire what has then waited longer than the timeout."""
        self.clock_ms = time_ms
        if time_ms <= self._next_expiry_ms:
            return
        if self.origin_ms == NO_TIME:
            self.origin_ms = time_ms
        join = self.join
        longest_ms = 0
        while (key := join.oldest_pending.of(join.pending)) is not None:
            if (age_ms := self._age_ms(join.pending[key].at_ms)) <= self._timeout_ms:
                longest_ms = age_ms
                break
            self._expire(key)
        while (key := join.oldest_parked.of(join.parked)) is not None:
            if (age_ms := self._age_ms(join.parked[key].at_ms)) <= self._timeout_ms:
                longest_ms = max(longest_ms, age_ms)
                break
            join.unpark(key)
            self.counts.orphans += 1
        self._next_expiry_ms = time_ms - longest_ms + self._timeout_ms

    def _expire(self, key: str) -> None:
        pending = self.join.pending.pop(key)
        self.join.close(key, None)
        stream = self.indexed[pending.stream]
        stream.unlabelled += 1
        if pending.aci is not None and stream.aci is not None:
            stream.aci.epoch.expire()
        if pending.decision is not None:
            stream.calibrator.expire(pending.decision.epoch)
            if self._outcomes:
                self._report(key, pending, pending.decision, None, None, None)

    def _pass_over(self, item: Rejected | Skipped) -> None:
        if isinstance(item, Rejected):
            raise UnusableError(item.reason, item.detail)
        self.counts.skipped += 1

    def reject(self, error: UnusableError, source: Any) -> None:
        rejected = self.counts.rejected
        rejected[error.reason] = rejected.get(error.reason, 0) + 1
        self._effects.rejected.append((Rejected(error.reason, str(error)), source))
