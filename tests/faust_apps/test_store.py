"""The table's format, with a dictionary in the place of the changelog."""

import json
import random
from pathlib import Path
from types import SimpleNamespace

import pytest

from onlinesci.config import make_config
from onlinesci.engine.checkpoint import Position
from onlinesci.engine.setup import Setup
from onlinesci.errors import CheckpointError, InputError
from onlinesci.faust.partition import Partition, Translator
from onlinesci.faust.store import Entry, Outgoing, Store, by_partition
from onlinesci.monitoring import logs
from tests.support.deployment import PAPER, merged

TUNED = {"task": {"kind": "regression"}}


def apply(table, writes):
    for key, value in writes:
        if value is None:
            table.pop(key, None)
        else:
            table[key] = value


def opened(table, generation=1, chunk_bytes=40):
    store = Store(0, generation, chunk_bytes)
    return store, *store.open(by_partition(table.items())[0])


def entry(name):
    return Entry(name.encode() * 50, [Outgoing("output", None, name.encode())])


def write(table, store, name, is_snapshot):
    apply(table, store.append(entry(name), is_snapshot))
    apply(table, store.finish(sent=True))


def test_a_crash_between_any_two_writes_leaves_the_last_whole_entry():
    table, chain = {}, []
    store, _, _ = opened(table)
    for name in "AbcDeF":
        chunks = store.append(entry(name), is_snapshot=name.isupper())
        assert len(chunks) > 1
        for chunk in chunks:
            assert opened(table)[1:] == (chain, [])
            apply(table, [chunk])
        chain = [entry(name)] if name.isupper() else [*chain, entry(name)]
        assert opened(table)[1:] == (chain, entry(name).outbox)
        for change in store.finish(sent=True):
            apply(table, [change])
            assert opened(table)[1:] == (chain, [])
    assert len(table) == len(chunks) + 1


def test_the_next_owner_clears_away_what_a_crash_left():
    table = {}
    store, _, _ = opened(table)
    write(table, store, "A", True)
    size = len(table)
    apply(table, store.append(entry("b"), False)[:1])
    apply(table, opened(table, 2)[0].append(entry("C"), True)[:1])
    store, entries, _ = opened(table, 3)
    assert (entries, store.snapshot_due) == ([entry("A")], True)
    write(table, store, "D", True)
    assert (opened(table)[1], len(table)) == ([entry("D")], size)


@pytest.mark.parametrize("wrote_before", [True, False])
def test_a_former_owner_that_wakes_up_changes_nothing(wrote_before):
    table = {}
    write(table, opened(table, 6)[0], "A", True)
    former, _, _ = opened(table, 7)
    if wrote_before:
        write(table, former, "B", True)
    owner, _, _ = opened(table, 8)
    write(table, owner, "C", True)
    for name in "XyZ":
        write(table, former, name, name.isupper())
    write(table, owner, "d", False)
    assert opened(table)[1] == [entry("C"), entry("d")]


def test_a_group_that_starts_its_generations_again_keeps_its_state():
    table = {}
    write(table, opened(table, 50)[0], "A", True)
    apply(table, opened(table, 1)[0].append(entry("B"), True))
    assert opened(table)[1] == [entry("B")]


@pytest.mark.parametrize(
    ("writes", "words"),
    [
        ([(b"1/0/1.1.1/0/1", None)], "entry 0 lacks a chunk"),
        ([(b"1/0/1.1.1/1/1", b"\0" * 20)], "checksum"),
        ([(b"1/0/1.1.1/0/0", b"")], "corrupt"),
        ([(b"1/0/1.1.1/%d/%d" % (e, c), None) for e in (0, 1) for c in (0, 1, 2)], "lost"),
        ([(b"2/0/anything", b"")], "newer release"),
        ([(b'"FR"', b"1")], "not OnlineSCI's"),
    ],
)
def test_damage_is_reported(writes, words):
    table = {}
    store, _, _ = opened(table)
    write(table, store, "A", True)
    write(table, store, "b", False)
    apply(table, writes)
    with pytest.raises(CheckpointError, match=words):
        opened(table)


def messages(count):
    rng = random.Random(0)
    for n in range(count):
        for topic, field in (("covariates", "prediction"), ("labels", "label")):
            value = json.dumps({"event_id": n, field: round(rng.gauss(18, 3), 2)}).encode()
            yield SimpleNamespace(
                topic=topic, partition=0, offset=n, timestamp=n, key=None, value=value, headers=()
            )


def restored(table, partitions=1, sections=PAPER):
    store, entries, unsent = opened(table, chunk_bytes=400)
    translator = Translator(Setup(make_config(sections)))
    return Partition(translator, Position(0, partitions), store, entries), unsent


def run(table, partition, batch):
    writes, outbox = partition.step(batch, 1000)
    apply(table, writes + partition.store.finish(bool(outbox)))
    return outbox


def test_replays_and_restores_change_no_output_and_the_table_stays_small():
    records = list(messages(1500))
    expected = run({}, restored({})[0], records)
    table, outbox, rng = {}, [], random.Random(1)
    partition, _ = restored(table)
    for end in range(2, len(records) + 1, 2):
        if end < 600 and rng.random() < 0.1:
            partition, _ = restored(table)
        outbox += run(table, partition, records[max(end - rng.randint(2, 9), 0) : end])
    assert outbox == expected
    assert len({key.split(b"/")[3] for key in table if b"." in key}) < 600  # of 1,200 entries
    with pytest.raises(InputError, match="had 1 partitions, and they have 2"):
        restored(table, partitions=2)


def recorded(name):
    """What the first release wrote. These files are never written again."""
    return json.loads(Path(__file__).with_name(name).read_text())


def table_of(saved):
    return {key.encode(): bytes.fromhex(value) for key, value in saved.items()}


def test_a_table_of_the_first_release_opens():
    """Its last batch, events 10 to 19, is stored but not sent."""
    table = table_of(recorded("table-v1.json"))
    partition, unsent = restored(table)
    records = list(messages(40))
    fresh, _ = restored({})
    run({}, fresh, records[:20])
    assert unsent == run({}, fresh, records[20:40]) != []
    assert run(table, partition, records) == run({}, fresh, records) != []
    assert partition.engine.status() == fresh.engine.status()


def test_a_self_tuned_table_of_the_first_release_goes_on_as_it_was_and_says_so_once(monkeypatch):
    """The table covers 100 events, and `later` is what that release gave for the next 60."""
    said = []
    monkeypatch.setattr(logs, "throttled", lambda _, message: said.append(message))
    saved, records = recorded("table-v1-tuned.json"), list(messages(160))
    table, outbox = table_of(saved["table"]), []
    for start in range(200, 320, 40):
        partition, _ = restored(table, sections=TUNED)
        outbox += run(table, partition, records[start : start + 40])
    assert [message.value.decode() for message in outbox] == saved["later"]
    assert partition.engine.status()[0].budget_spent is None
    [notice] = said
    assert "with the budget and the correction off" in notice

    fresh, _ = restored({}, sections=TUNED)
    assert b'"centre"' in run({}, fresh, records)[-1].value
    assert fresh.engine.status()[0].budget_spent is not None


@pytest.mark.parametrize("wrote_between", [True, False])
@pytest.mark.parametrize(
    ("inherited", "change"),
    [
        (False, {"task": {"alpha": 0.2}}),
        (True, {"task": {"alpha": 0.2}}),
        (True, {"budget": {"enabled": True}, "correction": {"enabled": True}}),
    ],
)
def test_changed_settings_restored_twice_open_one_epoch(inherited, change, wrote_between):
    records, changed = list(messages(300)), merged(TUNED, change)
    table = table_of(recorded("table-v1-tuned.json")["table"]) if inherited else {}
    run(table, restored(table, sections=TUNED)[0], [] if inherited else records[:200])
    [before] = restored(table, sections=TUNED)[0].engine.status()

    once, _ = restored(dict(table), sections=changed)
    expected = run({}, once, records)
    first, _ = restored(table, sections=changed)
    outbox = run(table, first, records[:210]) if wrote_between else []
    second, _ = restored(table, sections=changed)
    assert outbox + run(table, second, records) == expected
    assert json.loads(expected[-1].value)["epoch"] == before.epoch + 1
    assert second.engine.status() == once.engine.status()
