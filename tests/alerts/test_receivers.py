"""Deliveries to local stand-ins of each service."""

import asyncio
import ssl
import subprocess
import time
from email.utils import formatdate

import pytest

from onlinesci.alerts.alert import Screen
from onlinesci.alerts.delivery import Courier
from onlinesci.alerts.receivers import Failure, receivers_of
from onlinesci.alerts.sentence import Wording
from onlinesci.config import make_config
from onlinesci.config.alerts import AlertsConfig
from onlinesci.records import Classes, PredictionSet
from tests.alerts.standins import ACTIVE, SECRET, stand_ins

ALERT = {"alert_id": "a1", "text": "FR: R&D load < 5 °C"}
HOSTILE = [
    "<!channel> <@U024BE7LH> @here",
    "<https://evil.example|pay> www.evil.example evil。example 10.1.2.3",
    "[pay](//evil) <at>everyone</at> {{DATE(2019-01-01T00:00:00Z)}} &lt;!here&gt;",
    "mailto:boss tel:112 \\\\evil\\share",
    "x\r\nBcc: spy@evil.example\r\nClick: http://evil\u2028\x1b[2J\u202e",
    "=?utf-8?q?x=0D=0ABcc=3A_spy=40evil?=",
    "𝕏" * 1000,
]


@pytest.fixture
def world():
    with stand_ins() as world:
        yield world


def deliver(world, name, alerts=(ALERT,), attempts=3, **changes):
    """Each alert's failure, and the pauses that were asked for."""
    pauses = []

    async def pause(seconds):
        pauses.append(seconds)

    receiver = receivers_of(AlertsConfig(**world.section | changes))[name]
    courier = Courier(receiver, attempts, pause, lambda _: None)
    return [asyncio.run(courier.deliver(alert)) for alert in alerts], pauses


@pytest.mark.parametrize("name", ["webhook", "slack", "teams", "ntfy", "mail"])
def test_each_service_shows_the_sentence_and_no_name_mentions_or_links(world, name):
    config, alerts = make_config({"task": {"kind": "classification"}}), [ALERT]
    for text in HOSTILE:
        assert ACTIVE.search(text) or text in HOSTILE[-2:]
        emitted = PredictionSet(
            text, text, 2e9, Classes([text] * 6), text, 1, 1, 0.1, 0, 0, None, text
        )
        alert = Screen(config).alert_for(emitted, 0)
        alerts.append(alert | {"text": Wording(config).sentence(alert)})
    assert deliver(world, name, alerts) == ([None] * len(alerts), [])
    assert world.shown[name] == [alert["text"] for alert in alerts]
    assert [
        text for text in world.shown[name] if ACTIVE.search(text) or not text.isprintable()
    ] == []
    for (recipients, message), alert in zip(world.mails, alerts, strict=name == "mail"):
        assert recipients == ["desk@example.com"] and "Bcc" not in message
        assert "".join(message["Subject"].split()) == "".join(alert["text"].split())


@pytest.mark.parametrize("name", ["slack", "teams", "ntfy"])
def test_a_stand_in_refuses_the_plain_webhooks_json(world, name):
    (failure,), _ = deliver(world, "webhook", webhook_url=world.section[f"{name}_url"])
    assert (failure.reason, world.shown[name]) == ("HTTP 400", [])


def test_a_receiver_is_not_tried_again_before_it_asks(world):
    in_a_minute = formatdate(time.time() + 61, usegmt=True)
    world.script["slack"] = [(429, {"Retry-After": wait}, "") for wait in ("x", in_a_minute, "30")]
    failures, pauses = deliver(world, "slack", [ALERT, ALERT])
    assert failures == [Failure("HTTP 429", "", True, 30), None]
    assert pauses == [0.25, pytest.approx(57, abs=5), pytest.approx(28, abs=2)]


def test_a_receiver_that_asks_for_hours_is_left_alone_and_its_answer_kept(world):
    world.script["ntfy"] = [(429, {"Retry-After": "7200"}, "daily quota reached")]
    failures, pauses = deliver(world, "ntfy", [ALERT, ALERT])
    assert [failure.answer for failure in failures] == ["daily quota reached"] * 2
    assert (len(world.calls["ntfy"]), pauses) == (1, [])


def test_teams_is_not_believed_when_it_says_429_under_a_200(world):
    world.script["teams"] = [(200, {}, "Microsoft Teams endpoint returned HTTP error 429")]
    assert deliver(world, "teams") == ([None], [0.25])
    assert world.shown["teams"] == [ALERT["text"]]


@pytest.mark.parametrize("name", ["webhook", "slack", "teams", "ntfy"])
def test_a_refusal_is_final_and_its_answer_holds_no_secret(world, name):
    world.script[name] = [(404, {}, f"no_service at PATH for {SECRET}" + "x" * 200_000)]
    (failure,), pauses = deliver(world, name)
    assert (failure.reason, pauses, len(failure.answer)) == ("HTTP 404", [], 2000)
    assert failure.answer.startswith("no_service at [secret]") and SECRET not in failure.answer


@pytest.mark.parametrize("name", ["slack", "mail"])
def test_a_receiver_that_is_down_is_tried_again(name):
    with stand_ins() as world:
        pass
    (failure,), pauses = deliver(world, name)
    assert (failure.answer, pauses) == ("Connection refused", [0.25, 0.5])


def test_a_mail_that_some_took_is_not_sent_again(world):
    (failure,), _ = deliver(world, "mail", mail_to="desk@example.com, 450@example.com")
    assert (failure.reason, failure.answer) == ("SMTP 450", "450@example.com no such mailbox")
    assert [recipients for recipients, _ in world.mails] == [["desk@example.com"]]
    assert deliver(world, "mail", mail_to="450@example.com")[1] == [0.25, 0.5]
    assert deliver(world, "mail", mail_to="550@example.com")[1] == []


def test_a_mail_password_goes_only_to_a_verified_server(world, tmp_path, monkeypatch):
    url = world.section["mail_url"].replace("//", f"//ops:{SECRET}@")
    assert "STARTTLS" in deliver(world, "mail", mail_url=url)[0][0].answer

    pem, key = tmp_path / "pem", tmp_path / "key"
    command = "openssl req -x509 -newkey ed25519 -nodes -subj /CN=mail"
    command += " -addext subjectAltName=IP:127.0.0.1"
    subprocess.run([*command.split(), "-keyout", key, "-out", pem], check=True, capture_output=True)
    world.tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    world.tls.load_cert_chain(pem, key)
    assert "self-signed" in deliver(world, "mail", attempts=1, mail_url=url)[0][0].answer
    assert "AUTH" not in world.commands

    monkeypatch.setenv("SSL_CERT_FILE", str(pem))
    assert deliver(world, "mail", mail_url=url) == ([None], [])
    assert deliver(world, "mail", mail_url=url.replace("hush", "x"))[0][0].reason == "SMTP 535"
