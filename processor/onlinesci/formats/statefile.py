"""The checkpoints of one or more partitions as a file.

The file is `OSCB`, then a MessagePack array with the frames of each partition. The frames carry
the format's version and their checksums, and a file that was cut short does not parse.
"""

import os
from pathlib import Path

import msgspec

from onlinesci.engine import checkpoint
from onlinesci.engine.checkpoint import Restored
from onlinesci.engine.setup import Setup
from onlinesci.errors import CheckpointError, InputError

_MAGIC = b"OSCB"


def check_writable(path: Path) -> None:
    """For a long run, which should not find out at its end."""
    if path.is_dir():
        raise InputError(f"cannot write the state to {path}: it is a folder")
    if not path.parent.is_dir():
        raise InputError(f"cannot write the state to {path}: there is no folder {path.parent}")


def write_state(path: Path, partitions: list[list[bytes]]) -> None:
    """A failure leaves the file as it was."""
    check_writable(path)
    part = path.with_name(f".{path.name}.part")
    try:
        with part.open("wb") as file:
            file.write(_MAGIC + msgspec.msgpack.encode(partitions))
            file.flush()
            os.fsync(file.fileno())
        part.replace(path)
    finally:
        part.unlink(missing_ok=True)


def read_state(path: Path, setup: Setup) -> list[Restored]:
    """Each partition's engine, with the settings that have safely changed applied."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    try:
        found = [checkpoint.restore(setup, frames) for frames in _unpack(data)]
    except (CheckpointError, InputError) as error:
        raise InputError(f"{path}: {error}") from None
    if len({restored.position.partition for restored in found}) < len(found):
        raise InputError(f"{path}: the file is corrupt: it holds a partition twice")
    return found


def _unpack(data: bytes) -> list[list[bytes]]:
    if not data.startswith(_MAGIC):
        raise CheckpointError("this is not a file of OnlineSCI state")
    body = memoryview(data)[len(_MAGIC) :]
    try:
        partitions = msgspec.msgpack.decode(body, type=list[list[bytes]])
    except (msgspec.DecodeError, UnicodeError) as error:
        raise CheckpointError(f"the file is corrupt or incomplete: {error}") from None
    if not partitions:
        raise CheckpointError("the file holds no checkpoint")
    return partitions
