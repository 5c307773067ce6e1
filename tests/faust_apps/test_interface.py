"""The records, and what `attach` refuses. No broker is needed."""

import json
import subprocess
import sys
import typing

import faust
import msgspec
import pytest

import onlinesci.faust as integration
from onlinesci import records
from onlinesci.config import make_config
from onlinesci.errors import InputError
from tests.support.deployment import PAPER, merged

SETS = [records.Interval(1.5, 2.0), records.Interval(None, None), records.Classes(["cat"])]


def example(made=SETS[0], time="2019-01-01T00:00:01Z"):
    return records.PredictionSet("42", "FR", time, made, "7", None, 0.8, 0.1, 0, 3)


@pytest.mark.parametrize("name", ["Interval", "Classes", "PredictionSet", "Outcome"])
def test_a_record_has_the_fields_and_types_of_its_message(name):
    def fields(kind):
        own = typing.get_type_hints(kind)
        return [(n, str(own[n]).replace("faust.", "")) for n in kind.__annotations__]

    assert fields(getattr(integration, name)) == fields(getattr(records, name))


@pytest.mark.parametrize("made", SETS)
def test_a_topic_reads_and_writes_the_workers_bytes(made):
    serializers = faust.App("records").serializers
    outcome = records.Outcome("42", "FR", "expired", made, None, None, 1, 5)
    for message in (example(made), outcome):
        kind, data = getattr(integration, type(message).__name__), msgspec.json.encode(message)
        record = serializers.loads_value(kind, data)
        assert type(record) is kind
        assert type(record.set) is getattr(integration, type(made).__name__)
        assert json.loads(serializers.dumps_value(kind, record)) == json.loads(data)


@pytest.mark.parametrize(
    ("time", "time_ms"),
    [("2019-01-01T01:00:01+01:00", 1_546_300_801_000), (1.5, 1500), ("noon", None), (None, None)],
)
def test_the_time_in_milliseconds(time, time_ms):
    data = msgspec.json.encode(example(time=time))
    assert integration.PredictionSet.loads(data).time_ms == time_ms


def test_a_later_field_is_ignored_and_a_wrong_one_named():
    data = msgspec.to_builtins(example())
    read = integration.PredictionSet.from_data
    assert read({**data, "later": 1}) == read(data) != read(data).derive(epoch=1)
    with pytest.raises(ValueError, match="set: lower: Expected"):
        read({**data, "set": {"lower": "1", "upper": None}})
    with pytest.raises(ValueError, match="event_id is missing"):
        read({})


@pytest.mark.parametrize(
    ("settings", "sections", "words"),
    [
        ({"processing_guarantee": "exactly_once"}, {}, "exactly_once"),
        ({"producer_acks": 1}, {}, "producer_acks"),
        ({"broker": "confluent://127.0.0.1"}, {}, "default driver"),
        ({}, {"join": {"repartition": True}}, "join.repartition"),
    ],
)
def test_what_would_break_the_guarantees_is_refused(settings, sections, words):
    with pytest.raises(InputError, match=words):
        integration.attach(faust.App("refused", **settings), make_config(merged(PAPER, sections)))


def test_a_second_attachment_needs_a_name():
    app, config = faust.App("twice"), make_config(PAPER)
    integration.attach(app, config)
    with pytest.raises(InputError, match="give another name"):
        integration.attach(app, config)
    assert integration.attach(app, config, name="second").status() == []
    assert list(app.tables) == list(app.agents) == ["onlinesci", "second"]


def test_without_faust_the_error_names_the_extra():
    code = "import sys; sys.modules['faust'] = None; import onlinesci.faust"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=90)
    assert "pip install 'onlinesci[faust]'" in done.stderr.splitlines()[-1]


def test_the_centre_is_optional():
    plain = msgspec.json.encode(example())
    corrected = msgspec.json.encode(msgspec.structs.replace(example(), centre=0.0))
    for data, centre in ((plain, None), (corrected, 0.0)):
        record = integration.PredictionSet.loads(data)
        assert record.centre == centre
        assert json.loads(record.dumps()) == json.loads(data)
    assert integration.PredictionSet(**json.loads(plain)).centre is None
