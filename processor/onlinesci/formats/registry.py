"""Schema Registry framing, in and out."""

from onlinesci.config import Config
from onlinesci.formats.documents import Registry


def open_registry(config: Config) -> Registry | None:
    return None
