"""Structured logs: one line an event, as text or JSON, with no secrets and no floods."""

import json
import logging
import math
import re
import sys
import time
from datetime import UTC, datetime
from typing import Any
from urllib.parse import urlsplit

from onlinesci.config import Config

_LOGGER = logging.getLogger("onlinesci")
_QUIET_S = 30.0
_SECRET_KEYS = re.compile(r"password|secret|token$|pem$|user\.info|jaas|bearer\.config|passphrase")
_secrets: set[str] = set()
_always: dict[str, Any] = {}
_throttled: dict[str, tuple[float, int]] = {}


def remember_secrets(config: Config) -> None:
    """From now on, `scrub` hides the passwords, keys and tokens of this configuration."""
    clients = [config.kafka.client, config.registry.client if config.registry else {}]
    found = [str(v) for client in clients for k, v in client.items() if _SECRET_KEYS.search(k)]
    if config.registry and "@" in config.registry.url:
        found.append(urlsplit(config.registry.url).netloc.rpartition("@")[0])
    _secrets.update(part for secret in found for part in (secret, secret.partition(":")[2]) if part)


def scrub(text: str) -> str:
    for secret in sorted(_secrets, key=len, reverse=True):
        text = text.replace(secret, "[secret]")
    return text


def configure(config: Config) -> None:
    remember_secrets(config)
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(_Formatter(as_json=config.log.format == "json"))
    _LOGGER.handlers = [handler]
    _LOGGER.setLevel(config.log.level.upper())
    _LOGGER.propagate = False


def add_to_every_line(**fields: Any) -> None:
    _always.update(fields)


def is_configured() -> bool:
    return bool(_LOGGER.handlers)


def is_json() -> bool:
    return any(getattr(handler.formatter, "as_json", False) for handler in _LOGGER.handlers)


def info(message: str, **fields: Any) -> None:
    _LOGGER.info(message, extra={"fields": fields})


def warning(message: str, **fields: Any) -> None:
    _LOGGER.warning(message, extra={"fields": fields})


def error(message: str, **fields: Any) -> None:
    _LOGGER.error(message, extra={"fields": fields})


def throttled(kind: str, message: str, times: int = 1, **fields: Any) -> None:
    """Warn at most every 30 seconds for one `kind`, and say how often it has happened since."""
    now = time.monotonic()
    last, missed = _throttled.get(kind, (now - _QUIET_S, 0))
    if now - last < _QUIET_S - 1e-6:
        _throttled[kind] = last, missed + times
        return
    _throttled[kind] = now, 0
    warning(message, **fields, times=missed + times)


class _Formatter(logging.Formatter):
    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self.as_json = as_json

    def format(self, record: logging.LogRecord) -> str:
        moment = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        moment = moment.replace("+00:00", "Z")
        message = scrub(record.getMessage())
        given = getattr(record, "fields", {}) | _always
        fields = {key: _plain(value) for key, value in given.items()}
        if self.as_json:
            head = {"time": moment, "level": record.levelname.lower(), "message": message}
            return json.dumps(head | fields)
        pairs = "".join(f" {key}={_quoted(value)}" for key, value in fields.items())
        return f"{moment} {record.levelname:<7} {printable(message)}{pairs}"


def printable(text: str) -> str:
    """Users' text cannot start a line of its own, or send codes to a terminal."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def _plain(value: Any) -> Any:
    """What strict JSON can hold."""
    if isinstance(value, int | None) or (isinstance(value, float) and math.isfinite(value)):
        return value
    return scrub(str(value))


def _quoted(value: Any) -> str:
    if not isinstance(value, str) or re.fullmatch(r"[\w.:/@,-]+", value):
        return str(value)
    return printable(json.dumps(value, ensure_ascii=False))
