"""The results, as JSON and as Markdown."""

import contextlib
import platform
import subprocess
from importlib.metadata import version
from pathlib import Path
from typing import Any

import msgspec
import psutil
from msgspec import Struct, field

from tests.support.broker import KAFKA_VERSION


class Target(Struct):
    name: str
    measured: float
    wanted: str
    met: bool


def at_least(name, measured, limit):
    return Target(name, float(measured), f"≥ {limit:g}", bool(measured >= limit))


def at_most(name, measured, limit):
    return Target(name, float(measured), f"≤ {limit:g}", bool(measured <= limit))


class Section(Struct):
    """A scenario's results. It is filled as they come, so a failure keeps the earlier ones."""

    title: str
    method: str
    rows: list[dict[str, Any]] = field(default_factory=list)
    targets: list[Target] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)


class Report(Struct):
    command: str
    scale: float
    machine: str
    sections: list[Section] = field(default_factory=list)
    runs: list[dict[str, Any]] = field(default_factory=list)  # each one, behind the medians

    def save(self, folder):
        (folder / "results.json").write_bytes(msgspec.json.format(msgspec.json.encode(self)))
        (folder / "results.md").write_text(self.markdown(), encoding="utf-8")

    def markdown(self):
        parts = ["# Benchmark", f"`{self.command}`", self.machine]
        if self.scale < 1:
            parts.append(f"**At {self.scale:g} of the full size: these figures prove nothing.**")
        for section in self.sections:
            targets = [
                {
                    "target": target.name,
                    "measured": target.measured,
                    "wanted": target.wanted,
                    "result": "met" if target.met else "**missed**",
                }
                for target in section.targets
            ]
            parts += [f"## {section.title}", section.method, _table(section.rows), _table(targets)]
            parts += [f"**Failed:**\n\n```\n{failure}\n```" for failure in section.failures]
        return "\n\n".join(filter(None, parts)) + "\n"


def describe_machine():
    processor = platform.processor() or platform.machine()
    with contextlib.suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        processor = next(line for line in lines if line.startswith("model name")).split(": ", 1)[1]
    java = subprocess.run(["java", "--version"], capture_output=True, text=True).stdout
    return (
        f"{processor}, {psutil.cpu_count()} logical cores shared with the broker and the harness, "
        f"{psutil.virtual_memory().total / 2**30:.0f} GiB, {platform.system()}. "
        f"Kafka {KAFKA_VERSION} (one node, on loopback), {' '.join(java.split()[:2])}, "
        f"Python {platform.python_version()}, confluent-kafka {version('confluent-kafka')}, "
        f"faust-streaming {version('faust-streaming')}."
    )


def _table(rows):
    if not rows:
        return ""
    names = list(dict.fromkeys(name for row in rows for name in row))
    lines = [names, ["---"] * len(names), *([_cell(row.get(n)) for n in names] for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _cell(value):
    if isinstance(value, float):
        rounded = float(f"{value:.3g}")
        return f"{rounded:,.0f}" if abs(rounded) >= 100 else f"{rounded:g}"
    if isinstance(value, int):
        return f"{value:,}"
    return (value or "").replace("|", "\\|")
