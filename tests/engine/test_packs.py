"""Waiting events in packs: their size, their bytes, and what a checkpoint holds of them."""

import tracemalloc
from zlib import crc32

import numpy as np
import pytest

from onlinesci import limits
from onlinesci.engine import checkpoint, packs
from onlinesci.engine.checkpoint import Position
from onlinesci.engine.index import SLOT_BITS, Index
from onlinesci.errors import CheckpointError
from onlinesci.records import Covariate, Label
from tests.support.engines import NOW_MS, Run, lane_of

FIXED = {"task": {"kind": "regression", "scale": 1}, "threshold": {"initial": 1}}


def events(numbers):
    return [Covariate(f"e{n}", prediction=float(n)) for n in numbers]


def labels(numbers):
    return [Label(f"e{n}", n + 0.5) for n in numbers]


def test_neither_the_objects_nor_a_snapshot_grow_with_the_backlog():
    run, sizes = Run(FIXED), []
    for start in range(0, 20_000, 2000):
        run.feed(*events(range(start, start + 2000))).pack(1000).save(full=True)
        sizes.append(len(run.frames[0]))
        assert len(run.engine.join.pending.young) == 1000
    assert len(run.engine.join.pending) == 20_000
    assert sizes[-1] - sizes[0] < 18_000 / 4


def test_the_index_finds_each_place_and_sheds_those_of_dropped_packs():
    index, chance, size, held = Index(), np.random.default_rng(1), 16_384, {}
    for serial in range(1, 60):
        held[serial] = chance.integers(2**32, size=size, dtype=np.uint32)
        index.add(held[serial], np.arange(size, dtype=np.uint64) + (serial << SLOT_BITS))
        if held.pop(serial - 20, None) is not None:
            index.sweep(size, list(held))
    assert 20 * size <= len(index) < 25 * size
    for serial, hashes in held.items():
        for slot in range(0, size, 7):
            assert serial << SLOT_BITS | slot in index.find(int(hashes[slot]))


def test_the_index_takes_any_hashes_however_many_places_share_one():
    index, chance, held = Index(), np.random.default_rng(2), {}
    shared = [0, 1 << 16, 1 << 24, 7, 2**32 - 1]  # three of them in one row

    def check():
        for hashed in shared:
            found = [place for place in index.find(hashed) if place >> SLOT_BITS in held]
            assert sorted(found) == [
                serial << SLOT_BITS | slot
                for serial, hashes in held.items()
                for slot in np.flatnonzero(hashes == hashed).tolist()
            ]

    for serial in range(1, 31):
        hashes = held[serial] = chance.integers(2**32, size=16_384, dtype=np.uint32)
        hashes[:500] = chance.choice(shared[: 1 + serial % 5], 500)
        index.add(hashes, np.arange(16_384, dtype=np.uint64) + (serial << SLOT_BITS))
    for serial in chance.permutation(list(held)).tolist():
        check()
        index.sweep(len(held.pop(serial)), list(held))
    index.sweep(16_384, [])
    index.sweep(16_384, [])
    assert len(index) == 0


def test_the_index_gives_memory_back_when_a_backlog_has_gone():
    index, size = Index(), 500_000
    hashes = np.random.default_rng(3).integers(2**32, size=size, dtype=np.uint32)
    tracemalloc.start()
    try:
        index.add(hashes, np.full(size, 1 << SLOT_BITS, np.uint64))
        index.add(hashes[:100], np.full(100, 2 << SLOT_BITS, np.uint64))
        full = tracemalloc.get_traced_memory()[0]
        index.sweep(size, [2])
        assert tracemalloc.get_traced_memory()[0] < full / 4
    finally:
        tracemalloc.stop()
    assert all(list(index.find(hashed)) == [2 << SLOT_BITS] for hashed in hashes[:100].tolist())


@pytest.mark.parametrize("disorder", [0, 300, 10**6])
def test_packing_bears_on_no_result_in_any_order_of_labels(monkeypatch, disorder):
    monkeypatch.setattr(packs, "MOST_EVENTS", 600)
    chance, count = np.random.default_rng(disorder), 4000
    order = np.argsort(np.arange(count) + disorder * chance.random(count)).tolist()
    sections = FIXED | {"limits": {"pending": count - 100}}
    packed, plain = (Run(sections).feed(*events(range(count))) for _ in range(2))
    for _ in range(4):
        packed.pack(600)
    assert packed.packed.count == 3000
    for start in range(0, count, 200):
        some = [n for n in order[start : start + 200] if n % 7]
        repeats = chance.integers(count, size=5).tolist()
        items = [
            *labels(some),
            *events(repeats),
            *events(range(count + start, count + start + 200)),
        ]
        plain.feed(*items)
        packed.feed(*items).pack(600).save()
        if start % 1400 == 1200:
            packed.crash()
    assert packed.results() == plain.results()


def test_labels_nearly_in_order_share_reads_and_scattered_ones_read_little(monkeypatch):
    run, sizes = Run(FIXED).feed(*events(range(24_000))), []
    for _ in range(3):
        run.pack(4000)
    read = run.packed.shelf.read
    monkeypatch.setattr(run.packed.shelf, "read", lambda *at: sizes.append(at[2]) or read(*at))
    chance = np.random.default_rng(4)
    run.feed(*labels(np.argsort(np.arange(4000) + 1000 * chance.random(4000)).tolist()))
    assert 0 < len(sizes) < 4000 / 50
    sizes.clear()
    run.feed(*labels((5000 + chance.choice(15_000, 30, replace=False)).tolist()))
    assert len(sizes) == 30
    assert sum(sizes) < run.packed.packs[0].size / 4


def test_events_that_were_read_and_get_no_label_do_not_pile_up(monkeypatch):
    monkeypatch.setattr(packs, "MOST_EVENTS", 1000)
    run = Run(FIXED)
    for start in range(0, 20_000, 1000):
        run.feed(*events(range(start, start + 1000))).pack(1000)
    tracemalloc.start()
    try:
        for n in range(0, 19_000, 20):
            assert run.packed.pop(f"e{n}").number == n + 1
        assert tracemalloc.get_traced_memory()[1] < 1_500_000
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("numbers", [[63], range(10)], ids=["alone", "with others"])
@pytest.mark.parametrize("end", [b"", b"\xc2"], ids=["cut short", "changed"])
def test_damage_is_noticed_however_an_event_is_read(numbers, end):
    run = Run(FIXED).feed(*events(range(128))).pack(64)
    [pack], shelf = run.packed.packs, run.packed.shelf
    shelf.put(pack.name, packs.bytes_of(shelf, pack)[:-1] + end)
    with pytest.raises(CheckpointError, match="missing or damaged"):
        run.feed(*labels(numbers))


def test_ids_with_one_hash_stay_apart():
    assert crc32(b"plumless") == crc32(b"buckeroo")
    run = Run(FIXED).feed(Covariate("plumless", prediction=1.0), *events(range(9))).pack(2)
    run.feed(Covariate("buckeroo", prediction=2.0), *events(range(9, 20))).pack(2)
    run.feed(Label("buckeroo", 2.0), Label("plumless", 9.0))
    assert [(one.event_id, one.error) for one in run.outcomes] == [("buckeroo", 0), ("plumless", 1)]


def test_one_label_settles_its_group_in_order_wherever_the_events_wait():
    run = Run(FIXED | {"fields": {"join_on": "target"}})
    for start in range(0, 600, 50):
        numbers = range(start, start + 50)
        run.feed(*(Covariate(f"e{n}", prediction=0.0, group=str(n % 10)) for n in numbers)).pack(40)
    for group in range(10):
        run.outcomes = []
        run.feed(Label(str(group), 1.0)).pack(40).pack(40).crash()
        assert [one.event_id for one in run.outcomes] == [f"e{n}" for n in range(group, 600, 10)]
    assert not run.engine.join.pending


def test_labels_that_never_come_do_not_keep_their_packs_whole():
    run = Run(FIXED)
    for start in range(0, 20_000, 100):
        late = [n for n in range(start - 500, start - 400) if n >= 0 and n % 50]
        run.feed(*events(range(start, start + 100)), *labels(late)).pack(64).save()
        assert sum(pack.count for pack in run.packed.packs) < 2 * run.packed.count + 300
    waiting = [f"e{n}" for n in range(20_000) if n >= 19_500 or not n % 50]
    assert list(run.crash().engine.join.pending) == waiting


def test_a_flood_of_expiries_is_cut_into_steps_that_a_restore_goes_on_with(monkeypatch):
    monkeypatch.setattr(limits, "EXPIRED_AT_ONCE", 10)
    sections, clocks = FIXED | {"join": {"label_timeout": "1s"}}, [1] * 45 + [5000] * 5
    whole, cut = Run(sections).feed_lane(lane_of(events(range(50)), clocks)), Run(sections)
    lanes, expired = (lane_of(events(range(50)), clocks), lane_of([])), []
    while lanes[0].items:
        cut.engine.merge(*lanes, NOW_MS)
        expired.append(len(cut.collect().pack(4).crash().outcomes))
    assert expired == [10, 20, 30, 40, 45]
    assert cut.results() == whole.results()


def test_any_damage_to_a_pack_is_refused():
    run = Run(FIXED).feed(*events(range(8))).pack(4)
    run.save()
    frame, pack = run.whole()
    damaged = [pack[:at] + bytes([pack[at] ^ 1]) + pack[at + 1 :] for at in range(len(pack))]
    for given in ([], [pack[:-1]], *([one] for one in damaged)):
        with pytest.raises(CheckpointError, match="corrupt"):
            checkpoint.restore(run.engine.setup, [frame, *given])


def test_a_snapshot_for_a_file_needs_no_pack():
    packed, plain = (Run(FIXED).feed(*events(range(90)), *labels([3])) for _ in range(2))
    packed.pack(8).feed(*labels([5]))
    assert packed.packed.count == 79
    frames = [checkpoint.snapshot(r.engine, Position()) for r in (packed, plain.feed(*labels([5])))]
    assert frames[0] == frames[1]


def test_a_selection_that_went_and_came_back_does_not_settle_its_old_sets():
    def sections(*names):
        return FIXED | {"selections": {name: {"rule": "always"} for name in names}}

    results = []
    for keep in (4, 100):
        run = Run(sections("a", "b")).feed(*events(range(20))).pack(keep)
        run.crash(sections("a"), full=True).crash(sections("a", "b"), full=True)
        results.append(run.feed(*labels(range(20))).results())
        assert [one.selection for one in run.outcomes] == ["a"] * 20
    assert results[0] == results[1]
