"""Record what a release does: `python tests/released/record.py CHECKOUT FOLDER`.

The product and the test helpers are those of CHECKOUT. A pin that FOLDER already has is left alone.
"""

import argparse
import importlib
import lzma
import os
import sys
from pathlib import Path

import msgspec


def use_release(checkout):
    """Import all but `tests.released` from the checkout, here and in the workers."""
    source = checkout / "processor"
    sys.dont_write_bytecode = True
    sys.path[:1] = [str(source), str(checkout)]
    os.environ.update(PYTHONPATH=str(source), PYTHONDONTWRITEBYTECODE="1")
    importlib.import_module("tests").__path__.append(str(Path(__file__).resolve().parents[1]))
    if not Path(importlib.import_module("onlinesci").__file__).is_relative_to(source):
        sys.exit(f"{checkout} is not a checkout of OnlineSCI")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkout", type=Path)
    parser.add_argument("folder", type=Path)
    arguments = parser.parse_args()
    use_release(arguments.checkout.resolve())
    for kind in ("runs", "deployments"):
        folder = arguments.folder / kind
        folder.mkdir(parents=True, exist_ok=True)
        present = {file.name.split(".")[0] for file in folder.iterdir()}
        recording = importlib.import_module(f"tests.released.recording.{kind}")
        for name, pin in recording.record(present):
            data = lzma.compress(msgspec.msgpack.encode(pin))
            (folder / f"{name}.msgpack.xz").write_bytes(data)
            print(f"{kind}/{name}: {len(data):,} bytes")


if __name__ == "__main__":
    main()
