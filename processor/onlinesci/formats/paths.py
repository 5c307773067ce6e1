"""Finding a value in a message by the name that `[fields]` gives it.

A name is a field, a dotted path (`order.id`, `items.0`), `@key`, `@key.PATH` or `@header.NAME`.
"""

from collections.abc import Callable
from typing import Any, Protocol

Find = Callable[[str], Any]
"""Gives the value of one message under a name from `[fields]`."""


class Record(Protocol):
    """What is needed of a Kafka message."""

    def topic(self) -> Any: ...
    def key(self) -> Any: ...
    def headers(self) -> Any: ...


def look_up(document: Any, path: str) -> Any:
    """The value at a path, or `None`. A field whose own name has dots in it is found first."""
    if isinstance(document, dict):
        if path in document:
            return document[path]
        head, _, rest = path.partition(".")
        return look_up(document.get(head), rest) if rest else None
    if isinstance(document, list):
        head, _, rest = path.partition(".")
        if head.isascii() and head.isdigit() and int(head) < len(document):
            return look_up(document[int(head)], rest) if rest else document[int(head)]
    return None


def is_null(document: Any, path: str) -> bool:
    """Whether the document says `null` at a path or on the way to it, rather than nothing."""
    if isinstance(document, dict) and path in document:
        return document[path] is None
    head, _, rest = path.partition(".")
    if isinstance(document, list):
        document = {str(index): value for index, value in enumerate(document)}
    if not isinstance(document, dict) or head not in document:
        return False
    return document[head] is None or (bool(rest) and is_null(document[head], rest))


def place(document: dict[str, Any], path: str, value: Any) -> None:
    """Put a value where `look_up` finds it."""
    *parents, last = path.split(".")
    node = document
    for parent in parents:
        node = node.setdefault(parent, {})
        if not isinstance(node, dict):
            document[path] = value
            return
    node[last] = value


def is_outside(path: str) -> bool:
    """Whether a name points into the key or the headers, rather than the value."""
    return path == "@key" or path.startswith(("@key.", "@header."))


def headers_of(record: Any) -> list[tuple[str, Any]]:
    """A record's headers; none if one of their names is not UTF-8.

    The client fails on such a name, and asked again gives a list that crashes the interpreter.
    """
    try:
        return record.headers() or []
    except (SystemError, UnicodeDecodeError):
        record.set_headers([])
        return []


def header(record: Record, name: str) -> bytes | None:
    """The last header of that name."""
    found: bytes | None = dict(headers_of(record)).get(name)
    return found


def names(field: str | list[str]) -> list[str]:
    return [field] if isinstance(field, str) else field
