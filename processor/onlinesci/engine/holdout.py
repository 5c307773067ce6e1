"""Starting streams from labelled history: the model, the learned scale and the threshold."""

from collections.abc import Iterable

from msgspec.structs import replace

from onlinesci.engine.core import Engine
from onlinesci.engine.effects import Lane
from onlinesci.engine.setup import Setup
from onlinesci.engine.stream import Stream
from onlinesci.times import NEVER

EVIDENCE_ROWS = 20_000


class _Listening(Setup):
    """Its streams learn and gather evidence, and never leave warm-up."""

    def new_stream(self, name: str, index: int) -> Stream:
        stream = self.blank_stream(name, index)
        for track in stream.tracks:
            track.calibrator.warmup_left = track.calibrator.countdown = NEVER
            track.calibrator.epoch.allowance = 0
            track.calibrator.evidence.size = EVIDENCE_ROWS
        return stream


def study(setup: Setup, lanes: Iterable[Lane]) -> Engine:
    """Run over history without selecting. Each event is scored before its label is learned."""
    config = setup.config.without_cooldowns()
    config = replace(config, limits=replace(config.limits, stream_idle=None))
    engine = Engine(_Listening(config))
    for lane in lanes:
        engine.feed(lane, NEVER)
        engine.take_effects()
    return engine


def start_from(setup: Setup, studied: Engine) -> None:
    """Have each new stream of `setup` begin where its namesake in `studied` ended."""
    for past in studied.streams:
        stream = setup.blank_stream(past.name, 0)
        stream.inherit(past)
        getattr(stream.model, "flush", lambda: None)()
        for track, listened in zip(stream.tracks, past.tracks, strict=True):
            track.calibrator.corrected = listened.calibrator.corrected
            track.calibrator.start_from(listened.calibrator.evidence.rows())
        setup.starts[past.name] = stream.save(full=True)
