"""Packs on the local disk, and what a transaction does with packs that were not fetched."""

from onlinesci.engine import checkpoint, packs
from onlinesci.engine.state import Pending
from onlinesci.kafka.cache import Folder
from onlinesci.kafka.packs import PackChanges
from onlinesci.records import Covariate, Label
from tests.producers.support import EVERY_EVENT
from tests.support.engines import Run

PACK, DATA = packs.make([("e", Pending(0, 1, 0, None))], 1, 0, packs.MOST_BYTES)


def is_read_through(folder):
    (folder.path / f"{PACK.name}.pack").write_bytes(DATA[:-1] + b"?")
    return Folder(folder.path).lacking([PACK]) == [PACK]


def test_after_a_bad_file_each_partition_is_read_through_until_it_is_mended(tmp_path):
    first, second = Folder(tmp_path / "0"), Folder(tmp_path / "1")
    for folder in (first, second):
        folder.put(PACK.name, DATA)
        assert not is_read_through(folder)
    for _ in range(2):
        first.spoiled(PACK.name)
        assert is_read_through(first) and is_read_through(first)
        first.mended()
        assert not is_read_through(first) and is_read_through(second)


def test_a_folder_whose_file_could_not_be_replaced_is_not_mended(tmp_path):
    folder, file = Folder(tmp_path / "0"), tmp_path / "0" / f"{PACK.name}.pack"
    folder.spoiled(PACK.name)
    file.mkdir(parents=True)
    folder.put(PACK.name, DATA)
    folder.mended()
    file.rmdir()
    assert is_read_through(folder)


def test_packs_that_were_not_fetched_are_left_for_the_next_worker():
    run = Run(EVERY_EVENT).feed(*(Covariate(str(n), prediction=1.0) for n in range(100)))
    for _ in range(2):
        run.pack(10)
    PackChanges(run.packed, 1000, is_base=True)
    run.feed(*(Label(str(n), 1.0) for n in range(90) if n < 10 or n % 10)).save()
    engine = checkpoint.restore(run.engine.setup, run.frames, stock=checkpoint.unopened).engine
    engine.join.pack(10)
    changes = PackChanges(engine.join.pending.packed, 1000, is_base=True)
    assert (changes.state, changes.journal) == ([], [])
    assert engine.join.pending.packed.packs == run.packed.packs
    assert PackChanges(run.packed, 1000, is_base=False).journal
