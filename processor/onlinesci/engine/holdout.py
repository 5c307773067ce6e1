"""Starting streams from labelled history: the model, the learned scale and the threshold."""

from collections.abc import Iterable

from msgspec.structs import replace

from onlinesci.config.method import ThresholdConfig
from onlinesci.engine.core import Engine
from onlinesci.engine.effects import Lane
from onlinesci.engine.join import NEVER
from onlinesci.engine.setup import Setup
from onlinesci.engine.stream import Stream

EVIDENCE_ROWS = 20_000


class _Listening(Setup):
    """Its streams learn and gather evidence, and never leave warm-up."""

    def new_stream(self, name: str, index: int) -> Stream:
        stream = self.blank_stream(name, index)
        stream.calibrator.warmup_left = stream.calibrator.countdown = NEVER
        stream.calibrator.evidence.size = EVIDENCE_ROWS
        return stream


def study(setup: Setup, lanes: Iterable[Lane]) -> Engine:
    """Run over history without selecting. Each event is scored before its label is learned."""
    engine = Engine(_Listening(replace(setup.config, threshold=ThresholdConfig())))
    for lane in lanes:
        engine.feed(lane, NEVER)
        engine.take_effects()
    return engine


def start_from(setup: Setup, studied: Engine) -> None:
    """Have each new stream of `setup` begin where its namesake in `studied` ended."""
    for past in studied.indexed:
        stream = setup.blank_stream(past.name, 0)
        stream.model, stream.holdout_events = past.model, past.events
        getattr(stream.model, "flush", lambda: None)()
        stream.scale, stream.scale_labels = past.scale, past.scale_labels
        stream.calibrator.start_from(past.calibrator.evidence.rows())
        setup.starts[past.name] = stream.save(full=True)
