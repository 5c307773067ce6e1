"""Checkpoints that are damaged, from another release, or made under other settings."""

import contextlib
import functools
import json
import math
import struct
import zlib
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from onlinesci.engine import checkpoint
from onlinesci.engine.settings import Changes, config_under, settings_of
from onlinesci.errors import CheckpointError, InputError
from onlinesci.formats.statefile import read_state
from onlinesci.records import Covariate, Label
from tests.engine.configurations import CONFIGURATIONS, LIMITS, records
from tests.support.deployment import merged
from tests.support.engines import Run, lane_of, setup_of
from tests.support.tables import write_prices

SECTIONS = CONFIGURATIONS["ridge"] | LIMITS
HEADER = 18


@functools.cache
def chain():
    run, timed = Run(SECTIONS), records("regression", 150)
    for start in range(0, len(timed), 110):
        part = timed[start : start + 110]
        run.feed_lane(lane_of([item for _, item in part], [clock for clock, _ in part])).save()
    return run.engine.setup, run.frames


@settings(max_examples=300)
@given(st.data())
def test_any_damage_is_noticed(data):
    setup, frames = chain()
    index = data.draw(st.integers(0, len(frames) - 1))
    frame = frames[index]
    start = data.draw(st.integers(0, HEADER) | st.integers(0, len(frame)))
    damaged = frame[:start] + data.draw(st.binary(max_size=8))
    damaged += frame[start + data.draw(st.integers(0, 8) | st.just(len(frame))) :]
    if damaged != frame:
        with pytest.raises(CheckpointError):
            checkpoint.restore(setup, [*frames[:index], damaged, *frames[index + 1 :]])


@settings(max_examples=400)
@given(st.data())
def test_damage_under_a_right_checksum_gives_no_crash_and_no_infinite_threshold(data):
    setup, (frame, *_) = chain()
    body = bytearray(frame[HEADER:])
    place = data.draw(st.integers(0, 1200) | st.integers(0, len(body) - 3))
    body[place : place + 2] = data.draw(st.just(b"\x7f\xf8") | st.binary(min_size=2, max_size=2))
    resealed = frame[:6] + struct.pack(">QI", len(body), zlib.crc32(body)) + body
    with contextlib.suppress(CheckpointError, InputError):
        engine = checkpoint.restore(setup, [bytes(resealed)]).engine
        assert all(math.isfinite(status.threshold) for status in engine.status())


def test_a_threshold_that_is_not_finite_is_refused():
    run = Run(SECTIONS).feed(Covariate("a", features=[1.0]))
    run.engine.streams.by_index[0].tracks[0].calibrator.epoch.threshold = math.nan
    with pytest.raises(CheckpointError, match="corrupt"):
        run.crash()


@pytest.mark.parametrize("order", [[], [1, 2], [0, 2], [0, 1, 1], [0, 2, 1]])
def test_a_missing_or_misplaced_frame_is_noticed(order):
    setup, frames = chain()
    with pytest.raises(CheckpointError, match=r"incomplete|empty"):
        checkpoint.restore(setup, [frames[index] for index in order])


def test_a_newer_format_asks_for_an_upgrade():
    setup, (frame, *_) = chain()
    newer = frame[:4] + struct.pack(">H", checkpoint.VERSION + 1) + frame[6:]
    with pytest.raises(CheckpointError, match="newer release"):
        checkpoint.restore(setup, [newer])


GIVEN = {
    "task": {"kind": "regression", "scale": 1},
    "select": {"rule": "prediction", "at_least": 0},
    "threshold": {"initial": 1, "step": 1},
}


def waiting_run():
    events = Covariate("a", prediction=0.0), Covariate("b", prediction=0.0)
    return Run(GIVEN).feed(*events, Label("a", 9.0))


@pytest.mark.parametrize(
    ("change", "epoch"),
    [
        ({"task": {"alpha": 0.3}}, 1),
        ({"threshold": {"step": 5}}, 1),
        ({"select": {"at_least": -4}}, 1),
        ({"threshold": {"initial": 7}}, 0),
        ({"join": {"label_timeout": "1h"}}, 0),
        ({"task": {"score": "absolute", "bound": 1000}}, 0),
    ],
)
def test_a_safe_change_keeps_the_threshold_and_old_events_settle_into_their_epoch(change, epoch):
    run = waiting_run()
    threshold = run.status.threshold
    status = run.crash(merged(GIVEN, change)).status
    assert (status.threshold, status.epoch) == (threshold, epoch)
    status = run.feed(Label("b", 9.0)).status
    assert status.settled == 2 and (status.threshold == threshold) == bool(epoch)


@pytest.mark.parametrize(("join_on", "settled_before"), [(None, 0), ("target", 0), ("target", 1)])
def test_a_label_that_came_first_and_is_outside_a_new_range_settles_nothing(
    join_on, settled_before
):
    sections = GIVEN | ({"fields": {"join_on": join_on}} if join_on else {})
    earlier, event = (Covariate(key, prediction=1.0, group=join_on and "a") for key in "za")
    run = Run(sections).feed(*[earlier] * settled_before, Label("a", -5.0))
    run.crash(merged(sections, {"task": {"label_at_least": 0}})).feed(event)
    assert (run.rejected, list(run.engine.join.pending)) == ([], ["a"])
    assert (run.engine.counts.orphans, len(run.engine.join.parked)) == (1 - settled_before, 0)
    run.crash(full=True).feed(Label("a", 1.0))
    assert [outcome.label for outcome in run.outcomes] == [-5.0] * settled_before + [1.0]


@pytest.mark.parametrize(
    ("section", "key", "value"),
    [
        ("task", "scale", 2),
        ("task", "side", "lower"),
        ("task", "bound", 50),
        ("select", "rule", "previous_label"),
        ("model", "kind", "autoregressive"),
        ("fields", "stream", "zone"),
        ("join", "clock", "field"),
        ("topics", "labels", "other"),
    ],
)
def test_any_other_change_is_refused_by_name(section, key, value):
    with pytest.raises(InputError, match=rf"{section}\.{key} was .*, now "):
        waiting_run().crash(merged(GIVEN, {section: {key: value}}))


def test_an_audit_reads_a_date_and_an_hour_as_the_worker_did():
    table = {"timezone": "America/Chicago", "hour_ending": True, "date_order": "mdy"}
    assert settings_of(setup_of(GIVEN | {"table": table})) == settings_of(setup_of(GIVEN))
    two = GIVEN | {"fields": {"time": ["date", "hour"]}}
    then, now = setup_of(two | {"table": table}), setup_of(two | {"table": {"timezone": "UTC"}})
    changes = Changes(settings_of(then), settings_of(now))
    assert not changes.refused and not changes.new_epochs
    assert config_under(now.config, changes).table == then.config.table


def test_an_audit_takes_old_values_from_a_checkpoint_but_never_an_import_path():
    now = setup_of(merged(GIVEN, {"select": {"rule": "feature", "feature": "new"}}))
    before = settings_of(now) | {"select.feature": "a:b"}
    assert config_under(now.config, Changes(before, settings_of(now))).select.feature == "a:b"
    before["select.rule"] = "os:system"
    assert config_under(now.config, Changes(before, settings_of(now))).select.rule == "feature"


def test_a_reset_lets_even_the_task_change():
    run = waiting_run().feed(Label("early", 3.0))
    run.save()
    sections = {"task": {"kind": "testing"}, "threshold": {"initial": 0.5}}
    run.engine = checkpoint.restore(setup_of(sections), run.frames, "reset").engine
    status = run.feed(Covariate("early", probability=0.9), Label("early", "1")).status
    assert (status.settled, status.expired, status.epoch) == (2, 1, 1)


def test_a_reset_takes_the_holdout_and_a_clock_that_is_behind(tmp_path):
    run = Run(GIVEN).feed(Covariate("a", prediction=0.0), at_ms=10**12)
    run.save()
    sections = {
        "task": {"kind": "regression"},
        "model": {"kind": "autoregressive"},
        "warmup": {"holdout": str(write_prices(tmp_path / "holdout.csv", 300))},
        "join": {"label_timeout": "1s"},
    }
    run.engine = checkpoint.restore(setup_of(sections), run.frames, "reset").engine
    new = Run(sections)
    for one in (run, new):
        one.feed(Covariate("b"), Label("b", 25.0), Covariate("c"), at_ms=0)
        one.feed(Covariate("d"), Covariate("e"), at_ms=2000)
    assert [made.set for made in run.sets[1:]] == [made.set for made in new.sets] != []
    assert list(run.engine.join.pending) == ["d", "e"]


FIXTURES = Path(__file__).parent / "fixtures"


def near(value):
    return pytest.approx(value) if isinstance(value, float) else value


def test_each_format_has_its_fixtures():
    versions = {folder.name for folder in FIXTURES.glob("format-*")}
    assert versions == {f"format-{n}" for n in range(1, checkpoint.VERSION + 1)}


@pytest.mark.parametrize(
    "file", sorted(FIXTURES.glob("*/*.osci")), ids=lambda file: f"{file.parent.name}/{file.stem}"
)
def test_stored_state_of_every_format_opens_whole(file):
    """Never make these again: they stand for what users have stored."""
    case = json.loads(file.with_suffix(".json").read_text())
    run = Run(case["configuration"])
    [restored] = read_state(file, run.engine.setup)
    assert not restored.changes.keys and list(restored.position.offsets) == case["offsets"]
    run.engine = restored.engine
    then = [Label(**item) if "value" in item else Covariate(**item) for item in case["then"]]
    run.feed(*then, at_ms=run.engine.join.clock.now_ms)
    emitted = [[made.event_id, made.threshold, made.prediction] for made in run.sets]
    assert len(emitted) == len(case["sets"]) > 0
    assert emitted == [list(map(near, row)) for row in case["sets"]]
    for status, expected in zip(run.engine.status(), case["streams"], strict=True):
        assert [getattr(status, key) for key in expected] == list(map(near, expected.values()))
