"""What the doctor says."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

from onlinesci.errors import shown


@dataclass(frozen=True)
class Finding:
    level: Literal["ok", "note", "warning", "problem"]
    text: str
    remedy: str = ""


def listed(names: Iterable[object], most: int = 3) -> str:
    """Users' names, quoted."""
    found = list(names)
    more = f" and {len(found) - most:,} more" if len(found) > most else ""
    return ", ".join(map(shown, found[:most])) + more


def duration(ms: float) -> str:
    """As the configuration writes one."""
    for unit, size in (("d", 86_400_000), ("h", 3_600_000), ("m", 60_000), ("s", 1000)):
        if ms >= size:
            return f"{round(ms / size, 1):g}{unit}"
    return f"{ms:g}ms"
