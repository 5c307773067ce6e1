"""`python -m onlinesci.formats.codecs FOLDER` writes out each message's schemas."""

import contextlib
import json
import sys
from pathlib import Path

from onlinesci.formats.codecs import CODECS
from onlinesci.formats.schemas import MESSAGES


def files() -> dict[str, str]:
    """The text of each file of `schemas/`."""
    return {
        f"{message}.{codec.suffix}": _for_people(codec.schema(message))
        for message in MESSAGES
        for codec in CODECS.values()
        if codec.suffix
    }


def _for_people(text: str) -> str:
    with contextlib.suppress(ValueError):
        return json.dumps(json.loads(text), indent=2) + "\n"
    return text


if __name__ == "__main__":
    for name, text in files().items():
        Path(sys.argv[1], name).write_text(text)
