"""A backtest of a pandas or Polars frame. It goes the same road as a Parquet file."""

import html
import json
import math
import tempfile
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import narwhals as nw
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from msgspec.structs import replace

from onlinesci.config import Config
from onlinesci.config.schema import FieldsConfig
from onlinesci.engine.effects import Effects
from onlinesci.errors import InputError
from onlinesci.formats.schedule import Schedule
from onlinesci.offline.backtest import backtest
from onlinesci.records import Interval, Outcome, PredictionSet
from onlinesci.report.verdict import by_selection, in_words

_NAME = "data frame"
_DEFAULTS = FieldsConfig()


@dataclass(frozen=True, repr=False, eq=False)
class Backtest:
    """What `onlinesci.backtest` returns. A notebook shows it as the report."""

    sets: Any
    summary: dict[str, Any]
    report: str  # the page, as HTML

    def __repr__(self) -> str:
        parts = (
            f"{name and name + ': '}{own['selected']:,} selected, {in_words(own)}"
            + ("" if own["fcp"] is None else f", FCP {own['fcp']:.4f}")
            for name, own in by_selection(self.summary).items()
        )
        return f"<Backtest of {self.summary['events']:,} events: {'; '.join(parts)}>"

    def _repr_html_(self) -> str:
        """In a frame of its own, which runs no script and keeps the page's style to itself."""
        return (
            '<iframe sandbox="" title="OnlineSCI report" style="width:100%;height:900px;border:0" '
            f'srcdoc="{html.escape(self.report)}"></iframe>'
        )


def backtest_frame(native: Any, config: Config, schedule: Schedule) -> Backtest:
    frame, notes = _frame(native), list[str]()
    table = pa.table({str(name): _array(frame.get_column(name)) for name in frame.columns})
    config = _for_cross_validation(config, set(table.column_names), notes)
    sets: list[PredictionSet] = []
    outcomes: list[Outcome | None] = []
    waiting: dict[tuple[str, str | None], int] = {}

    def keep(effects: Effects) -> None:
        for made in effects.sets:
            waiting[made.event_id, made.selection] = len(sets)
            sets.append(made)
            outcomes.append(None)
        for outcome in effects.outcomes:
            if (at := waiting.pop((outcome.event_id, outcome.selection), None)) is not None:
                outcomes[at] = outcome

    with tempfile.TemporaryDirectory() as folder:
        path, out = Path(folder, _NAME), Path(folder, "out")
        try:
            pq.write_table(table, path)
            backtest({"": config}, path, out, schedule, warn=notes.append, keep=keep)
        except (InputError, pa.ArrowException) as error:
            raise InputError(str(error).replace(str(path), f"the {_NAME}")) from None
        summary = json.loads((out / "summary.json").read_bytes())
        report = (out / "report.html").read_text("utf-8")
    for note in (*notes, *(f"Do not trust this FCP. {t}" for t in summary["causes"].values())):
        warnings.warn(note, stacklevel=3)
    flat = _flat(sets, outcomes, config, table.schema)
    made = nw.from_arrow(flat, backend=nw.get_native_namespace(frame))
    return Backtest(made.to_native(), summary, report)


def _frame(native: Any) -> nw.DataFrame[Any]:
    if nw.dependencies.is_pandas_dataframe(native):
        index = native.index
        kept = [name for name in index.names if name is not None and name not in native.columns]
        native = native.reset_index(kept) if kept else native
        if index.names == [None] and index.dtype.kind == "M" and "time" not in native.columns:
            native = native.rename_axis("time").reset_index()
        native = native.set_axis(list(map(str, native.columns)), axis="columns")
    try:
        frame = nw.from_native(native)
    except TypeError:
        raise InputError(f"give a pandas or Polars frame, not {type(native).__name__}") from None
    except ValueError as error:  # two columns of one name
        raise InputError(f"the {_NAME}: {error}") from None
    eager: nw.DataFrame[Any] = frame.collect() if isinstance(frame, nw.LazyFrame) else frame
    return eager


def _array(column: nw.Series[Any]) -> Any:
    """A column of mixed values, or of periods, is read as the text that a file would hold."""
    try:
        if column.dtype != nw.Object or column.implementation.is_pandas():
            array = column.to_arrow()
            if not isinstance(array.type, pa.BaseExtensionType) and array.type != pa.struct([]):
                return array
    except (pa.ArrowException, OverflowError):
        pass
    cells = zip(column.to_list(), column.is_null().to_list(), strict=True)
    return pa.array([None if null else str(cell) for cell, null in cells], pa.string())


def _for_cross_validation(config: Config, names: set[str], notes: list[str]) -> Config:
    """In StatsForecast's layout a forecast is made at `cutoff`, and its label comes at `ds`."""
    fields = config.fields
    if not {"cutoff", "ds"} <= names:
        return config
    if fields.stream == _DEFAULTS.stream and "stream" not in names and "unique_id" in names:
        fields = replace(fields, stream="unique_id")
    unnamed = fields.time == _DEFAULTS.time and "time" not in names
    if fields.label_time in (None, "ds") and (unnamed or fields.time in ("ds", "cutoff")):
        if fields.time == "ds":
            notes.append(
                "each forecast is decided at its cutoff, and its label comes at ds: this is read "
                'as fields.time = "cutoff" and fields.label_time = "ds"'
            )
        fields = replace(fields, time="cutoff", label_time="ds")
    return replace(config, fields=fields)


def _flat(
    sets: list[PredictionSet], outcomes: list[Outcome | None], config: Config, schema: Any
) -> Any:
    text, number, whole = pa.string(), pa.float64(), pa.int64()
    regression = config.task.kind == "regression"

    def column(name: str, kind: Any) -> dict[str, Any]:
        return {name: pa.array([getattr(made, name) for made in sets], kind)}

    columns = column("event_id", text) | column("stream", text)
    columns |= column("selection", text) if config.selections else {}
    columns["time"] = _times([made.time for made in sets], config, schema)
    shapes = [made.set for made in sets]
    if regression:
        for end, infinite in (("lower", -math.inf), ("upper", math.inf)):
            ends = (getattr(shape, end) for shape in shapes)
            columns[end] = pa.array([infinite if at is None else at for at in ends], number)
        columns |= column("prediction", number) | column("centre", number)
    else:
        classes = [None if isinstance(shape, Interval) else shape.labels for shape in shapes]
        columns["labels"] = pa.array(classes, pa.list_(text))
        columns |= column("prediction", text)
    for name in ("probability", "threshold", "alpha"):
        columns |= column(name, number)
    columns |= column("epoch", whole) | column("model_version", whole)
    for name, kind in (("label", number if regression else text), ("error", number)):
        columns[name] = pa.array([one and getattr(one, name) for one in outcomes], kind)
    return pa.table(columns)


def _times(times: list[Any], config: Config, schema: Any) -> Any:
    """Of the same type as the frame's own column, if that holds dates or times."""
    name = config.fields.time
    kind = schema.field(name).type if name in schema.names else pa.null()
    if not (pa.types.is_timestamp(kind) or pa.types.is_date(kind)):
        mixed = len({isinstance(time, str) for time in times if time is not None}) > 1
        return pa.array([str(time) if mixed and time is not None else time for time in times])
    moments = pa.array(times, pa.string()).cast(pa.timestamp(getattr(kind, "unit", "s"), "UTC"))
    if not getattr(kind, "tz", None):
        local = moments.cast(pa.timestamp(moments.type.unit, config.table.timezone or "UTC"))
        moments = pc.local_timestamp(local)
    return moments.cast(kind)
