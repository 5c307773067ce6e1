"""`format.batched`: a message whose arrays hold one value, or one row, for each event.

    KServe v1   predictions, instances
    KServe v2   outputs.0.data, cut into rows by the `shape` beside it
    Seldon      data.ndarray, or data.tensor

An array of ids is used as it is, and a message with no array is one event under its own id. Arrays
of different lengths lose the record. Under the field clock a batch has its latest time.
"""

import math
from collections.abc import Iterator
from typing import Any

from onlinesci.config import Config
from onlinesci.errors import UnusableError, shown
from onlinesci.formats.paths import Find, look_up, names
from onlinesci.records import class_name, same_class

Arrays = dict[str, list[Any]]
"""By their names in `[fields]`. All have one length."""

_FLAT = ("data", "values")  # where KServe and Seldon keep a tensor's numbers, beside its `shape`


class Splitter:
    def __init__(self, config: Config) -> None:
        fields, reads = config.fields, config.reads()
        read = [name for name in reads if name != "feature"] + ["features"] * ("feature" in reads)
        given = [fields.id, fields.stream, fields.time, fields.join_on or [], config.rule_features]
        given += [getattr(fields, name) for name in read]
        self._of_covariates = [path for field in given for path in names(field)]
        self._of_labels = [*names(fields.label_key), fields.label]
        if config.join.clock == "field":
            self._of_labels += names(fields.label_time or fields.time)
        self._rows = [f for f in (fields.probabilities, fields.features) if isinstance(f, str)]
        self._probability = fields.probability
        positive = "1" if config.task.positive is None else class_name(config.task.positive)
        self._column = {"0": 0, "1": 1}.get(same_class(positive))

    def arrays(self, find: Find, covariates: bool, labels: bool) -> Arrays:
        found: Arrays = {}
        for path in self._of_covariates * covariates + self._of_labels * labels:
            value = _tensor(find, path)
            if not isinstance(value, list):
                continue
            if path not in self._rows:
                found[path] = [self._single(path, one) for one in value]
            elif not value or any(isinstance(row, list | dict) for row in value):
                found[path] = value
        if len({len(array) for array in found.values()}) > 1:
            lengths = ", ".join(f"{path} has {len(array):,}" for path, array in found.items())
            raise UnusableError("malformed", f"the arrays of a batch differ in length: {lengths}")
        return found

    def _single(self, path: str, value: Any) -> Any:
        """A row of one number is that number, and a row of two classes holds the probability."""
        while isinstance(value, list) and len(value) == 1:
            value = value[0]
        if path == self._probability and self._column is not None and isinstance(value, list):
            numbers = all(isinstance(one, int | float) and 0 <= one <= 1 for one in value)
            if len(value) == 2 and numbers and abs(sum(value) - 1) < 0.01:
                return value[self._column]
        return value


def each_event(find: Find, arrays: Arrays) -> Iterator[Find]:
    """What is not an array is the same for all."""
    shared: dict[str, Any] = {}
    for row in zip(*arrays.values(), strict=True):
        own = dict(zip(arrays, row, strict=True))

        def find_own(path: str, own: dict[str, Any] = own) -> Any:
            if path in own:
                return own[path]
            if path not in shared:
                shared[path] = _tensor(find, path)
            return shared[path]

        yield find_own


def _tensor(find: Find, path: str) -> Any:
    """The value, in rows if it is flat with a `shape`. In `A.*.B`, `B` is found in each row."""
    whole, star, part = path.partition(".*.")
    if star and isinstance(rows := _tensor(find, whole), list):
        return [look_up(row, part) for row in rows]
    value, shape = find(path), None
    parent, dot, last = path.rpartition(".")
    if isinstance(value, dict) and "shape" in value:
        for name in _FLAT:
            if isinstance(value.get(name), list):
                value, shape = value[name], value["shape"]
                break
    elif last in _FLAT and isinstance(value, list):
        shape = find(f"{parent}{dot}shape")
    if not isinstance(shape, list) or len(shape) < 2 or not value or isinstance(value[0], list):
        return value
    sizes = [size for size in shape[1:9] if isinstance(size, int) and size > 0]
    width = math.prod(sizes)
    count, rest = divmod(len(value), width)
    if len(sizes) < len(shape) - 1 or rest or shape[0] not in (count, -1):
        raise UnusableError(
            "malformed", f"{path} has {len(value):,} values, and its shape is {shown(shape)}"
        )
    return [value[start : start + width] for start in range(0, len(value), width)]
