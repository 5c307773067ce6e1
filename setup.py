"""With ONLINESCI_COMPILE=1, the modules that run for each record are compiled by mypyc.

The same source runs either way. Everything else about the package is in pyproject.toml.
"""

import os

from setuptools import setup

HOT = [
    "engine/core", "engine/decide", "engine/effects", "engine/forecast", "engine/join",
    "engine/lookahead", "engine/merge", "engine/stream", "method/backlog", "method/budget",
    "method/calibrator", "method/course", "method/drift", "method/evidence", "method/threshold",
    "models/correction",
]  # fmt: skip
TO_COMPILE = ["mypy>=1.15", "msgspec>=0.21", "numpy>=1.26"]


def options() -> dict:
    if os.environ.get("ONLINESCI_COMPILE") != "1":
        return {}
    try:
        from mypyc.build import mypycify
    except ImportError:  # the installer is asking what the build needs
        return {"setup_requires": TO_COMPILE}
    checking = ["--config-file=", "--ignore-missing-imports", "--follow-imports=silent"]
    paths = [f"processor/onlinesci/{name}.py" for name in HOT]
    modules = mypycify([*checking, *paths], group_name="onlinesci.hot")
    for module in modules:
        # A fused multiply-add rounds differently, and both builds must give the same sets.
        module.extra_compile_args = [*module.extra_compile_args, "-ffp-contract=off"]
    return {"ext_modules": modules}


setup(**options())
