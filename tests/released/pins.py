"""What a release left behind, and the calls that made it. Recording and tests share this."""

import lzma
from pathlib import Path

import msgspec

from onlinesci import InputError

FOLDER = Path(__file__).with_name("format-1")


def names(kind):
    """Of the pins of one kind: `runs` or `deployments`."""
    return sorted(file.name.split(".")[0] for file in (FOLDER / kind).glob("*.msgpack.xz"))


def read(kind, name):
    data = (FOLDER / kind / f"{name}.msgpack.xz").read_bytes()
    return msgspec.msgpack.decode(lzma.decompress(data))


def answer(sci, call):
    """What `OnlineSCI` says to a covariate or a label: a set, an outcome, a refusal or `None`."""
    try:
        return msgspec.to_builtins(sci.settle(**call) if "label" in call else sci.decide(**call))
    except InputError as error:
        return {"refused": getattr(error, "reason", "duplicate")}


def on_old_keys(new, old):
    """`new` without the keys that have been added since `old` was recorded."""
    if isinstance(new, dict) and isinstance(old, dict):
        return {key: on_old_keys(new[key], old[key]) for key in old if key in new}
    if isinstance(new, list) and isinstance(old, list) and len(new) == len(old):
        return list(map(on_old_keys, new, old))
    return new
