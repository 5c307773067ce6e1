"""Which experiments there are, and the folder that they fill."""

import csv
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Final

from onlinesci.errors import InputError, OnlineSCIError, shown
from onlinesci.experiments import (
    baselines,
    cifar,
    default,
    delay,
    france,
    freezing,
    plots,
    regression,
    rivals,
    synthetic,
    tuning,
)
from onlinesci.experiments.compare import experiment, library, markets
from onlinesci.experiments.findings import Finding, Job, Result, Table

EXPERIMENTS: Final[dict[str, Callable[[Job], Result]]] = {
    "testing": synthetic.testing,
    "classification": synthetic.classification,
    "aci": rivals.against_aci,
    "lord": rivals.against_lord,
    "regression": regression.regression,
    "france": france.france,
    "cifar": cifar.cifar,
    "tuning": tuning.tuning,
    "freezing": freezing.freezing,
    "delay": delay.delay,
    "default": default.default,
    "compare": experiment.compare,
}
QUICK_NOTE: Final = "A quick run shows that all works. It is too small to judge a claim."
_READERS: Final = {"france": france.read, "cifar": cifar.read}


def plan(names: Sequence[str], files: Mapping[str, Path]) -> tuple[list[str], list[str]]:
    """The experiments to run, and why each other one is left out.

    With no names, all that can run. A named one that cannot is an error, and so is a bad file:
    better now than minutes into the run.
    """
    for name in names:
        if name not in EXPERIMENTS:
            raise InputError(f"no experiment is named {shown(name)}: use {', '.join(EXPERIMENTS)}")
    chosen, notes = [], []
    for name in dict.fromkeys(names or EXPERIMENTS):
        obstacle = _obstacle(name, files)
        if obstacle is None:
            chosen.append(name)
        elif names:
            raise obstacle
        else:
            notes.append(f"Not run: {obstacle}")
    return chosen, notes


def _obstacle(name: str, files: Mapping[str, Path]) -> OnlineSCIError | None:
    if name == "lord" and not baselines.has_online_fdr():
        return OnlineSCIError(baselines.FDR_MISSING)
    if name in _READERS:
        if name not in files:
            return InputError(f"the {name} experiment needs its data: give --{name} FILE")
        _READERS[name](files[name])
    if name == "compare":
        given = [markets.read_market(key, files[key]) for key in markets.MARKETS if key in files]
        if not given:
            return InputError("the comparison needs prices: give --france FILE or --germany FILE")
        for market in given:
            if obstacle := market.obstacle():
                return InputError(obstacle)
        if not library.has_mapie():
            return OnlineSCIError(library.MAPIE_MISSING)
    return None


class Folder:
    """A figure for each experiment, and the table so far, so that a stopped run keeps its work."""

    def __init__(self, path: Path, notes: list[str]) -> None:
        path.mkdir(parents=True, exist_ok=True)
        self.path = path
        self.findings: dict[str, list[Finding]] = {}
        self._page = [f"{line}\n" for line in ("# Experiments", *notes)]

    def add(self, name: str, result: Result) -> None:
        plots.save(result.figure, self.path / f"{name}.png")
        self.findings[name] = result.findings
        self._page += [f"## {name}\n", f"{result.method}.\n", f"![{name}]({name}.png)\n"]
        for table in result.all_tables():
            self._page += _markdown(table)
        (self.path / "results.md").write_text("\n".join(self._page), encoding="utf-8")
        # The byte-order mark lets a spreadsheet read the Greek letters.
        with (self.path / "results.csv").open("w", encoding="utf-8-sig", newline="") as file:
            writer = csv.writer(file)
            writer.writerow(["experiment", "claim", "measured", "verdict"])
            for done, findings in self.findings.items():
                writer.writerows([done, f.claim, f.measured, f.verdict] for f in findings)


def _markdown(table: Table) -> list[str]:
    header, *rows = table
    lines = [header, ["---"] * len(header), *rows]
    return [f"| {' | '.join(line)} |".replace("*", r"\*") for line in lines] + [""]
