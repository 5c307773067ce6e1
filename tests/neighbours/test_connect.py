"""PostgreSQL, Debezium, the worker and Debezium's JDBC sink, by the manual's recipe."""

import json

import pytest
from confluent_kafka import Producer

from tests.neighbours import recipe
from tests.producers.support import EVERY_EVENT
from tests.support.deployment import Deployment, merged

pytestmark = pytest.mark.timeout(1500)  # the first run fetches the servers

MORE_COLUMNS = "ALTER TABLE forecasts ADD plain numeric, ADD day date, ADD local timestamp;"
INSERT = "INSERT INTO forecasts (id, made_at, prediction, label, plain, day, local) VALUES "
BEFORE = INSERT + (
    "(1, '2026-01-22 07:00:00.25+01', 50.25, NULL, -26588.24,"
    " '2026-01-22', '2026-01-22 06:00:01.5');"
)
AFTER = INSERT + (
    "(2, '2026-01-23 06:00Z', -26588.24, NULL, 0.001953125, '2026-01-23', '2026-01-23 06:00'),"
    "(3, '2026-01-24 06:00Z', 0, NULL, 7, '2026-01-24', '2026-01-24 06:00');"
    "UPDATE forecasts SET label = -26588.24 WHERE id = 1;"
    "UPDATE forecasts SET label = -26588.24 WHERE id = 2;"
    "DELETE FROM forecasts WHERE id = 3;"
)
CHANGES = 7  # the deletion is followed by a tombstone

KEY = {"stream": "text", "event_id": "text", "selection": "text"}
INTERVAL = {"set_lower": "float8", "set_upper": "float8"}
SET = KEY | {"time": "timestamp", "time_text": "text", "epoch": "int8", "model_version": "int8"}
SET |= dict.fromkeys(("centre", "probability", "threshold", "alpha"), "float8")
OUTCOME = KEY | {"outcome": "text", "error": "float8", "epoch": "int8", "delay_ms": "int8"}


def wait_for_rows(connect, name, postgres, table, count):
    def written():
        found = postgres.rows(f"select * from {table}") if postgres.columns(table) else []
        return sum(row["event_id"] != "aborted" for row in found) >= count

    connect.wait_on(name, written, f"{count} rows in {table}")
    return postgres.rows(f"select * from {table} order by event_id, selection")


def cells(rows, *columns):
    return [tuple(row[column] for column in columns) for row in rows]


@pytest.fixture(scope="module")
def forecasts(postgres, connect, apicurio):
    """The table's changes, as JSON under the prefix `db` and as Avro under `avro`."""
    postgres.execute(recipe.TABLE + MORE_COLUMNS + BEFORE)
    in_avro = recipe.another_source(postgres, "avro", "forecasts")
    in_avro |= recipe.avro_converters(apicurio, source=True)
    sources = {"db": recipe.source(postgres), "avro": in_avro}
    for name, settings in sources.items():
        connect.add(name, settings)
    for sql, count in (("", 1), (AFTER, CHANGES)):  # a snapshot, and then the log
        postgres.execute(sql)
        for name in sources:
            connect.wait_for_records(name, f"{name}.public.forecasts", count)
    for name in sources:
        connect.remove(name)


def send_aborted_set(kafka, like):
    producer = Producer({"bootstrap.servers": kafka, "transactional.id": "aborting"})
    producer.init_transactions(60)
    producer.begin_transaction()
    key, value = json.loads(like.key()), json.loads(like.value())
    key["payload"]["event_id"] = value["payload"]["event_id"] = "aborted"
    producer.produce(like.topic(), json.dumps(value), json.dumps(key))
    assert producer.flush(60) == 0
    producer.abort_transaction(60)


def test_inserted_rows_become_typed_rows_of_sets_and_outcomes(
    forecasts, kafka, postgres, connect, tmp_path
):
    with Deployment(kafka, tmp_path, merged(EVERY_EVENT, recipe.WORKER), partitions=None) as d:
        d.catch_up()
        assert d.read(d.dead_letters) == []
        assert "3 sets" in d.command("replay", "--verify").stdout

        # The sink must pass over an aborted record, and write a repeated one once.
        first, *_, last = d.read("sets")
        send_aborted_set(kafka, first)
        d.send("sets", first.value(), first.key())
        d.send(
            "sets", *(it.replace(b'_id":"3"', b'_id":"end"') for it in (last.value(), last.key()))
        )
        d.flush()

    connect.add("sink", recipe.sink(postgres))
    sets = wait_for_rows(connect, "sink", postgres, "sets", 4)
    outcomes = wait_for_rows(connect, "sink", postgres, "outcomes", 2)
    connect.remove("sink")

    assert postgres.columns("sets") == SET | INTERVAL | {"prediction": "float8"}
    assert postgres.columns("outcomes") == OUTCOME | INTERVAL | {"label": "float8"}
    assert [row["event_id"] for row in sets] == ["1", "2", "3", "end"]
    assert cells(sets[:3], "time", "prediction", "set_lower", "set_upper", "centre") == [
        ("2026-01-22T06:00:00.25", 50.25, 48.25, 52.25, None),
        ("2026-01-23T06:00:00", -26588.24, -26590.24, -26586.24, None),
        ("2026-01-24T06:00:00", 0, -2, 2, None),
    ]
    assert cells(outcomes, "event_id", "outcome", "label", "error") == [
        ("1", "settled", -26588.24, 1),
        ("2", "settled", -26588.24, 0),
    ]


def test_avro_goes_from_debezium_to_the_sink_with_its_keys(
    forecasts, kafka, postgres, connect, apicurio, tmp_path
):
    topics = dict.fromkeys(("covariates", "labels"), "avro.public.forecasts")
    changes = {
        "topics": topics | {"output": "avro_sets", "outcomes": "avro_outcomes"},
        "fields": {"time": "day", "prediction": "plain"},
        "format": {"output": "avro"},
        "registry": {"url": apicurio.url},
    }
    with Deployment(kafka, tmp_path, merged(EVERY_EVENT, recipe.WORKER, changes), None) as d:
        d.catch_up()
        assert d.read(d.dead_letters) == []
        assert "3 sets" in d.command("replay", "--verify").stdout

    settings = recipe.sink(postgres) | recipe.avro_converters(apicurio)
    connect.add("avro-sink", settings | {"topics": "avro_sets,avro_outcomes"})
    sets = wait_for_rows(connect, "avro-sink", postgres, "avro_sets", 3)
    outcomes = wait_for_rows(connect, "avro-sink", postgres, "avro_outcomes", 2)
    connect.remove("avro-sink")

    assert postgres.columns("avro_sets") == SET | INTERVAL | {"prediction": "float8"}
    assert postgres.columns("avro_outcomes") == OUTCOME | INTERVAL | {"label": "float8"}
    assert cells(sets, "event_id", "time", "prediction", "set_upper") == [
        ("1", "2026-01-22T00:00:00", -26588.24, -26586.24),
        ("2", "2026-01-23T00:00:00", 0.001953125, 2.001953125),
        ("3", "2026-01-24T00:00:00", 7, 9),
    ]
    assert cells(outcomes, "label", "error") == [(-26588.24, 0), (-26588.24, 1)]


@pytest.mark.parametrize(
    ("prefix", "column", "first_ms"),
    [
        ("db", "day", 1_769_040_000_000),
        ("db", "local", 1_769_061_601_500),
        ("avro", "local", 1_769_061_601_500),
    ],
)
def test_dates_timestamps_and_numbers_of_any_scale_are_read_as_declared(
    forecasts, kafka, apicurio, tmp_path, prefix, column, first_ms
):
    sections = {
        "topics": dict.fromkeys(("covariates", "labels"), f"{prefix}.public.forecasts"),
        "fields": {"id": "@key.id", "time": column, "prediction": "plain"},
        "format": recipe.WORKER["format"],
        "registry": {"url": apicurio.url},
    }
    with Deployment(kafka, tmp_path, merged(EVERY_EVENT, sections), partitions=None) as d:
        d.catch_up()
        rows = [message["payload"] for message in d.sets()]
    assert cells(rows, "event_id", "prediction") == [("1", -26588.24), ("2", 0.001953125), ("3", 7)]
    assert rows[0]["time"] == first_ms


def test_sets_of_classes_become_a_row_for_each_selection(kafka, postgres, connect, tmp_path):
    sections = {
        "task": {"kind": "classification"},
        "threshold": {"initial": 0.5, "step": 0.1, "decay": 0.75},
        "selections": {"all": {"rule": "always"}, "strict": {"rule": "always", "alpha": 0.01}},
        "topics": {"output": "class_sets", "outcomes": "class_outcomes"},
        "format": {"layout": "flat"},
    }
    with Deployment(kafka, tmp_path, sections) as d:
        chances = {'cât "x"': 0.9, "dog": 0.1}
        d.send(d.covariates, {"event_id": 7, "time": "week 4", "probabilities": chances})
        d.send(d.labels, {"event_id": 7, "label": "dog"})
        d.flush()
        d.catch_up()

    connect.add("classes", recipe.sink(postgres) | {"topics": "class_sets,class_outcomes"})
    sets = wait_for_rows(connect, "classes", postgres, "class_sets", 2)
    outcomes = wait_for_rows(connect, "classes", postgres, "class_outcomes", 2)
    connect.remove("classes")

    classes = {"set_labels": "text", "set_size": "int8"}
    assert postgres.columns("class_sets") == SET | classes | {"prediction": "text"}
    assert postgres.columns("class_outcomes") == OUTCOME | classes | {"label": "text"}
    assert cells(sets, "selection", "alpha") == [("all", 0.1), ("strict", 0.01)]
    assert set(cells(sets, "time", "time_text", "prediction", "set_labels", "set_size")) == {
        (None, "week 4", 'cât "x"', r'["cât \"x\""]', 1)
    }
    assert cells(outcomes, "selection", "label", "error") == [
        ("all", "dog", 1),
        ("strict", "dog", 1),
    ]
