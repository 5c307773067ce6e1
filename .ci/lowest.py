"""Print pip constraints that hold each dependency at the lowest version in pyproject.toml."""

import re
import sys
import tomllib
from pathlib import Path

EXTRAS = ("registry", "faust", "experiments")

project = tomllib.loads(Path(__file__).parents[1].joinpath("pyproject.toml").read_text())["project"]
extras = [line for extra in EXTRAS for line in project["optional-dependencies"][extra]]
for requirement in [*project["dependencies"], *extras]:
    found = re.match(r"([\w.-]+)[^;]*?[>=~]=\s*([\w.!]+)[^;]*(;.*)?", requirement)
    if found is None:
        sys.exit(f"pyproject.toml: {requirement!r} needs a lowest version, as NAME>=VERSION")
    print(f"{found[1]}=={found[2]}{found[3] or ''}")
