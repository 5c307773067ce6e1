"""What a codec is. Framing, the registry and its outages are not its concern."""

from collections.abc import Callable
from typing import Any, Protocol

from onlinesci import limits
from onlinesci.errors import UnusableError

Read = Callable[[bytes], Any]
"""A payload to dicts, lists and scalars. Whatever is wrong with it is an `UnusableError`."""

Write = Callable[[Any], bytes]
"""A struct to its payload."""


class Codec(Protocol):
    """It imports an optional library only when it is used."""

    schema_type: str | None  # what the registry calls it; `None` for payloads with no framing
    suffix: str | None  # of its files in `schemas/`

    def reader(self, schema: str, references: dict[str, str]) -> Read:
        """For a writer's schema. `references` has those that it names, each before its user."""

    def schema(self, message: str, version: int | None = None) -> str:
        """The text to register for one of `schemas.MESSAGES`. It must never change."""

    def writer(self, message: str, version: int | None = None) -> Write:
        """For that version of the schema; by default the latest."""


class Allowance:
    """What one binary record may unfold to: a byte can stand for a message of many fields."""

    def __init__(self) -> None:
        self.renew()

    def renew(self) -> None:
        self._left = limits.RECORD_VALUES

    def take(self, values: int) -> None:
        self._left -= values
        if self._left < 0:
            raise UnusableError(
                "too_large", f"it unfolds past the limit of {limits.RECORD_VALUES:,} values"
            )


def too_deep() -> UnusableError:
    return UnusableError("too_large", f"nested more than {limits.NESTING} levels deep")


def read_long(data: bytes, start: int) -> tuple[int, int]:
    """A zigzag varint, and where it ends."""
    number, end = read_varint(data, start)
    return (number >> 1) ^ -(number & 1), end


def read_varint(data: bytes, start: int) -> tuple[int, int]:
    number = 0
    for count, byte in enumerate(data[start : start + 10]):
        number |= (byte & 0x7F) << 7 * count
        if byte < 0x80:
            return number, start + count + 1
    raise UnusableError("malformed", "it is cut short, or its framing is damaged")
