"""What a codec is. Framing, the registry and its outages are not its concern."""

from collections.abc import Callable
from typing import Any, Protocol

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
