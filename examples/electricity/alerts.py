"""Price alerts from prediction sets, as a Faust application. See docs/tutorial.md.

    ALERTS_ABOVE=60 python examples/electricity/alerts.py worker -l info --without-web

    sets ─ screen ─ candidates, by zone ─ cool down ─┬─ alerts
                                                     └─ webhook queue ─ notify ─ your URL

A zone is a stream. A record is acknowledged only once Kafka holds what came of it, so a crash can
repeat an alert, under the same `alert_id`, and cannot lose one.
"""

import asyncio
import hashlib
import itertools
import json
import logging
import math
import operator
import os
import sys
from collections.abc import Awaitable, Callable
from typing import Any, NoReturn
from urllib.parse import urlsplit

import aiohttp
import faust
from aiokafka.admin import AIOKafkaAdminClient
from aiokafka.errors import KafkaError

from onlinesci.faust import Interval, PredictionSet, read_committed

log = logging.getLogger("alerts")
skipped = itertools.count(1)


def refuse(message: str) -> NoReturn:
    print(f"error: {message}", file=sys.stderr)
    sys.exit(2)


def setting(name: str, default: str = "") -> str:
    return os.environ.get(f"ALERTS_{name}", "").strip() or default


def number(name: str, default: float, at_least: float = -math.inf) -> float:
    if not (text := setting(name)):
        return default
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        refuse(f"ALERTS_{name} is {text!r}, not a number")
    if value < at_least:
        refuse(f"ALERTS_{name} is {text}, and must be at least {at_least:g}")
    return value


def address(name: str, schemes: tuple[str, ...], default: str = "") -> str:
    text = setting(name, default)
    try:
        parts = urlsplit(text)
        usable = parts.scheme in schemes and parts.hostname and parts.port != 0
    except ValueError:
        usable = False
    if text and not usable:  # the value is not shown: a URL can hold a secret
        refuse(f"ALERTS_{name} must look like {schemes[0]}://host:port")
    return text


APP_ID = setting("APP_ID", "price-alerts")
BROKER = address("BROKER", ("kafka",), "kafka://localhost:9092")
SETS_TOPIC = setting("SETS_TOPIC", "prediction-sets")
ALERTS_TOPIC = setting("TOPIC", "price-alerts")
ABOVE = number("ABOVE", math.inf)
BELOW = number("BELOW", -math.inf)
COOLDOWN_MS = 1000 * number("COOLDOWN_S", 0, at_least=0)
WEBHOOK_URL = address("WEBHOOK_URL", ("https", "http"))
WEBHOOK_TIMEOUT_S = number("WEBHOOK_TIMEOUT_S", 5, at_least=0.1)
WEBHOOK_ATTEMPTS = 5
REMEMBERED = 200  # alerts a zone, to recognise repeated and out-of-order events

if math.isinf(ABOVE) and math.isinf(BELOW):
    refuse("set a price limit: ALERTS_ABOVE, ALERTS_BELOW or both")
if ABOVE < BELOW:
    refuse("ALERTS_BELOW is higher than ALERTS_ABOVE")
if SETS_TOPIC == ALERTS_TOPIC:
    refuse("ALERTS_TOPIC and ALERTS_SETS_TOPIC must be different topics")

app = faust.App(
    APP_ID,
    broker=BROKER,
    datadir=setting("DATA_DIR", f"{APP_ID}-data"),
    store="memory://",
    key_serializer="raw",
    value_serializer="raw",
    topic_partitions=4,
    topic_disable_leader=True,
    broker_session_timeout=10,  # how long a killed instance's partitions stay idle
    broker_heartbeat_interval=1,
    producer_request_timeout=60,  # or a failed send holds up the exit for 20 minutes
)
read_committed(app)  # or the sets of a transaction that was aborted would raise alerts

sets = app.topic(SETS_TOPIC)
alerts = app.topic(ALERTS_TOPIC)
candidates = app.topic(f"{APP_ID}-candidates", internal=True)
webhook_queue = app.topic(f"{APP_ID}-webhook", internal=True)
undelivered = app.topic(f"{APP_ID}-undelivered")
raised = app.Table("cooldown", default=list, key_type=str)  # zone: [[alert_id, time_ms], ...]


def alert_for(emitted: PredictionSet, record_ms: int) -> dict[str, Any] | None:
    """An alert, if every price in the interval is beyond a limit. A null end is unbounded."""
    interval = emitted.set
    if not isinstance(interval, Interval):
        return None
    # An interval holds its ends, except under the by_prediction rule, which gives a probability.
    beyond = operator.gt if emitted.probability is None else operator.ge
    if interval.lower is not None and beyond(interval.lower, ABOVE):
        direction, limit = "above", ABOVE
    elif interval.upper is not None and beyond(BELOW, interval.upper):
        direction, limit = "below", BELOW
    else:
        return None
    identity = json.dumps([emitted.stream, emitted.event_id, direction, limit])
    return {
        "alert_id": hashlib.sha256(identity.encode()).hexdigest()[:32],
        "zone": emitted.stream,
        "event_id": emitted.event_id,
        "time": emitted.time,
        "time_ms": record_ms if emitted.time_ms is None else emitted.time_ms,
        "direction": direction,
        "limit": limit,
        "lower": interval.lower,
        "upper": interval.upper,
        "prediction": emitted.prediction,
        "alpha": emitted.alpha,
    }


def agent_on(topic: faust.TopicT) -> Callable[[Callable[[Any], Awaitable[None]]], faust.Agent]:
    """An agent that stops the app when its handler fails. Faust would drop the record and go on."""

    def register(handle: Callable[[Any], Awaitable[None]]) -> Any:
        async def run(stream: faust.StreamT) -> None:
            stream = stream.noack()
            async for event in stream.events():
                try:
                    await handle(event.message)
                except Exception as error:
                    return await app.crash(error)
                await stream.ack(event)

        run.__qualname__ = handle.__name__
        return app.agent(topic, name=handle.__name__)(run)

    return register


async def publish(topic: faust.TopicT, alert: dict[str, Any], **options: Any) -> None:
    async with asyncio.timeout(app.conf.broker_request_timeout):
        key, value = alert["zone"].encode(), json.dumps(alert).encode()
        await (await topic.send(key=key, value=value, **options))  # queued, then stored


@agent_on(sets)
async def screen(message: Any) -> None:
    """A set has its covariate's key, which need not be the zone: so key each candidate again."""
    try:
        alert = alert_for(PredictionSet.loads(message.value), round(1000 * message.timestamp))
        if alert and len(json.dumps(alert, allow_nan=False, ensure_ascii=False).encode()) > 65_536:
            raise ValueError("it is too large")  # to fail in `publish` would stop the app for good
    except (ValueError, TypeError, RecursionError) as error:
        if (count := next(skipped)).bit_count() == 1:  # the 1st, 2nd, 4th, 8th...: no flood
            place = message.topic, message.partition, message.offset
            log.warning("not a prediction set (%d so far): %s[%d]@%d: %.200r", count, *place, error)
        return
    if alert:
        await publish(candidates, alert)


@agent_on(candidates)
async def cool_down(message: Any) -> None:
    """No two alerts of a zone are closer than the cool-down, in the events' own time."""
    alert = json.loads(message.value)
    zone, alert_id, time_ms = alert["zone"], alert["alert_id"], alert["time_ms"]
    earlier = raised[zone]
    if any(known == alert_id or abs(time_ms - at_ms) < COOLDOWN_MS for known, at_ms in earlier):
        return
    await publish(alerts, alert)
    if WEBHOOK_URL:
        await publish(webhook_queue, alert)
    raised[zone] = [*earlier, [alert_id, time_ms]][-REMEMBERED:]
    log.info("alert: %(zone)r at %(time)r is %(direction)s %(limit)g", alert)


async def notify(message: Any) -> None:
    """It has a topic of its own, so that a slow webhook does not hold up the alerts."""
    alert = json.loads(message.value)
    if failure := await post(message.value, alert["alert_id"]):
        log.error("the webhook did not take alert %s: %s", alert["alert_id"], failure)
        await publish(undelivered, alert, headers={"reason": failure.encode()})


if WEBHOOK_URL:
    agent_on(webhook_queue)(notify)


async def post(body: bytes, alert_id: str) -> str | None:
    """Why the webhook did not take an alert, or `None` if it did."""
    for attempt in range(WEBHOOK_ATTEMPTS):
        if attempt:
            await asyncio.sleep(0.25 * 2 ** (attempt - 1))
        try:
            async with app.http_client.post(
                WEBHOOK_URL,
                data=body,
                headers={"Content-Type": "application/json", "Idempotency-Key": alert_id},
                timeout=aiohttp.ClientTimeout(total=WEBHOOK_TIMEOUT_S),
                allow_redirects=False,
            ) as reply:
                if 200 <= reply.status < 300:
                    return None
                failure = f"HTTP {reply.status}"
                if reply.status < 500 and reply.status not in (408, 429):
                    break
        except (aiohttp.ClientError, TimeoutError) as error:
            failure = type(error).__name__  # its text can hold the URL
    return failure


class Topics(faust.Service):
    """Runs before Faust connects, which would give up on a broker and overlook a late topic.

    That includes a topic that Faust has just created, if the broker does not list it yet.
    """

    async def on_start(self) -> None:
        await self.wait_for_topics([SETS_TOPIC])
        own = [alerts, candidates, raised.changelog_topic]
        own += [webhook_queue, undelivered] if WEBHOOK_URL else []
        if not self.should_stop:
            for topic in own:
                await topic.declare()
            await self.wait_for_topics([topic.get_topic_name() for topic in own])

    async def wait_for_topics(self, names: list[str]) -> None:
        while not self.should_stop and (problem := await self.missing(names)):
            log.warning("waiting for %s", problem)
            await self.sleep(2)

    async def missing(self, names: list[str]) -> str | None:
        admin = AIOKafkaAdminClient(bootstrap_servers=urlsplit(BROKER).netloc)
        try:
            await admin.start()
            found = await admin.list_topics()
        except (KafkaError, OSError):
            return f"Kafka at {BROKER}"
        finally:
            await admin.close()
        hints = {SETS_TOPIC: ", which the worker creates"}
        return next((f"the topic {n!r}{hints.get(n, '')}" for n in names if n not in found), None)


app.add_dependency(Topics())

if __name__ == "__main__":
    app.main()
