"""Whose settings hold, while workers differ: those of the worker that started last.

A checkpoint records when the worker that last changed its settings had started. A worker that
started before then runs the partition under the checkpoint's settings, and not under its own.
"""

from typing import Any

import msgspec
from msgspec import Struct

from onlinesci.engine import checkpoint
from onlinesci.engine.checkpoint import Position
from onlinesci.engine.frame import unseal
from onlinesci.engine.settings import Changes, config_under
from onlinesci.engine.setup import Setup
from onlinesci.errors import CheckpointError
from onlinesci.formats.rows import make_setup


class Head(Struct):
    """The small parts of a snapshot, which are quick to read."""

    position: Position
    settings: dict[str, Any] | None
    held_off: tuple[str, ...] = ()


def head_of(snapshot: bytes) -> Head:
    try:
        return msgspec.msgpack.decode(unseal(snapshot)[1], type=Head)
    except (msgspec.DecodeError, RecursionError) as error:
        raise CheckpointError(f"the checkpoint is corrupt: {error}") from None


def setup_under(setup: Setup, changes: Changes) -> Setup:
    """With the checkpoint's settings in place of those that differ."""
    if not changes.keys:
        return setup
    return make_setup(config_under(setup.config, changes), setup.outcomes, setup.compare)


def changes_since(setup: Setup, snapshot: bytes) -> Changes:
    return checkpoint.restore(setup, [snapshot], "inspect", stock=checkpoint.unopened).changes
