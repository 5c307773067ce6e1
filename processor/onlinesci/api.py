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
from collections.abc import Mapping
from datetime import date
from pathlib import Path
from time import time_ns
from typing import Any, Self

import msgspec
from msgspec.structs import replace

from onlinesci.config import load_config, make_config
from onlinesci.config.schema import FieldsConfig
from onlinesci.engine import checkpoint
from onlinesci.engine.checkpoint import Position
from onlinesci.engine.core import Engine
from onlinesci.engine.effects import Effects, Lane
from onlinesci.errors import InputError, UnusableError, shown
from onlinesci.formats.extract import Extractor
from onlinesci.formats.paths import look_up
from onlinesci.formats.rows import make_setup
from onlinesci.formats.statefile import read_state, write_state
from onlinesci.monitoring import logs
from onlinesci.records import DEFAULT_STREAM, Covariate, Label, Outcome, PredictionSet, class_name
from onlinesci.times import NO_TIME, time_ms

_Path = str | os.PathLike[str]


class OnlineSCI:
    """One threshold for each stream. Not safe to share between threads.

    `config` is the path of a TOML file, or nested dictionaries of the same shape. A value that
    cannot be used raises `InputError`, and leaves thresholds and models as they were.
    """

    def __init__(self, config: _Path | Mapping[str, Any]) -> None:
        if isinstance(config, Mapping):
            read = make_config(_plain(**config))
        else:
            read = load_config(Path(config))
        self._engine = Engine(make_setup(read, outcomes=True))
        # The arguments have fixed names, wherever the configuration finds them in a message.
        self._quantiles = "lower" in read.reads()
        names = FieldsConfig(lower="lower", upper="upper") if self._quantiles else FieldsConfig()
        self._extractor = Extractor(replace(read, fields=names))

    def decide(
        self,
        event_id: str | int,
        *,
        stream: str | int = DEFAULT_STREAM,
        time: str | float | date | None = None,
        prediction: float | None = None,
        scale: float | None = None,
        probabilities: Any = None,
        probability: float | None = None,
        features: Any = None,
        lower: float | None = None,
        upper: float | None = None,
    ) -> PredictionSet | None:
        """The event's prediction set, or `None` if it is not selected.

        Give what the task needs. `probabilities` and `features` are dictionaries by name,
        sequences or arrays. `lower` and `upper` are a quantile forecast, for a configuration with
        `fields.lower` and `fields.upper`. Events expire only under `join.clock = "field"`, which
        needs `time`, as `select.cooldown` does.

        >>> sci = OnlineSCI({"task": {"kind": "classification"}, "threshold": {"initial": 0.8}})
        >>> sci.decide(1, probabilities={"cat": 0.93, "dog": 0.07}).set
        Classes(labels=['cat'])
        >>> sci.decide(2, probabilities={"cat": 0.93, "dog": 0.93})
        Traceback (most recent call last):
        onlinesci.errors.UnusableError: the probabilities sum to 1.86, not 1
        """
        config = self._engine.setup.config
        fields = config.fields
        if not self._quantiles and (lower is not None or upper is not None):
            raise InputError(
                'lower and upper need fields.lower = "lower" and fields.upper = "upper" in the '
                "configuration, for a regression task with no [model]"
            )
        given = _plain(
            event_id=event_id, stream=stream, time=time, prediction=prediction, scale=scale,
            probabilities=probabilities, probability=probability, features=features,
            lower=lower, upper=upper,
        )  # fmt: skip
        for name, listed in (
            ("probabilities", fields.probabilities),
            ("features", fields.features),
        ):
            if isinstance(listed, list) and isinstance(given[name], list):
                if len(listed) != len(given[name]):
                    raise InputError(f"{name} must have the {len(listed)} of fields.{name}")
                given[name] = dict(zip(listed, given[name], strict=True))
        covariate = self._extractor.covariate(lambda path: look_up(given, path))
        if config.has_cooldown:  # there is no record's timestamp to fall back on
            time_ms(covariate.time, "time, which select.cooldown needs,")
        duplicates = self._engine.counts.duplicate_covariates
        sets = self._feed(covariate).sets
        if self._engine.counts.duplicate_covariates > duplicates:
            raise InputError(f"event {shown(covariate.id)} has already been decided")
        return sets[0] if sets else None

    def settle(
        self, event_id: str | int, label: Any, *, time: str | float | date | None = None
    ) -> Outcome | None:
        """Give an event its label, in any order. Returns the outcome if it had been selected.

        Give the labels of the other events too: warm-up, the scale and models learn from them.
        A label that comes before its event is kept for it.
        """
        made = self._extractor.label(_plain(event_id=event_id, label=label, time=time).get)
        outcomes = self._feed(made).outcomes
        return outcomes[-1] if outcomes and outcomes[-1].event_id == made.id else None

    def status(self, stream: str | int = DEFAULT_STREAM) -> dict[str, Any]:
        """A stream's counts, FCP and threshold, with the keys of its row in `summary.json`."""
        found = self._engine.streams.by_name.get(class_name(stream))
        if found is None:
            raise InputError(f"no event of the stream {shown(stream)} has been decided")
        return dict(msgspec.to_builtins(self._engine.status_of(found)[0]))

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
        if found[0].notice:
            logs.warning(found[0].notice)
        return loaded

    def _feed(self, item: Covariate | Label) -> Effects:
        by_field = self._engine.setup.config.join.clock == "field"
        lane = Lane()
        lane.extend([item], [time_ms(item.time, "time") if by_field else NO_TIME], [None])
        self._engine.feed(lane, time_ns() // 1_000_000)
        effects = self._engine.take_effects()
        for rejected, _ in effects.rejected:
            raise UnusableError(rejected.reason, rejected.detail)
        return effects


def _plain(**values: Any) -> dict[str, Any]:
    """numpy's and pandas' values, and paths, as those of a JSON message."""

    def plain(value: Any) -> Any:
        if hasattr(value, "items"):
            return {class_name(plain(key)): plain(item) for key, item in value.items()}
        if isinstance(value, os.PathLike):
            return os.fspath(value)
        if hasattr(value, "tolist"):
            is_time = hasattr(value, "dtype") and value.dtype.kind == "M"
            return str(value) if is_time else value.tolist()
        return list(map(plain, value)) if isinstance(value, list | tuple) else value

    return {name: plain(value) for name, value in values.items()}
