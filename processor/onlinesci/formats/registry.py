"""Reading records under the Schema Registry's framing.

A frame is a zero byte and a 4-byte id, or a one and a 16-byte GUID. It comes before the payload,
or in a header.

The headers are `__value_schema_id` and `__key_schema_id`. An id is looked up under the subject
`TOPIC-value` or `TOPIC-key`, which finds it in another context, and then under none. An unknown id
makes a dead letter; a refused connection, a timeout, 401, 403, 429 and 5xx are waited out.
"""

import time
from collections.abc import Sequence
from subprocess import SubprocessError
from typing import TYPE_CHECKING, Any
from uuid import UUID

from onlinesci.config import Config
from onlinesci.errors import InputError, UnusableError
from onlinesci.formats.codecs import CODECS, output_codec
from onlinesci.formats.codecs.base import Read
from onlinesci.formats.documents import VALUE_FRAME, Registry, RegistryUnavailableError
from onlinesci.formats.paths import Record, header, headers_of
from onlinesci.formats.unregistered import described_readers

if TYPE_CHECKING:
    from onlinesci.formats.registry_client import RegistryClient

_Named = tuple[bytes, str]  # a frame, and the subject that it was met under

_QUICK_BYTES = 16_384  # larger records are opened one at a time, which bounds the memory
_MOST_SCHEMAS = 10_000
_REFUSED_S = 5.0


def open_client(config: Config) -> "RegistryClient | None":
    """Checks the settings and the installation, and asks the registry nothing."""
    output_codec(config.format.output)
    described_readers(config)
    if config.registry is None:
        return None
    try:
        import fastavro  # noqa: F401

        from onlinesci.formats.registry_client import RegistryClient
    except ImportError as error:
        raise InputError(
            f"[registry] needs the registry extra ({error}): pip install 'onlinesci[registry]'"
        ) from None
    return RegistryClient(config.registry)


def open_registry(config: Config) -> Registry | None:
    client = open_client(config)
    return None if client is None else _Framed(client)


class _Framed:
    def __init__(self, client: "RegistryClient") -> None:
        self._client = client
        self._readers: dict[_Named, Read] = {}  # a schema never changes
        self._refused: dict[_Named, tuple[str, float]] = {}
        self._first_read: dict[_Named, bool] = {}

    def decode(self, frame: bytes, payload: bytes, subject: str) -> Any:
        size = _size(frame)
        named = frame[:size], subject  # a header has Protobuf's indexes after the id
        return (self._readers.get(named) or self._reader(named))(frame[size:] + payload)

    def decode_batch(
        self, values: list[Any], records: Sequence[Record], subject: str
    ) -> list[Any] | None:
        # An id that was unknown may have been registered before these records were written.
        self._refused.clear()
        if not values or None in values or max(map(len, values)) > _QUICK_BYTES:
            return None
        frames: list[Any] = [header(r, VALUE_FRAME) if headers_of(r) else None for r in records]
        try:
            if None not in frames:
                return [self.decode(*pair, subject) for pair in zip(frames, values, strict=True)]
            if frames.count(None) == len(frames) and max(values) < b"\x01":
                known, find = self._readers.get, self._reader
                return [(known(n := (v[:5], subject)) or find(n))(v[5:]) for v in values]
        except UnusableError:
            pass
        return None

    def first_release_read(self, frame: bytes, subject: str) -> bool:
        named = frame[: _size(frame)], subject
        if named not in self._first_read:
            identifier = _identifier(named[0])
            schema = self._client.schema(identifier, subject)
            try:
                same = schema == self._client.schema(identifier)
            except UnusableError:
                same = False
            self._first_read[named] = same and schema[0] in ("AVRO", "JSON")
        return self._first_read[named]

    def _reader(self, named: _Named) -> Read:
        detail, until_s = self._refused.get(named, ("", 0.0))
        if time.monotonic() < until_s:
            raise UnusableError("malformed", detail)
        for cache in (self._readers, self._refused):
            if len(cache) >= _MOST_SCHEMAS:
                cache.clear()
        try:
            read = self._readers[named] = self._fetch(*named)
        except UnusableError as error:
            self._refused[named] = str(error), time.monotonic() + _REFUSED_S
            raise
        return read

    def _fetch(self, frame: bytes, subject: str) -> Read:
        identifier = _identifier(frame)
        kind, text, references = self._client.schema(identifier, subject)
        codecs = {codec.schema_type: codec for codec in CODECS.values()}
        if kind not in codecs:
            raise UnusableError("malformed", f"schema {identifier} is {kind}, which is not read")
        try:
            return codecs[kind].reader(text, references)
        except UnusableError:
            raise
        except (InputError, OSError, SubprocessError) as error:  # the records are not at fault
            raise RegistryUnavailableError(f"cannot prepare schema {identifier}: {error}") from None


def _size(frame: bytes) -> int:
    return 17 if frame.startswith(b"\1") else 5


def _identifier(frame: bytes) -> int | UUID:
    if len(frame) == 5 and frame[0] == 0 and frame[1] < 128:
        return int.from_bytes(frame[1:])
    if len(frame) == 17 and frame[0] == 1:
        return UUID(bytes=frame[1:])
    raise UnusableError("malformed", "its Schema Registry framing is damaged")
