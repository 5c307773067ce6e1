"""The label column."""

from collections.abc import Collection
from itertools import repeat
from typing import Any

from onlinesci.errors import InputError, shown
from onlinesci.formats import values
from onlinesci.formats.tables.numbers import Numbers
from onlinesci.formats.tables.table import Batch, Table, spelling
from onlinesci.formats.tables.text import clean, is_missing
from onlinesci.method.settings import TaskConfig
from onlinesci.records import class_name


def require_a_label(table: Table, column: str, assumed: bool) -> None:
    """Refuse a table in which nothing could settle. This reads only up to the first label."""
    markers: dict[str, None] = {}
    rows, broken, first_problem = 0, 0, ""
    for batch in table.batches([column]):
        cells = batch.columns[column]
        if not all(map(is_missing, cells)) or (assumed and len(cells) > len(batch.problems)):
            return
        texts = (cell.strip() for cell in cells if isinstance(cell, str))
        markers |= dict.fromkeys(map(shown, filter(None, texts)))
        rows, broken = rows + len(cells), broken + len(batch.problems)
        if batch.problems and not first_problem:
            at = min(batch.problems)
            first_problem = f"line {batch.lines[at]}: {batch.problems[at].detail}"
    if not rows:
        raise InputError("the table has a header and no rows")
    if broken == rows:
        raise InputError(f"no row can be read; {first_problem}")
    found = " or ".join([*markers][:5]) or "empty"
    raise InputError(
        f"the label column {shown(column)} holds no value: it is {found} in all {rows:,} rows"
    )


def read_labels(
    batch: Batch, column: str, numbers: Numbers, task: TaskConfig, probabilities: list[Any] | None
) -> list[Any]:
    """Each row's label, or `None`. `probabilities` names the classes of each row, if known."""
    if task.kind == "regression":
        return numbers.read(
            batch, column, lambda v: None if v is None else values.to_label(v, column, task)
        )
    known = [] if task.positive is None else [class_name(task.positive)]
    if task.kind == "testing":
        known += [name for name in ("true", "false") if name not in map(spelling, known)]
    classes = repeat(known) if probabilities is None else iter(probabilities)
    return batch.convert(column, lambda cell: _class(cell, next(classes) or (), column, task))


def _class(cell: Any, known: Collection[str], column: str, task: TaskConfig) -> Any:
    """A known class is found under another spelling too, and is never taken for a missing value."""
    if isinstance(cell, str) and cell in known:
        return cell
    if (value := clean(cell)) == "" or (not isinstance(cell, str) and is_missing(cell)):
        return None
    name = str(values.to_label(value, column, task))
    if name in known:
        return name
    wanted = spelling(name).removesuffix(".")
    alike = [other for other in known if spelling(clean(other)) == wanted]
    if len(alike) == 1:
        return alike[0]
    return None if is_missing(name) and name.lower() != "none" else name
