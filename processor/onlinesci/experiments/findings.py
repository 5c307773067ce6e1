"""What an experiment is given, and what it hands back."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from matplotlib.figure import Figure

T = TypeVar("T")
Table = list[list[str]]  # the header, and then the rows


@dataclass(frozen=True)
class Job:
    quick: bool = False
    files: Mapping[str, Path] = field(default_factory=dict)  # the real data, by option
    progress: Callable[[float], None] = lambda share: None

    def size(self, full: T, quick: T) -> T:
        return quick if self.quick else full

    def each(self, items: Sequence[T]) -> Iterator[T]:
        """Go through the experiment's main loop, and report the share that is done."""
        for done, item in enumerate(items, 1):
            yield item
            self.progress(done / len(items))


@dataclass(frozen=True)
class Finding:
    """A claim, with its test in brackets. `holds` is `None` for a figure that tests no claim."""

    claim: str
    measured: str
    holds: bool | None = None

    @property
    def verdict(self) -> str:
        return "" if self.holds is None else "agrees" if self.holds else "disagrees"


@dataclass(frozen=True)
class Result:
    method: str  # the sizes of the run, in a line
    figure: Figure
    findings: list[Finding]
    tables: Sequence[Table] = ()

    def all_tables(self) -> list[Table]:
        claims = [[found.claim, found.measured, found.verdict] for found in self.findings]
        return [[["claim", "measured", "verdict"], *claims], *self.tables]


def median(values: Any) -> float:
    return float(np.median(values))


def mean(values: Any) -> float:
    return float(np.mean(values))


def with_error(values: Sequence[float]) -> str:
    """The mean of independent runs, and its standard error."""
    error = float(np.std(values, ddof=1)) / math.sqrt(len(values))
    return f"{mean(values):.4f} ± {error:.4f}"


def listed(values: dict[str, float], form: str = ".3f") -> str:
    return ", ".join(f"{name} {value:{form}}" for name, value in values.items())
