"""Estimators in files, and in checkpoints as skops data."""

import hashlib
import io
import itertools
import json
import pkgutil
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Final

import joblib
from sklearn.base import BaseEstimator

from onlinesci.errors import CheckpointError, InputError
from onlinesci.models.checks import describe

_SCHEMA: Final = "schema.json"
_LIBRARIES: Final = ("sklearn.", "numpy.", "scipy.", "_loss.")
_OBJECT_NODES: Final = ("ObjectNode", "RandomStateNode", "RandomGeneratorNode")


def read_file(name: str) -> tuple[Any, str]:
    """The object in a skops or joblib file, and a digest of the file."""
    try:
        data = Path(name).read_bytes()
    except OSError as error:
        raise InputError(f"model.file: cannot read {name}: {error.strerror}") from None
    try:
        found = _read_skops(data) if data.startswith(b"PK") else joblib.load(io.BytesIO(data))
    except Exception as error:
        raise InputError(
            f"model.file: cannot load {name} as a skops or joblib file: {describe(error)}"
        ) from error
    return found, hashlib.sha256(data).hexdigest()


def _read_skops(data: bytes) -> Any:
    types = types_in(data)
    for name in types:
        if not name.startswith(_LIBRARIES):
            kind = pkgutil.resolve_name(name)
            if not (isinstance(kind, type) and issubclass(kind, BaseEstimator)):
                raise ValueError(f"it holds {name}, which is not an estimator and is not trusted")
    return _skops().loads(data, trusted=types)


def types_in(data: bytes) -> list[str]:
    """The types in skops data that skops does not trust of its own accord."""
    return list(_skops().get_untrusted_types(data=data))


def loads(data: bytes, trusted: list[str]) -> Any:
    try:
        return _skops().loads(data, trusted=trusted)
    except Exception as error:
        raise CheckpointError(f"a saved estimator cannot be loaded: {describe(error)}") from error


def dumps(estimator: Any) -> bytes:
    """skops data without its memory addresses and times: equal estimators give equal bytes."""
    result = io.BytesIO()
    with (
        zipfile.ZipFile(io.BytesIO(_skops().dumps(estimator))) as source,
        zipfile.ZipFile(result, "w") as target,
    ):
        schema = json.loads(source.read(_SCHEMA))
        objects: dict[int, int] = {}
        for place, node in enumerate(_nodes(schema), 1):
            # Whether two equal values are one object is chance. For a generator it matters.
            shared = node["__loader__"] in _OBJECT_NODES and "__id__" in node
            node["__id__"] = objects.setdefault(node["__id__"], place) if shared else place
            if "file" in node:
                content, node["file"] = source.read(node["file"]), str(place)
                target.writestr(zipfile.ZipInfo(node["file"]), content)
        target.writestr(zipfile.ZipInfo(_SCHEMA), json.dumps(schema, separators=(",", ":")))
    return result.getvalue()


def _nodes(value: Any) -> Iterator[dict[str, Any]]:
    if isinstance(value, dict):
        if isinstance(value.get("__loader__"), str):
            yield value
        value = list(value.values())
    if isinstance(value, list):
        yield from itertools.chain.from_iterable(map(_nodes, value))


def _skops() -> Any:
    import skops.io  # it imports all of scikit-learn, which takes seconds

    return skops.io
