"""What all engines of one configuration share, built once."""

from collections.abc import Callable

from msgspec.structs import replace

from onlinesci.config import Config
from onlinesci.engine.stream import Stream
from onlinesci.method.course import Method
from onlinesci.method.saving import Saved
from onlinesci.models import model_factory
from onlinesci.records import DEFAULT_STREAM


class Setup:
    """`outcomes` reports each settlement and expiry; `compare` runs ACI beside each stream."""

    def __init__(self, config: Config, outcomes: bool = False, compare: bool = False) -> None:
        self.config = config
        self.mended: set[str] = set()  # faults of the first release that would have changed a set
        self.methods = {name: Method(spec, self.mended) for name, spec in config.specs().items()}
        self.score = next(iter(self.methods.values())).score  # any of them reads labels alike
        self.models = None if config.model is None else model_factory(config)
        self.outcomes = outcomes or config.topics.outcomes is not None
        self.compare = compare
        self.starts: dict[str, Saved] = {}  # saved streams, from a holdout
        self.maker: Callable[[Config, bool, bool], Setup] = Setup  # one that reads the holdout
        self._variants: dict[tuple[str, ...], Setup] = {}

    def blank_stream(self, name: str, index: int) -> Stream:
        return Stream(name, index, self.methods, None if self.models is None else self.models())

    def new_stream(self, name: str, index: int) -> Stream:
        """A stream as its holdout left it. A holdout without streams serves all of them."""
        stream = self.blank_stream(name, index)
        start = self.starts.get(name) or self.starts.get(DEFAULT_STREAM)
        if start is not None:
            stream.load(start, {})
            stream.is_saved = False
        return stream

    def without(self, sections: tuple[str, ...]) -> "Setup":
        """With `budget` or `correction` off, for state from before they were defaults."""
        if sections not in self._variants:
            off = {name: replace(getattr(self.config, name), enabled=False) for name in sections}
            config = replace(self.config, **off)
            same = _effects(config) == _effects(self.config)
            made = self if same else self.maker(config, self.outcomes, self.compare)
            self._variants[sections] = made
        return self._variants[sections]


def _effects(config: Config) -> list[tuple[bool, bool]]:
    return [(spec.budgeted, spec.corrected) for spec in config.specs().values()]
