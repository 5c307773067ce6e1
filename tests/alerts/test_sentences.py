# ruff: noqa: E501
"""What an alert says, and that its record counts what it said."""

from types import SimpleNamespace

import pytest

from onlinesci.alerts.alert import Screen
from onlinesci.alerts.app import Alerts
from onlinesci.alerts.messages import Messages
from onlinesci.alerts.record import entry_of, settle, tally, trimmed
from onlinesci.alerts.sentence import Wording
from onlinesci.config import make_config
from onlinesci.engine.settings import settings_of
from onlinesci.errors import InputError
from onlinesci.formats.encode import Encoders
from onlinesci.formats.rows import make_setup
from onlinesci.records import Classes, Interval, Outcome, PredictionSet
from tests.support.deployment import merged
from tests.support.registry import Registry

PRICES = {"alerts": {"quantity": "price", "unit": "EUR/MWh"}}
SPIKE = PRICES | {"select": {"rule": "by_prediction", "at_least": 90}}
NEGATIVE = PRICES | {"select": {"rule": "by_prediction", "at_most": 0}}
BEYOND = PRICES | {"select": {"rule": "beyond", "at_least": 50}}
CLASSES, TESTING = ({"task": {"kind": kind}} for kind in ("classification", "testing"))


def configured(*sections):
    return make_config(merged({"task": {"kind": "regression"}}, *sections))


def alert_of(sections, made, prediction=None, stream="FR", time="2019-07-01T17:00:00Z"):
    config = configured(sections)
    chance = 0.9 if config.select.rule == "by_prediction" else None
    emitted = PredictionSet("e7", stream, time, made, prediction, chance, 1.0, 0.1, 0, None)
    return Screen(config).alert_for(emitted, 0)


def said(sections, *made, record=None, **more):
    alert = alert_of(sections, *made, **more)
    return Wording(configured(sections)).sentence(alert | {"record": record})


@pytest.mark.parametrize(
    ("sections", "made", "prediction", "words"),
    [
        (SPIKE, Interval(90.0, None), 112.342, "price expected above 90 EUR/MWh (forecast 112)"),
        (NEGATIVE, Interval(-500.0, 0.0), -0.04, "price expected below 0 EUR/MWh (forecast 0)"),
        (NEGATIVE, Interval(None, 0.0), None, "price expected below 0 EUR/MWh"),
        (BEYOND, Interval(62.38, None), 85.5, "price expected above 50 EUR/MWh (forecast 85.5, at least 62.3)"),
        ({"alerts": {"below": 0.5}}, Interval(-9.0, -1.0), None, "value expected below 0.5 (-9.00 to -1.00)"),
        (PRICES, Interval(93.94, 120.01), 107.0, "price expected between 93 and 121 EUR/MWh (forecast 107)"),
        (PRICES, Interval(None, 41.42), None, "price expected at 41.5 EUR/MWh or less"),
        (PRICES, Interval(None, None), 41.42, "price could be anything (forecast 41.4 EUR/MWh)"),
        ({}, Interval(0.0, None), None, "value expected at 0 or more"),
        ({}, Interval(0.00123456, 0.0045), None, "value expected between 0.00123 and 0.00450"),
        ({}, Interval(101325.12, 101325.41), None, "value expected between 101,325.12 and 101,325.41"),
        ({}, Interval(-1.234e300, 1e300), None, "value expected between -1.24e+300 and 1e+300"),
        ({"alerts": {"decimals": 2}}, Interval(1.0, 2.001), None, "value expected between 1.00 and 2.01"),
        (CLASSES, Classes(["cat"]), "cat", "event e7 expected to be cat"),
        (CLASSES, Classes(list("abcdefg")), "a", "event e7 expected to be a, b, c, d, e or one of 2 more"),
        (TESTING, Classes(["1"]), "1", "alarm on event e7"),
        (TESTING, Classes(["fraud"]), "fraud", "alarm (fraud) on event e7"),
    ],
)  # fmt: skip
def test_each_kind_of_set_has_its_words(sections, made, prediction, words):
    assert said(sections, made, prediction) == f"FR, Mon 1 Jul 2019 17:00 UTC: {words}."


@pytest.mark.parametrize(
    ("stream", "time", "head"),
    [
        ("FR", "2019-10-27T00:00:00Z", "FR, Sun 27 Oct 2019 02:00 CEST"),
        ("FR", 1_572_138_030_000, "FR, Sun 27 Oct 2019 02:00:30 CET"),
        ("DE_LU", "2019-10-27", "DE_LU, Sun 27 Oct 2019"),
        ("NY", "2019-07-01T01:00:00Z", "NY, Sun 30 Jun 2019 21:00 EDT"),
        *(("default", time, "event e7") for time in (None, 12, "soon", "9999-12-31T23:59:59Z")),
    ],
)
def test_times_are_local_and_none_is_made_up(stream, time, head):
    zones = {"timezone": "Europe/Paris", "timezones": {"NY": "America/New_York"}}
    sentence = said({"alerts": zones}, Interval(1.0, 2.0), stream=stream, time=time)
    assert sentence.partition(": ")[0] == head


@pytest.mark.parametrize(
    ("verdicts", "words"),
    [
        ([], " No earlier alert has settled yet."),
        ([None, "expired"], " No earlier alert has settled yet; 1 never got a label."),
        (["right", None], " The only one settled so far was right."),
        (["wrong", "expired", "right"], " 1 of the last 2 was false; 1 more never got a label."),
        (["expired", *["wrong"] * 30, *["right"] * 91, None], " 9 of the last 100 were false."),
        (["wrong", *[None] * 1000], ""),
    ],
)
def test_the_record_claims_only_what_is_known(verdicts, words):
    record = tally(trimmed([{"verdict": verdict} if verdict else {} for verdict in verdicts]))
    assert said(SPIKE, Interval(90.0, None), record=record).endswith(f"90 EUR/MWh.{words}")


@pytest.mark.parametrize(
    ("sections", "made", "label", "error", "verdict"),
    [
        (SPIKE, Interval(90.0, None), 90.0, 1.0, "wrong"),
        (SPIKE, Interval(80.0, None), 85.0, 0.0, "right"),  # made under an earlier limit
        (SPIKE, Interval(90.0, None), None, None, "expired"),
        (NEGATIVE, Interval(None, 0.0), -0.01, 0.0, "right"),
        (BEYOND, Interval(62.0, None), 55.0, 1.0, "right"),  # it said "above 50"
        ({"alerts": {"above": 60}}, Interval(65.0, 70.0), 59.0, 1.0, "wrong"),
        ({}, Interval(1.0, 2.0), 2.0, 0.0, "right"),
        ({"task": {"distance": 100}}, Interval(1.0, 2.0), 3.0, 0.01, "wrong"),
        (CLASSES, Classes(["1", "2"]), "1.0", 0.0, "right"),
        (CLASSES, Classes(["cat"]), "dog", 0.0, "wrong"),  # a class of no weight
        (TESTING, Classes(["1"]), "0", 1.0, "wrong"),
    ],
)
def test_an_alert_is_judged_on_what_it_said(sections, made, label, error, verdict):
    outcome = Outcome(
        "e", "FR", "expired" if label is None else "settled", made, label, error, 0, 0
    )
    history = [entry_of(alert_of(sections, made))]
    changed = Screen(configured({"task": sections.get("task", {})}))  # the limits are gone
    settle(history, {history[0]["key"]: changed.result(outcome)})
    assert history[0]["verdict"] == verdict


@pytest.mark.parametrize(
    ("output", "layout"),
    [("json_schema", "nested"), ("avro", "nested"), ("protobuf", "nested"), ("json", "flat"), ("avro", "flat")],
)  # fmt: skip
def test_every_output_format_is_read_back(output, layout):
    with Registry() as registry:
        written = {"output": output, "layout": layout, "envelope": "debezium"}
        for task, made, value in [({}, Interval(0.0, None), 1.5), (CLASSES, Classes(["a"]), "a")]:
            config = configured(task, {"registry": {"url": registry.url}, "format": written})
            topic, name = config.task.kind, "spike" if task else None
            encoders, messages = Encoders(config, topic, f"{topic}-outcomes"), Messages(config)
            emitted = PredictionSet(
                "e", "FR", "2019-01-01", made, value, None, 1, 0.1, 0, 3, None, name
            )
            outcome = Outcome("e", "FR", "settled", made, value, 0.0, 0, 5, name)
            for sent, data in (
                (emitted, encoders.sets(emitted)),
                (outcome, encoders.outcomes(outcome)),
            ):
                assert (
                    messages.read(
                        type(sent), SimpleNamespace(topic=lambda: "sets", headers=list), data
                    )
                    == sent
                )


@pytest.mark.parametrize(
    ("section", "words"),
    [
        ({"app_id": "onlinesci"}, "would take the worker's place"),
        ({"topic": "prediction-sets"}, "has another role"),
        ({"timezone": "Paris"}, "alerts.timezone is 'Paris'"),
        ({"cooldown": "6"}, "alerts.cooldown is '6'"),
        ({"above": 0, "below": 1}, "alerts.below is higher"),
        ({"slack_url": "hush/services"}, "alerts.slack_url must look like"),
        ({"teams_url": "http://127.0.0.1\\hush"}, "alerts.teams_url must look like"),
        ({"ntfy_url": "http://hush@127.0.0.1"}, "must end in the topic"),
        ({"mail_url": "smtp://a:hush@127.0.0.1", "mail_from": "a@example.com"}, "alerts.mail_to"),
    ],
)
def test_a_bad_setting_is_named_and_is_nothing_to_the_worker(section, words):
    config = configured({"alerts": section})
    with pytest.raises(InputError, match=words) as refusal:
        Alerts(config)
    assert "hush" not in str(refusal.value) + repr(config)
    assert settings_of(make_setup(config)) == settings_of(make_setup(configured()))
