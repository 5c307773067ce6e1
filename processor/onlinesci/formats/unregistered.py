"""Without a registry: Protobuf by a descriptor file, and framed data that shows its kind."""

from contextlib import suppress
from typing import Any

from onlinesci.config import Config
from onlinesci.errors import UnusableError
from onlinesci.formats.codecs.base import Read, read_long
from onlinesci.formats.codecs.json import parse_json
from onlinesci.formats.codecs.protobuf import described

_NEEDS_REGISTRY = "has Schema Registry framing, and cannot be read without its schema"


def described_readers(config: Config) -> dict[str, Read]:
    """For each input topic whose Protobuf message `[format]` names."""
    form, topics = config.format, config.topics
    names = {topics.covariates: form.covariate_message}
    names[topics.labels] = form.label_message or names.get(topics.labels)
    return {topic: described(form.descriptor or "", name) for topic, name in names.items() if name}


def framed_value(payload: bytes) -> Any:
    if payload.lstrip().startswith(b"{"):
        return parse_json(payload)
    raise UnusableError("malformed", f"it {_NEEDS_REGISTRY}: set registry.url")


def framed_key(payload: bytes, beside_json: bool) -> Any:
    """JSON, or an Avro string or whole number, if the bytes can be only one of them.

    `beside_json` says that the record's value is framed JSON, which settles a tie.
    """
    readings = []
    with suppress(UnusableError):
        readings.append(parse_json(payload))
        if beside_json or isinstance(readings[0], dict | str):
            return readings[0]
    with suppress(UnusableError, UnicodeError):
        number, end = read_long(payload, 0)
        if end == len(payload) and number >= 0:
            readings.append(number)
        elif end + number == len(payload) and (text := payload[end:].decode()).isprintable():
            readings.append(text)
    if len(readings) != 1:
        raise UnusableError("malformed", f"its key {_NEEDS_REGISTRY}: set registry.url")
    return readings[0]
