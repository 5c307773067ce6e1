"""The engine as an object, for notebooks and for services that have no Kafka.

>>> from onlinesci import OnlineSCI
>>> sci = OnlineSCI({
...     "task": {"kind": "regression", "alpha": 0.1, "scale": 1.0},
...     "select": {"rule": "prediction", "at_least": 40},
...     "threshold": {"initial": 2.0, "step": 1.0},
... })
>>> sci.decide("monday", prediction=35.0) is None  # not selected
True
>>> sci.decide("tuesday", prediction=42.0).set
Interval(lower=40.0, upper=44.0)
>>> sci.settle("tuesday", 47.5).error  # a miss, so the next interval is wider
1.0
>>> sci.decide("wednesday", prediction=50.0).set
Interval(lower=47.1, upper=52.9)
"""

import os
from collections import OrderedDict
from collections.abc import Mapping
from datetime import date
from pathlib import Path
from time import time_ns
from typing import Any, Self

import msgspec

from onlinesci.config import load_config, make_config
from onlinesci.engine import checkpoint
from onlinesci.engine.checkpoint import Position
from onlinesci.engine.core import Engine
from onlinesci.engine.effects import Effects, Lane
from onlinesci.errors import InputError, UnusableError, shown
from onlinesci.formats.arguments import Arguments, plain
from onlinesci.formats.paths import names
from onlinesci.formats.rows import make_setup
from onlinesci.formats.statefile import read_state, write_state
from onlinesci.monitoring import logs
from onlinesci.records import (
    DEFAULT_STREAM,
    Covariate,
    Label,
    Outcome,
    PredictionSet,
    join_key,
)
from onlinesci.times import NO_TIME, time_ms

_Path = str | os.PathLike[str]
_Name = str | int | date | tuple[Any, ...]
_Time = str | float | date | None


class OnlineSCI:
    """One threshold for each stream. Not safe to share between threads.

    `config` is the path of a TOML file, or nested dictionaries of the same shape. A value that
    cannot be used raises `InputError`, and leaves thresholds and models as they were.
    """

    def __init__(self, config: _Path | Mapping[str, Any]) -> None:
        if isinstance(config, Mapping):
            read = make_config(plain(config))
        else:
            read = load_config(Path(config))
        self._engine = Engine(make_setup(read, outcomes=True))
        self._arguments = Arguments(read)
        # Outcomes that no call has returned, by their label's id, oldest first.
        self._kept: OrderedDict[str, list[Outcome]] = OrderedDict()
        self._groups: dict[str, str] = {}  # under `fields.join_on`, of the sets that wait

    def decide(
        self,
        event_id: _Name,
        *,
        stream: _Name | None = DEFAULT_STREAM,
        time: _Time = None,
        prediction: float | None = None,
        scale: float | None = None,
        probabilities: Any = None,
        probability: float | None = None,
        features: Any = None,
        lower: float | None = None,
        upper: float | None = None,
        join_on: _Name | None = None,
    ) -> PredictionSet | None:
        """The event's prediction set, or `None` if it is not selected.

        Give what the task needs. `probabilities` and `features` are dictionaries by name,
        sequences or arrays. `lower` and `upper` are a quantile forecast, for a configuration with
        `fields.lower` and `fields.upper`. Events expire only under `join.clock = "field"`, which
        needs `time`, as `select.cooldown` does. An id or a stream of several fields is a tuple.
        `join_on` is the id of the event's label, if that is not among the parts of `event_id`.

        >>> sci = OnlineSCI({"task": {"kind": "classification"}, "threshold": {"initial": 0.8}})
        >>> sci.decide(1, probabilities={"cat": 0.93, "dog": 0.07}).set
        Classes(labels=['cat'])
        >>> sci.decide(2, probabilities={"cat": 0.93, "dog": 0.93})
        Traceback (most recent call last):
        onlinesci.errors.UnusableError: the probabilities sum to 1.86, not 1
        """
        if len(self._engine.setup.config.selections) > 1:
            raise InputError(
                "with several selections an event can get several sets: use decide_all"
            )
        sets = self.decide_all(
            event_id, stream=stream, time=time, prediction=prediction, scale=scale,
            probabilities=probabilities, probability=probability, features=features,
            lower=lower, upper=upper, join_on=join_on,
        )  # fmt: skip
        return sets[0] if sets else None

    def decide_all(
        self,
        event_id: _Name,
        *,
        stream: _Name | None = DEFAULT_STREAM,
        time: _Time = None,
        prediction: float | None = None,
        scale: float | None = None,
        probabilities: Any = None,
        probability: float | None = None,
        features: Any = None,
        lower: float | None = None,
        upper: float | None = None,
        join_on: _Name | None = None,
    ) -> list[PredictionSet]:
        """As `decide`, with a set for each selection that takes the event."""
        covariate = self._arguments.covariate(
            event_id=event_id, stream=stream, time=time, prediction=prediction, scale=scale,
            probabilities=probabilities, probability=probability, features=features,
            lower=lower, upper=upper, join_on=join_on,
        )  # fmt: skip
        duplicates = self._engine.counts.duplicate_covariates
        sets = self._feed(covariate).sets
        if self._engine.counts.duplicate_covariates > duplicates:
            fields = self._engine.setup.config.fields
            parts = dict.fromkeys([*names(fields.stream), *names(fields.id)])
            raise InputError(
                f"event {shown(covariate.id)} has already been decided. Ids are unique across "
                f"streams: if yours repeat, give the composite id ({', '.join(parts)}) as a "
                "tuple, and list those in fields.id. Ids that are times match as times"
            )
        return sets

    def settle(self, event_id: _Name, label: Any, *, time: _Time = None) -> Outcome | None:
        """Give an event its label, in any order. Returns the outcome if it had been selected.

        Give the labels of the other events too: warm-up, the scale and models learn from them.
        A label that comes before its event is kept for it; see `take_outcomes`.
        """
        config = self._engine.setup.config
        if len(config.selections) > 1 or config.fields.join_on is not None:
            cause = "several selections" if config.fields.join_on is None else "fields.join_on"
            raise InputError(f"with {cause} a label can have several outcomes: use settle_all")
        outcomes = self.settle_all(event_id, label, time=time)
        return outcomes[-1] if outcomes else None

    def settle_all(self, event_id: _Name, label: Any, *, time: _Time = None) -> list[Outcome]:
        """As `settle`, with each set's outcome. The id is `fields.join_on`, if that is set."""
        made = self._arguments.label(event_id=event_id, label=label, time=time)
        self._feed(made)
        return self._kept.pop(join_key(made.id), [])

    def take_outcomes(self) -> list[Outcome]:
        """The outcomes that no call has returned: of labels that came first, and of timeouts.

        Those of the latest `limits.duplicate_window` ids are kept, and `save` leaves them out.
        """
        kept, self._kept = self._kept, OrderedDict()
        return [outcome for outcomes in kept.values() for outcome in outcomes]

    def status(
        self, stream: _Name | None = DEFAULT_STREAM, selection: str | None = None
    ) -> dict[str, Any]:
        """A stream's counts, FCP and threshold, with the keys of its row in `summary.json`."""
        name = self._arguments.stream(stream)
        found = self._engine.streams.by_name.get(name)
        if found is None:
            raise InputError(f"no event of the stream {shown(name)} has been decided")
        rows = [row for row in self._engine.status_of(found) if selection in (None, row.selection)]
        if len(rows) != 1:
            listed = ", ".join(self._engine.setup.config.selections)
            raise InputError(
                f"give selection, one of {listed}" if listed else "selection needs [selections]"
            )
        return dict(msgspec.to_builtins(rows[0]))

    def save(self, path: _Path) -> None:
        """Write all of the state, with the events that wait for labels. The file has no pickle.

        >>> import tempfile
        >>> config = {"task": {"kind": "testing"}, "threshold": {"initial": 0.5}}
        >>> sci = OnlineSCI(config)
        >>> sci.decide("a", probability=0.9).set
        Classes(labels=['1'])
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     sci.save(f"{folder}/state.osci")
        ...     later = OnlineSCI.load(f"{folder}/state.osci", config)
        >>> later.settle("a", True).error
        0.0
        >>> later.status()["fcp"]
        0.0
        """
        write_state(Path(path), [[checkpoint.snapshot(self._engine, Position())]])

    @classmethod
    def load(cls, path: _Path, config: _Path | Mapping[str, Any]) -> Self:
        """Go on from a saved state. A changed setting applies safely, or is refused by name."""
        loaded = cls(config)
        found = read_state(Path(path), loaded._engine.setup)
        if len(found) > 1:
            raise InputError(f"{path} holds {len(found)} partitions, and this object is one")
        loaded._engine = found[0].engine
        waiting = loaded._engine.join.pending
        for key in waiting:
            if (
                (event := waiting.get(key))
                and event.group is not None
                and any(pick.decision for pick in event.picks or ())
            ):
                loaded._groups[key] = event.group
        if found[0].notice:
            logs.warning(found[0].notice)
        return loaded

    def _feed(self, item: Covariate | Label) -> Effects:
        config, now_ms, clock_ms = self._engine.setup.config, time_ns() // 1_000_000, NO_TIME
        needs_clock = config.join.missing_label is not None or config.limits.stream_idle
        if config.join.clock == "field" or (needs_clock and item.time is not None):
            clock_ms = time_ms(item.time, "time")
        elif needs_clock and isinstance(item, Covariate):
            clock_ms = now_ms  # as a producer would stamp it
        lane = Lane()
        lane.extend([item], [clock_ms], [None])
        self._engine.feed(lane, now_ms)
        effects = self._engine.take_effects()
        if effects.sets and isinstance(item, Covariate) and item.group is not None:
            self._groups[join_key(item.id)] = join_key(item.group)
        self._keep(effects.outcomes)
        for rejected, _ in effects.rejected:
            raise UnusableError(rejected.reason, rejected.detail)
        return effects

    def _keep(self, outcomes: list[Outcome]) -> None:
        # Room is made first, so that a label's own outcomes are there to be returned.
        while len(self._kept) > self._engine.setup.config.limits.duplicate_window:
            self._kept.popitem(last=False)
        keys = [join_key(outcome.event_id) for outcome in outcomes]
        for key, outcome in zip(keys, outcomes, strict=True):
            self._kept.setdefault(self._groups.get(key, key), []).append(outcome)
        for key in keys:
            self._groups.pop(key, None)
