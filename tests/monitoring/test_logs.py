"""Log lines, and the notices that a commit gives rise to."""

import json
import math
import re
from dataclasses import replace
from types import SimpleNamespace

import pytest
from msgspec import structs

from onlinesci.monitoring import logs
from onlinesci.monitoring.board import view_of
from onlinesci.monitoring.notices import Notices
from onlinesci.records import Covariate
from tests.monitoring.engines import engine_with

HOSTILE = 'a"\n2030-01-01T00:00:00.000Z ERROR forged\r\x1b[2J\u2028%s'


def test_a_text_line_stays_one_printable_line(start_logs):
    lines = start_logs()
    logs.warning("dead letter", reason="bad_id", offset=7, stream="two words")
    logs.error(HOSTILE, stream=HOSTILE)
    plain, hostile = lines()
    time, rest = plain.split(" ", 1)
    assert re.fullmatch(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d\.\d{3}Z", time)
    assert rest == 'WARNING dead letter reason=bad_id offset=7 stream="two words"'
    assert hostile.isprintable() and hostile.count("forged") == 2


def test_a_json_line_is_strict_json(start_logs):
    lines = start_logs(log={"format": "json"})
    logs.info("processing", stream=HOSTILE, pending=3, fcp=math.nan, bound=None)
    (line,) = lines()
    entry = json.loads(line, parse_constant=pytest.fail)
    assert entry.pop("time").endswith("Z")
    fields = {"stream": HOSTILE, "pending": 3, "fcp": "nan", "bound": None}
    assert entry == {"level": "info", "message": "processing", **fields}


def test_the_level_hides_what_is_below_it(start_logs):
    lines = start_logs(log={"level": "error"})
    logs.warning("hidden")
    logs.error("shown")
    assert [line.split()[-1] for line in lines()] == ["shown"]


@pytest.mark.parametrize("format", ["text", "json"])
def test_secrets_are_hidden(start_logs, format):
    lines = start_logs(
        log={"format": format},
        kafka={"client": {"sasl.password": 'hun"ter2', "sasl.username": "alice"}},
        registry={"url": "http://bob:swordfish@127.0.0.1:1"},
    )
    logs.error('alice gave hun"ter2', detail="swordfish was refused")
    (line,) = lines()
    assert "alice gave [secret]" in line and "[secret] was refused" in line


def test_a_flood_gives_a_line_every_30_seconds_with_its_count(start_logs, monkeypatch):
    lines = start_logs(log={"format": "json"})
    clock = SimpleNamespace(monotonic=lambda: tick / 100)
    monkeypatch.setattr(logs, "time", clock)
    for tick in range(6001):
        logs.throttled("flood", "dead letter", 2)
        if tick == 5:
            logs.throttled("other", "another kind")
    said = [(entry["message"], entry["times"]) for entry in map(json.loads, lines())]
    assert said == [("dead letter", 2), ("another kind", 1), *[("dead letter", 6000)] * 2]


@pytest.mark.parametrize(
    ("status", "counts", "message"),
    [
        ({"frozen": True}, {}, "a stream is frozen stream=a partition=3"),
        ({"frozen": True, "below_critical_level": True}, {}, "below the critical level"),
        ({"silent": True, "frozen": True, "below_critical_level": True}, {}, "stream is silent"),
        ({"silent": True, "budget_spent": 1.2}, {}, "its model cannot reach alpha stream=a"),
        ({"budget_spent": 0.8}, {}, "nearly spent its error budget stream=a"),
        ({"budget_spent": 0.79}, {}, None),
        ({"restarts": 1, "epoch": 1}, {}, "a stream restarted stream=a partition=3 epoch=1"),
        ({"frozen": True, "selection": "up"}, {}, "frozen stream=a selection=up partition=3"),
        ({}, {"assumed_labels": 1, "rejected": {"late_label": 2}}, "after join.missing_label"),
        ({}, {"evicted": 4}, "given up early partition=3 times=4"),
        ({}, {"future_times": 1}, "past join.max_future"),
        ({}, {"orphans": 200}, "most labels find no covariate"),
        ({"labelled": 300}, {"orphans": 200}, None),
    ],
)
def test_a_change_is_noticed_once(start_logs, status, counts, message):
    lines, notices = start_logs(), Notices(3)
    before = view_of(engine_with([Covariate("1", "a", prediction=0.0)]))
    after = replace(
        before,
        statuses=[structs.replace(before.statuses[0], **status)],
        counts=structs.replace(before.counts, **counts),
    )
    notices.compare(before, after, [(before.statuses[0], after.statuses[0])])
    assert [message in line for line in lines()] == ([True] if message else [])
    logs._throttled.clear()
    notices.compare(after, after, [(after.statuses[0],) * 2])
    assert lines() == []
