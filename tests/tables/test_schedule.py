"""When a table's labels arrive."""

import random
from datetime import UTC, datetime, timedelta
from itertools import groupby

import pytest

from onlinesci.config import make_config
from onlinesci.engine.core import Engine
from onlinesci.errors import InputError
from onlinesci.formats import rows
from onlinesci.formats.schedule import Schedule
from onlinesci.records import Covariate, Label, Rejected

START = datetime(2021, 3, 1, tzinfo=UTC)
CLOCKS = pytest.mark.parametrize("clock", ["record", "field"])


def write(tmp_path, events, start=START):
    """From pairs of a stream and an hour. An event's id is `stream:hour`."""
    lines = [
        f"{stream}:{hour},{stream},{(start + timedelta(hours=hour)).isoformat()},1,2"
        for stream, hour in events
    ]
    path = tmp_path / "table.csv"
    path.write_text("\n".join(["event_id,stream,time,prediction,label", *lines]))
    return path


def hourly(count, streams="a"):
    return [(stream, hour) for hour in range(count) for stream in streams]


def configure(clock="record", **sections):
    return make_config({"task": {"kind": "regression"}, "join": {"clock": clock}, **sections})


def lanes(path, delay=0, batch=None, clock="record", warn=None, **sections):
    config, schedule = configure(clock, **sections), Schedule.parse(delay, batch)
    return list(rows.table_lanes(path, config, schedule, warn=warn))


def items(*arguments, **options):
    return [item for lane in lanes(*arguments, **options) for item in lane.items]


def order(*arguments, **options):
    return [(isinstance(item, Label), item.id) for item in items(*arguments, **options)]


def known(sequence):
    """For each event, the hours of its own stream whose labels came before it."""
    seen, result = {}, {}
    for is_label, key in sequence:
        stream, hour = key.split(":")
        if is_label:
            seen.setdefault(stream, set()).add(int(hour))
        else:
            result[stream, int(hour)] = set(seen.get(stream, ()))
    return result


def runs(sequence):
    return [len(list(run)) for _, run in groupby(is_label for is_label, _ in sequence)]


@CLOCKS
@pytest.mark.parametrize(
    ("timed", "counted"),
    [
        (("1d", None), (24, None)),
        (("90m", None), (1, None)),
        ((0, "1d"), (0, 24)),
        (("2h", "1d"), (2, 24)),
        (("2h", 24), (2, 24)),
        ((2, "1d"), (2, 24)),
        ((3, 1), (3, None)),
    ],
)
def test_on_one_hourly_stream_hours_and_rows_agree(tmp_path, clock, timed, counted):
    path = write(tmp_path, hourly(100))
    assert order(path, *timed, clock) == order(path, *counted, clock)


def test_a_batch_of_events_is_followed_by_its_labels(tmp_path):
    path = write(tmp_path, hourly(60))
    assert runs(order(path, 0, 24)) == [24, 24, 24, 24, 12, 12]
    assert runs(order(path, 2, 24)) == [26, 24, 24, 24, 10, 12]


LAYOUTS = {
    "by time": lambda event: event[::-1],
    "by stream": lambda event: event,
    "by day and stream": lambda event: (event[1] // 24, event),
}


@CLOCKS
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(
    ("delay", "batch", "knows"),
    [
        ("1d", None, lambda label, event: label + 24 < event),
        (0, "1d", lambda label, event: label // 24 < event // 24),
        ("6h", "1d", lambda label, event: label // 24 < (event - 6) // 24),
    ],
)
def test_an_event_knows_exactly_the_labels_that_are_due(
    tmp_path, clock, layout, delay, batch, knows
):
    chance = random.Random(1)
    lengths = {"a": 100, "b": 60, "c": 500, "d": 300}  # c outlasts a and b by over the timeout
    events = [(s, h) for s, n in lengths.items() for h in range(n) if chance.random() < 0.8]
    path = write(tmp_path, sorted(events, key=LAYOUTS[layout]))
    assert known(order(path, delay, batch, clock)) == {
        (stream, hour): {h for s, h in events if s == stream and knows(h, hour)}
        for stream, hour in events
    }
    engine = Engine(rows.make_setup(configure(clock)))
    for lane in lanes(path, delay, batch, clock):
        engine.feed(lane, 2**42)
    assert sum(stream.labelled for stream in engine.streams) == len(events)


def test_no_event_of_another_stream_comes_after_a_label_that_is_not_due(tmp_path):
    latest = -100
    for is_label, key in order(write(tmp_path, hourly(80, "abc")), "1d"):
        hour = int(key[2:])
        assert is_label or hour > latest + 24
        latest = hour if is_label else latest


@pytest.mark.parametrize(
    ("zone", "midnight", "batch", "sizes"),
    [
        ("Europe/Paris", "2021-03-27T00:00+01:00", "1d", [24, 23, 24]),
        ("Europe/Paris", "2021-10-30T00:00+02:00", "1d", [24, 25, 24]),
        ("Europe/Paris", "2021-10-31T00:00+02:00", "6h", [7, 6, 6]),
        ("Europe/Paris", "2021-10-31T00:00+02:00", "1h", [1] * 6),
        ("Europe/Paris", "2021-03-28T00:00+01:00", "2h", [2, 1, 2]),
        ("Europe/Paris", "2021-03-26T00:00+01:00", "1w", [71, 168]),
        ("America/Sao_Paulo", "2018-11-03T00:00-03:00", "1d", [24, 23, 24]),
        ("America/Sao_Paulo", "2018-02-16T00:00-02:00", "1d", [24, 25, 24]),
        (None, "2021-03-27T00:00+01:00", "1d", [1, 24, 24]),
    ],
)
def test_batches_follow_the_wall_clock(tmp_path, zone, midnight, batch, sizes):
    path = write(tmp_path, hourly(sum(sizes)), datetime.fromisoformat(midnight))
    assert runs(order(path, 0, batch, table={"timezone": zone}))[::2] == sizes


@CLOCKS
@pytest.mark.parametrize("schedule", [("1d", None), (5, "1d"), ("3h", 7), (2, 7), (5, None)])
def test_the_size_of_the_readers_batches_changes_nothing(tmp_path, monkeypatch, clock, schedule):
    path, read = write(tmp_path, hourly(90, "ab")), rows.read_side_by_side

    def row_by_row(*arguments):
        for (whole,) in read(*arguments):
            for at in range(len(whole.lines)):
                cut = {name: getattr(whole, name)[at : at + 1] for name in whole._fields[:3]}
                yield [whole._replace(**cut)]

    def records():
        found = lanes(path, *schedule, clock)
        return [r for x in found for r in zip(x.items, x.clocks_ms, x.sources, strict=True)]

    expected = records()
    monkeypatch.setattr(rows, "read_side_by_side", row_by_row)
    assert records() == expected


@pytest.mark.parametrize("layout", LAYOUTS)
def test_only_a_delays_worth_of_labels_is_held(tmp_path, layout):
    path = write(tmp_path, sorted(hourly(2000, "ab"), key=LAYOUTS[layout]))
    waiting = most = 0
    for is_label, _ in order(path, "1d"):
        waiting += -1 if is_label else 1
        most = max(most, waiting)
    assert (most, waiting) == (50, 0)


@pytest.mark.parametrize("hours", [[50, 51, 52, 0], [0, 1, 30, 20]])
def test_a_stream_that_goes_back_in_time_is_refused(tmp_path, hours):
    with pytest.raises(InputError, match=r"line \d+ goes back in time in the stream 'a'"):
        lanes(write(tmp_path, [("a", hour) for hour in hours]), "1d")


def test_a_delay_that_would_expire_every_event_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"8 days late.*join\.label_timeout"):
        lanes(write(tmp_path, hourly(3)), "7d", "1d", "field")


NEED_TIME = pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"delay": "1d"}, "--label-delay"),
        ({"batch": "1d"}, "--label-batch"),
        ({"select": {"cooldown": "6h"}}, "select.cooldown"),
    ],
)


@NEED_TIME
@pytest.mark.parametrize("text", ["prediction,label\n1,2", "time,prediction,label\n2024-Q1,1,2"])
def test_a_table_without_times_is_refused_where_they_are_needed(tmp_path, options, cause, text):
    (path := tmp_path / "table.csv").write_text(text)
    with pytest.raises(InputError, match=f"{cause} needs each row's time.*fields.time"):
        lanes(path, **options)


@NEED_TIME
def test_a_row_without_a_time_is_rejected_with_its_label(tmp_path, options, cause):
    (path := tmp_path / "table.csv").write_text("time,prediction,label\n,1,2\n2024-01-01,1,2")
    found = items(path, **options)
    assert list(map(type, found)) == [Rejected, Covariate, Label], cause
    assert found[0].reason == "bad_time"


@pytest.mark.parametrize("given", [("-1", None), ("soon", None), ("1.5", None), (0, 0), (0, "")])
def test_what_is_neither_rows_nor_a_duration_is_refused(given):
    with pytest.raises(InputError, match=r"a number of rows from .*, or a duration"):
        Schedule.parse(*given)


def test_a_count_of_interleaved_rows_says_what_time_it_spans(tmp_path):
    events, said = hourly(50, "abcdefghijkl"), []
    lanes(write(tmp_path, events), "1d", warn=said.append)
    lanes(write(tmp_path, sorted(events)), 24, warn=said.append)
    assert not said
    lanes(write(tmp_path, events), 24, warn=said.append)
    assert "12 streams: 24 rows span about 2 hours" in said[0]
