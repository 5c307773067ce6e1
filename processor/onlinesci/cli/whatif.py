"""What-if: the options that ask for several configurations, and their results side by side."""

import itertools
import re
from pathlib import Path
from typing import Annotated, Any

import typer
from msgspec.structs import replace

from onlinesci.cli.common import describe_causes, describe_summary, print_table, read_config
from onlinesci.config import Config
from onlinesci.errors import InputError, shown
from onlinesci.report.tables import side_by_side

Also = Annotated[
    list[Path] | None,
    typer.Option("--also", metavar="CONFIG", help="Another configuration to compare. Repeatable."),
]
Alphas = Annotated[
    list[str] | None,
    typer.Option(
        "--alpha",
        metavar="ALPHA",
        help="Try these values of α, for every selection, as in 0.05,0.1,0.2.",
    ),
]


def variants(
    config_file: Path, also: list[Path] | None, alphas: list[str] | None
) -> dict[str, Config]:
    """Each file at each α, under names that are safe and distinct as folders on any system."""
    files = list({path.resolve(): path for path in (config_file, *(also or ()))}.values())
    configs = dict(zip(_names(files), map(read_config, files), strict=True))
    levels = dict.fromkeys(_alpha(part) for text in alphas or () for part in _parts(text))
    if not levels:
        return configs
    prefixes = [f"{name}-" for name in configs] if len(configs) > 1 else [""]
    return {
        f"{prefix}alpha-{alpha}": _at_level(config, alpha)
        for prefix, config in zip(prefixes, configs.values(), strict=True)
        for alpha in levels
    }


def print_summaries(summaries: dict[str, dict[str, Any]]) -> None:
    """One line for one summary, and a table with a line each for several."""
    if len(summaries) == 1:
        print(describe_summary(*summaries.values()))
        return
    for name, summary in summaries.items():
        for line in describe_causes(summary, name):
            print(line)
    print_table(side_by_side(summaries))


def _at_level(config: Config, alpha: float) -> Config:
    selections = {name: replace(one, alpha=None) for name, one in config.selections.items()}
    return replace(config, task=replace(config.task, alpha=alpha), selections=selections)


def _names(files: list[Path]) -> list[str]:
    """A file goes by its own name, with its folder's where another file has the same."""
    stems = [path.stem.lower() for path in files]
    names: list[str] = []
    for path, stem in zip(files, stems, strict=True):
        text = stem if stems.count(stem) == 1 else f"{path.resolve().parent.name}-{stem}"
        name = re.sub(r"\W+", "-", text.lower()).strip("-")[:48] or "config"
        numbered = itertools.chain([name], (f"{name}-{n}" for n in itertools.count(2)))
        names.append(next(free for free in numbered if free not in names))
    return names


def _parts(text: str) -> list[str]:
    return text.replace(",", " ").split() or [text]


def _alpha(text: str) -> float:
    try:
        if 0 < (alpha := float(text)) < 1:
            return alpha
    except ValueError:
        pass
    raise InputError(
        f"--alpha has {shown(text)}: give numbers between 0 and 1, with a point, as in 0.05,0.1"
    )
