"""What all engines of one configuration share, built once."""

from typing import Any

from onlinesci.config import Config
from onlinesci.engine.stream import Stream
from onlinesci.method.rules import make_rule
from onlinesci.method.tasks import make_task
from onlinesci.models import model_factory
from onlinesci.records import DEFAULT_STREAM


class Setup:
    """`outcomes` reports each settlement and expiry; `compare` runs ACI beside each stream."""

    def __init__(self, config: Config, outcomes: bool = False, compare: bool = False) -> None:
        self.config = config
        self.task = make_task(config)
        self.rule = make_rule(config.select)
        self.models = None if config.model is None else model_factory(config)
        self.outcomes = outcomes or config.topics.outcomes is not None
        self.compare = compare
        self.starts: dict[str, list[Any]] = {}  # saved streams, from a holdout

    def blank_stream(self, name: str, index: int) -> Stream:
        model = None if self.models is None else self.models()
        return Stream(name, index, self.config, self.task, model)

    def new_stream(self, name: str, index: int) -> Stream:
        """A stream as its holdout left it. A holdout without streams serves all of them."""
        stream = self.blank_stream(name, index)
        start = self.starts.get(name) or self.starts.get(DEFAULT_STREAM)
        if start is not None:
            stream.load(start)
            stream.saved_revision = -1
        return stream
