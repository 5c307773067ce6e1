"""Reading records under the Schema Registry's framing.

A frame is a zero byte and a 4-byte id, or a one and a 16-byte GUID. It comes before the payload,
or in a header.
"""

import time
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any
from uuid import UUID

from onlinesci import limits
from onlinesci.config import Config
from onlinesci.errors import InputError, UnusableError
from onlinesci.formats.codecs import CODECS, output_codec
from onlinesci.formats.codecs.base import Read
from onlinesci.formats.documents import KEY_FRAME, VALUE_FRAME, Registry
from onlinesci.formats.paths import Record, header, headers_of

if TYPE_CHECKING:
    from onlinesci.formats.registry_client import RegistryClient

_MOST_SCHEMAS = 10_000
_REFUSED_S = 5.0


def open_client(config: Config) -> "RegistryClient | None":
    """Checks the settings and the installation, and asks the registry nothing."""
    output_codec(config.format.output)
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
        self._readers: dict[bytes, Read] = {}  # by frame; a schema never changes
        self._refused: dict[bytes, tuple[str, float]] = {}

    def decode(self, data: bytes, record: Record, is_key: bool) -> Any:
        frame = header(record, KEY_FRAME if is_key else VALUE_FRAME)
        if frame is None:
            size = 17 if data[0] else 5
            frame, data = data[:size], data[size:]
        return (self._readers.get(frame) or self._reader(frame))(data)

    def decode_batch(self, values: list[Any], records: Sequence[Record]) -> list[Any] | None:
        # An id that was unknown may have been registered before these records were written.
        self._refused.clear()
        if not values or None in values or max(map(len, values)) > limits.RECORD_BYTES:
            return None
        frames = [header(r, VALUE_FRAME) if headers_of(r) else None for r in records]
        try:
            if None not in frames:
                return [self.decode(*pair, False) for pair in zip(values, records, strict=True)]
            if frames.count(None) == len(frames) and max(values) < b"\x01":
                known, find = self._readers.get, self._reader
                return [(known(v[:5]) or find(v[:5]))(v[5:]) for v in values]
        except UnusableError:
            pass
        return None

    def _reader(self, frame: bytes) -> Read:
        detail, until_s = self._refused.get(frame, ("", 0.0))
        if time.monotonic() < until_s:
            raise UnusableError("malformed", detail)
        for cache in (self._readers, self._refused):
            if len(cache) >= _MOST_SCHEMAS:
                cache.clear()
        try:
            read = self._readers[frame] = self._fetch(frame)
        except UnusableError as error:
            self._refused[frame] = str(error), time.monotonic() + _REFUSED_S
            raise
        return read

    def _fetch(self, frame: bytes) -> Read:
        identifier: int | UUID
        if len(frame) == 5 and frame[0] == 0 and frame[1] < 128:
            identifier = int.from_bytes(frame[1:])
        elif len(frame) == 17 and frame[0] == 1:
            identifier = UUID(bytes=frame[1:])
        else:
            raise UnusableError("malformed", "its Schema Registry framing is damaged")
        kind, text, references = self._client.schema(identifier)
        codecs = {codec.schema_type: codec for codec in CODECS.values()}
        if kind not in codecs:
            raise UnusableError("malformed", f"schema {identifier} is {kind}, which is not read")
        return codecs[kind].reader(text, references)
