"""What the state and the journal cost."""

from onlinesci import limits
from onlinesci.kafka.chain import Chain
from onlinesci.kafka.pacing import Pacer

COMMIT, FRAME_EACH, INPUT_EACH = 4 * 700, 150, 230  # bytes, on four partitions


def simulate(rate, sets_each_s):
    """A minute in ticks of 20 ms. Returns the bytes written for each of input, and the waits."""
    pacer, written, events, last_s, set_s, waits = Pacer(0), 0, 0, 0, None, []
    for tick in range(1, 3001):
        now_s, events = tick / 50, events + rate / 50
        pacer.earn(int(INPUT_EACH * rate / 50), now_s)
        if set_s is None and tick % round(50 * sets_each_s) == 0:
            set_s = now_s
        due = now_s - last_s >= 0.5
        if due or (set_s and pacer.allows):
            cost = int(COMMIT + FRAME_EACH * events)
            pacer.spend(cost, early=not due)
            waits += [now_s - set_s] if set_s else []
            written, events, last_s, set_s = written + cost, 0, now_s, None
    return written / (60 * rate * INPUT_EACH), waits


def test_a_slow_input_with_many_sets_is_not_outgrown():
    share, waits = simulate(100, sets_each_s=0.02)
    assert share < 4 / 3 and max(waits) <= 0.5


def test_rare_sets_and_fast_inputs_do_not_wait():
    assert max(simulate(20, sets_each_s=3.1)[1]) == 0
    assert max(simulate(2000, sets_each_s=0.02)[1]) == 0


def test_compaction_leaves_only_the_present_chain():
    chain, compacted = Chain(0), {}
    compacted.update(
        chain.append(b"x" * 3 * limits.CHUNK_BYTES, full=True, chunk_bytes=limits.CHUNK_BYTES)
    )
    for _ in range(50):
        compacted.update(chain.append(b"changes", full=False, chunk_bytes=limits.CHUNK_BYTES))
    records = chain.append(b"small", full=True, chunk_bytes=limits.CHUNK_BYTES)
    compacted.update(records)
    assert [key for key, value in compacted.items() if value is not None] == [b"0/0"]
    assert records[-1][0] == b"0/0"  # a reader starts afresh at it, and so ignores the tombstones
