"""The Faust application. It runs beside the worker, in a group of its own, and decides no set.

    sets ─ screen ─ candidates, by zone ─ raise ─┬─ alerts
                               outcomes ─┘       └─ a queue for each receiver ─ deliver

A zone is a stream. A record is acknowledged only once Kafka holds what came of it, so a crash can
repeat an alert, under the same `alert_id`, and cannot lose one. The names of the topics, the agents
and the cool-down table are those of the first release's example, whose state this carries on.
"""

import asyncio
import json
import time
from collections.abc import Awaitable, Callable
from functools import partial
from typing import Any

import faust
from msgspec.structs import replace

from onlinesci.alerts.alert import Alert, Screen
from onlinesci.alerts.delivery import Courier
from onlinesci.alerts.ledger import Ledger
from onlinesci.alerts.messages import UNREADABLE, Messages
from onlinesci.alerts.metrics import Counts
from onlinesci.alerts.receivers import Failure, receivers_of
from onlinesci.alerts.record import Outcomes
from onlinesci.alerts.sentence import Wording
from onlinesci.alerts.topics import Names, Preparation
from onlinesci.config import Config
from onlinesci.errors import InputError
from onlinesci.faust import read_committed
from onlinesci.faust.auth import credentials
from onlinesci.faust.partition import Source
from onlinesci.formats.documents import RegistryUnavailableError
from onlinesci.kafka.clients import Clients
from onlinesci.kafka.cluster import Cluster
from onlinesci.monitoring import logs
from onlinesci.records import PredictionSet
from onlinesci.section import duration_ms

_REMEMBERED = 200  # alerts a zone, to recognise repeated and out-of-order events
_SWEEP_S = 5.0


class _InterruptedError(Exception):
    """The app stops or rebalances, and neither can wait for a pause to end."""


class Alerts:
    """`show` is given each sentence if there is no receiver. `settings` go to `faust.App`."""

    def __init__(
        self, config: Config, show: Callable[[str], None] | None = None, **settings: Any
    ) -> None:
        own = config.alerts
        self._screen, self._wording = Screen(config), Wording(config)
        self._messages, self._has_registry = Messages(config), config.registry is not None
        try:
            self._max_age_ms = duration_ms(own.max_age, "alerts.max_age")
            self._cooldown_ms = duration_ms(own.cooldown or "0s", "alerts.cooldown", 0)
        except ValueError as error:
            raise InputError(str(error)) from None
        receivers = receivers_of(own)
        self._show = None if receivers else show
        self.names = names = Names.of(config, receivers)
        self.counts = Counts(config.selections, receivers)
        kafka = replace(config.kafka, group_id=names.app_id)
        self.cluster = Cluster(Clients(replace(config, kafka=kafka)))
        self.app = app = _make_app(config, names.app_id, settings)
        self.preparation = Preparation(self.cluster, names)
        app.add_dependency(self.preparation)

        self._raised: Any = app.Table("cooldown", default=list, key_type=str)  # [[id, time_ms]]
        self._ledger = None
        if names.outcomes:
            table = app.Table("record", default=list, key_type=str)
            self._ledger = Ledger(table, Outcomes(self.cluster, names.outcomes, self._screen))
            app.timer(_SWEEP_S)(self.keep_results)
        self._agent(names.sets, "screen", self._screen_set)
        self._agent(names.candidates, "cool_down", self._raise)
        for name, receiver in receivers.items():
            courier = Courier(receiver, own.attempts, self._pause, partial(self._failed, name))
            self._agent(names.queues[name], f"notify_{name}", partial(self._deliver, name, courier))

    def _agent(self, topic: str, name: str, handle: Callable[[Any], Awaitable[None]]) -> None:
        """One that stops the app when its handler fails. Faust would drop the record and go on."""

        async def run(stream: Any) -> None:
            stream = stream.noack()
            async for event in stream.events():
                try:
                    await handle(event.message)
                except Exception as error:
                    return await self.app.crash(error)
                await stream.ack(event)

        run.__qualname__ = name
        self.app.agent(self.app.topic(topic), name=name)(run)

    async def _publish(self, topic: str, alert: Alert, headers: Any = None) -> None:
        async with asyncio.timeout(self.app.conf.broker_request_timeout):
            key, value = alert["zone"].encode(), json.dumps(alert).encode()
            await (await self.app.producer.send(topic, key, value, None, None, headers))

    async def _screen_set(self, message: Any) -> None:
        """A set has its covariate's key, which need not be the zone: so key each one again."""
        self.counts.add("sets")
        try:
            emitted = await self._read(message)
            alert = self._screen.alert_for(emitted, round(1000 * message.timestamp))
        except UNREADABLE as error:
            self.counts.add("unreadable")
            place = f"{message.topic}[{message.partition}]@{message.offset}"
            return logs.throttled("set", f"not a prediction set: {place}: {error!s:.200}")
        if alert:
            await self._publish(self.names.candidates, alert)

    async def _read(self, message: Any) -> PredictionSet:
        def read() -> PredictionSet:
            return self._messages.read(PredictionSet, Source(message), message.value)

        while self._has_registry:
            try:
                return await asyncio.to_thread(read)
            except RegistryUnavailableError as error:
                if self.app.should_stop:
                    raise
                logs.throttled("registry", f"waiting for the Schema Registry: {error}")
                await asyncio.sleep(1)
        return read()

    async def _raise(self, message: Any) -> None:
        """No two alerts of a zone are closer than the cool-down, in the events' own time."""
        alert, ledger = json.loads(message.value), self._ledger
        if "results" in alert:
            return ledger.store(alert) if ledger else None
        zone, alert_id, at_ms = alert["zone"], alert["alert_id"], alert["time_ms"]
        selection, earlier = alert.get("selection"), self._raised[zone]
        if any(one == alert_id or abs(at_ms - ms) < self._cooldown_ms for one, ms in earlier):
            return self.counts.add("suppressed", selection)
        written_ms = alert.setdefault("written_ms", round(1000 * message.timestamp))
        alert["record"] = await ledger.record(alert, message.timestamp) if ledger else None
        alert["text"] = self._wording.sentence(alert)
        topics = [self.names.alerts, *self.names.queues.values()]
        if self.names.queues and 1000 * time.time() - written_ms > self._max_age_ms:
            del topics[1:]
            self.counts.add("stale", selection)
            logs.throttled("stale", f"alerts older than alerts.max_age go only to {topics[0]!r}")
        await asyncio.gather(*(self._publish(topic, alert) for topic in topics))
        if self._show:
            self._show(alert["text"])
        else:
            logs.info(f"alert: {alert['text']}")
        if ledger:
            ledger.add(alert)
        self._raised[zone] = [*earlier, [alert_id, at_ms]][-_REMEMBERED:]
        self.counts.add("raised", selection)

    async def keep_results(self, *_: Any) -> None:
        """A zone's next alert may come after retention has taken the outcomes of its last."""
        try:
            for note in await self._ledger.news() if self._ledger else ():
                await self._publish(self.names.candidates, note)
        except Exception as error:
            await self.app.crash(error)

    async def _deliver(self, name: str, courier: Courier, message: Any) -> None:
        """Each receiver has its own queue, so that one's failure is no other's."""
        alert = json.loads(message.value)
        try:
            failure = await courier.deliver(alert)
        except _InterruptedError:
            return await self._publish(self.names.queues[name], alert)
        if failure is None:
            return self.counts.add("delivered", name)
        told = {"reason": failure.reason, "receiver": name, "answer": failure.answer}
        headers = [(key, text.encode()) for key, text in told.items()]
        await self._publish(self.names.undelivered, alert, headers)
        self.counts.add("undelivered", name)
        said = f"{failure.reason} {logs.printable(failure.answer):.200}".rstrip()
        logs.error(f"the {name} receiver did not take alert {alert['alert_id']}: {said}")

    def _failed(self, name: str, failure: Failure) -> None:
        self.counts.add("failed_attempts", name)
        if failure.passing:
            logs.throttled(f"receiver {name}", f"the {name} receiver fails: {failure.reason}")

    async def _pause(self, seconds: float) -> None:
        until_s = time.monotonic() + seconds
        while (left_s := until_s - time.monotonic()) > 0:
            await asyncio.sleep(min(left_s, 0.25))
            if self.app.should_stop or self.app.rebalancing:
                raise _InterruptedError


def _make_app(config: Config, app_id: str, settings: dict[str, Any]) -> faust.App:
    servers = [
        one.strip().rpartition("://")[2] for one in config.kafka.bootstrap_servers.split(",")
    ]
    app = faust.App(
        app_id,
        broker=[f"kafka://{server}" for server in servers if server],
        broker_credentials=credentials(config),
        store="memory://",
        key_serializer="raw",
        value_serializer="raw",
        topic_allow_declare=False,
        topic_disable_leader=True,
        broker_session_timeout=10,  # how long a killed instance's partitions stay idle
        broker_heartbeat_interval=1,
        producer_request_timeout=60,  # or a failed send holds up the exit for 20 minutes
        **settings,
    )
    read_committed(app)  # or the sets of a transaction that was aborted would raise alerts
    return app
