"""Driving an engine directly."""

import msgspec

from onlinesci.config import make_config
from onlinesci.engine import checkpoint
from onlinesci.engine.checkpoint import Position
from onlinesci.engine.core import Engine
from onlinesci.engine.effects import Lane
from onlinesci.formats.rows import make_setup, table_lanes
from onlinesci.records import Label

NOW_MS = 1_800_000_000_000
CIFAR = ["airplane", "automobile", "bird", "cat", "deer", "dog", "frog", "horse", "ship", "truck"]


def setup_of(sections, **options):
    return make_setup(make_config(sections), outcomes=True, **options)


def lane_of(items, clocks_ms=None, more_to_come=False):
    lane = Lane()
    items = list(items)
    lane.extend(items, list(clocks_ms or [0] * len(items)), list(range(len(items))))
    lane.more_to_come = more_to_come
    return lane


def interleave(events, delay=0):
    """Pairs of a covariate and a label's value as records, each label `delay` events late."""
    records = []
    for number, (covariate, _) in enumerate(events):
        records.append(covariate)
        if number >= delay:
            records.append(Label(events[number - delay][0].id, events[number - delay][1]))
    return records + [Label(c.id, value) for c, value in events[max(len(events) - delay, 0) :]]


class Run:
    """An engine, with all that it has emitted."""

    def __init__(self, sections, **options):
        self.engine = Engine(setup_of(sections, **options))
        self.sets, self.outcomes, self.rejected = [], [], []
        self.frames = []

    def feed(self, *items, at_ms=0):
        return self.feed_lane(lane_of(items, [at_ms] * len(items)))

    def feed_lane(self, lane):
        self.engine.feed(lane, NOW_MS)
        return self.collect()

    def feed_table(self, path, delay=0):
        for lane in table_lanes(path, self.engine.setup.config, delay):
            self.feed_lane(lane)
        return self

    def collect(self):
        effects = self.engine.take_effects()
        self.sets += effects.sets
        self.outcomes += effects.outcomes
        self.rejected += [refusal.reason for refusal, _ in effects.rejected]
        return self

    def save(self, full=False):
        full = full or not self.frames
        frame = checkpoint.save(
            self.engine, Position(sequence=0 if full else len(self.frames)), full
        )
        self.frames = [frame] if full else [*self.frames, frame]

    def pack(self, keep):
        """As a worker does before a checkpoint."""
        self.engine.join.pack(keep)
        for pack in self.packed.spent:
            self.packed.drop(pack)
        return self

    @property
    def packed(self):
        return self.engine.join.pending.packed

    def whole(self):
        """The frames, and the packs that the last one names."""
        return checkpoint.with_packs(self.engine, self.frames)

    def crash(self, sections=None, full=False):
        """Checkpoint, and go on with a restored engine."""
        self.save(full)
        setup = self.engine.setup if sections is None else setup_of(sections)
        self.engine = checkpoint.restore(setup, self.whole(), follow=True).engine
        return self

    @property
    def status(self):
        [only] = self.engine.status()
        return only

    def results(self):
        """All that can be observed, as plain data."""
        engine = self.engine
        waiting = list(engine.join.pending), list(engine.join.parked)
        seen = self.sets, self.outcomes, self.rejected, engine.status(), engine.counts, waiting
        return msgspec.to_builtins(seen)
