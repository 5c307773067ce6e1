"""Checking the inputs and creating the rest, with the app's own broker and credentials.

It must happen before Faust subscribes: Faust overlooks a missing input, and retries a send to a
missing topic for ever.
"""

import asyncio
from dataclasses import dataclass
from typing import Any

import faust
from aiokafka.admin import AIOKafkaAdminClient, NewTopic
from aiokafka.admin.config_resource import ConfigResource, ConfigResourceType
from aiokafka.errors import KafkaError, TopicAlreadyExistsError, for_code
from faust.transport.drivers.aiokafka import credentials_to_aiokafka_auth, server_list

from onlinesci import limits
from onlinesci.config import Config
from onlinesci.errors import InputError, OnlineSCIError
from onlinesci.kafka.creation import REFUSED, Wanted, warn_of_few_replicas
from onlinesci.kafka.topics import SIDES, check_keeps_checkpoints, topics_of
from onlinesci.monitoring import logs

# Faust reads all of a changelog to restore it, and only closed segments are compacted.
CHANGELOG = {
    "cleanup.policy": "compact",
    "segment.bytes": str(32 * 1024 * 1024),
    "segment.ms": str(3600 * 1000),
}
_FRAMING_BYTES = 4096


@dataclass(frozen=True)
class Layout:
    partitions: int
    output_partitions: int
    chunk_bytes: int
    dead_letter_bytes: int


async def prepare(app: faust.App, config: Config, changelog: str) -> Layout:
    conf = app.conf
    servers = server_list(conf.broker_producer, 9092)
    auth = credentials_to_aiokafka_auth(conf.broker_credentials, conf.ssl_context)
    admin = AIOKafkaAdminClient(bootstrap_servers=servers, client_id=conf.broker_client_id, **auth)
    try:
        async with asyncio.timeout(conf.broker_request_timeout):
            await admin.start()
            return await _prepare(admin, app, config, changelog)
    except (KafkaError, OSError) as error:
        raise OnlineSCIError(
            f"cannot set up the topics on {', '.join(servers)}: {error!r}"
        ) from None
    finally:
        await admin.close()


async def _prepare(admin: Any, app: faust.App, config: Config, changelog: str) -> Layout:
    topics = topics_of(config)
    found = await _partitions(admin)
    for side, name in zip(SIDES, topics.inputs, strict=True):
        if name not in found:
            raise InputError(
                f"the topic {name!r} (topics.{side}) does not exist: create it, or correct its name"
            )
    partitions = found[topics.inputs[0]]
    wanted = {topics.output: {}, topics.dead_letters: {}, changelog: CHANGELOG}
    if topics.outcomes:
        wanted[topics.outcomes] = {}
    _check_partitions(found, topics.inputs[0], topics.inputs[1], changelog)
    copies = await _replicas(admin)
    replicas = config.kafka.replication_factor or max(copies[name] for name in topics.inputs)
    warn_of_few_replicas({name: copies[name] for name in wanted if name in copies}, replicas)
    if not config.kafka.replication_factor:  # Faust's own default is 1
        replicas = max(replicas, app.conf.topic_replication_factor or 1)
    for name in wanted.keys() - found.keys():
        await _create(admin, app, Wanted(name, partitions, replicas, wanted[name]))
    while wanted.keys() - found.keys():
        await asyncio.sleep(0.05)
        found = await _partitions(admin)

    state, dead_letters = [await _settings(admin, n) for n in (changelog, topics.dead_letters)]
    check_keeps_checkpoints(changelog, state)

    def room(settings: dict[str, str]) -> int:
        most = min(app.conf.producer_max_request_size, int(settings.get("max.message.bytes", 1e6)))
        return int(max(most - _FRAMING_BYTES, most // 2))

    chunk_bytes = min(room(state), limits.CHUNK_BYTES)
    return Layout(partitions, found[topics.output], chunk_bytes, room(dead_letters))


def _check_partitions(found: dict[str, int], first: str, *others: str) -> None:
    for name in others:
        if found.get(name, found[first]) != found[first]:
            raise InputError(
                f"{first!r} has {found[first]} partitions and {name!r} has {found[name]}: "
                "the two inputs and the table need equal partition counts"
            )


async def _partitions(admin: Any) -> dict[str, int]:
    """Of every topic: to ask for one by name can make the broker create it."""
    return {
        t["topic"]: len(t["partitions"]) for t in await admin.describe_topics() if t["partitions"]
    }


async def _replicas(admin: Any) -> dict[str, int]:
    return {
        topic["topic"]: min(len(partition["replicas"]) for partition in topic["partitions"])
        for topic in await admin.describe_topics()
        if topic["partitions"]
    }


async def _create(admin: Any, app: faust.App, wanted: Wanted) -> None:
    code, cause = 0, "the app has topic_allow_declare=False"
    for settings in wanted.attempts() if app.conf.topic_allow_declare else ():
        topic = NewTopic(wanted.name, wanted.partitions, wanted.replicas, None, settings)
        _, code, *detail = (await admin.create_topics([topic])).topic_errors[0]
        if code in (0, TopicAlreadyExistsError.errno):
            if lacking := wanted.lacking(settings):
                logs.warning(lacking)
            return
        cause = detail[0] if detail and detail[0] else for_code(code).__name__
        if code not in REFUSED:
            break
    raise OnlineSCIError(f"{wanted.failure(cause)}. {wanted.advice(code)}")


async def _settings(admin: Any, name: str) -> dict[str, str]:
    """A topic's configuration; empty if this client may not read it."""
    (answer,) = await admin.describe_configs([ConfigResource(ConfigResourceType.TOPIC, name)])
    return {entry[0]: entry[1] for entry in answer.resources[0][4]}
