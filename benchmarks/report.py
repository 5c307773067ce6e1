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

    def markdown(self):
        parts = [f"## {self.title}", self.method, _table(self.rows), _targets(self.targets)]
        parts += [f"**Failed:**\n\n```\n{failure}\n```" for failure in self.failures]
        return "\n\n".join(filter(None, parts)) + "\n"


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
        return "\n".join([self.summary(), *(section.markdown() for section in self.sections)])

    def summary(self):
        parts = ["# Benchmark", f"`{self.command}`", self.machine]
        if self.scale < 1:
            parts.append(f"**At {self.scale:g} of the full size: these figures prove nothing.**")
        if failed := [section.title for section in self.sections if section.failures]:
            parts.append(f"**Failed, in whole or in part: {', '.join(failed)}.**")
        parts.append(_targets([one for section in self.sections for one in section.targets]))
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


def in_a_line(row):
    return "; ".join(f"{name}: {_cell(value)}" for name, value in row.items())


def _targets(targets):
    return _table(
        [
            {
                "target": target.name,
                "measured": target.measured,
                "wanted": target.wanted,
                "result": "met" if target.met else "**missed**",
            }
            for target in targets
        ]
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
