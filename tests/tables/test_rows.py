"""A bad row costs only that row, and a long file costs only time."""

import csv
import io
import tracemalloc

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from onlinesci import limits
from onlinesci.config import make_config
from onlinesci.errors import InputError
from onlinesci.formats.tables import numbers, read_table, text, times

HEADER = "event_id,time,stream,prediction,scale,label\n"
LONG = "x" * (limits.TEXT_LENGTH + 1)


@pytest.mark.parametrize(
    ("row", "covariate", "label"),
    [
        (",,s,1,1,2", "bad_id", None),
        (f"{LONG},,s,1,1,2", "bad_id", None),
        (f"b,,{LONG},1,1,2", "bad_stream", None),
        ("b,2023-02-30T00:00:00Z,s,1,1,2", "bad_time", None),
        ("b,,s,,1,2", "bad_prediction", None),
        ("b,,s,1e101,1,2", "bad_prediction", None),
        ("b,,s,1,-1,2", "bad_prediction", None),
        ("b,,s,1,1,2,3", "malformed", None),
        ('b,,"s,1,1,2', "malformed", None),
        pytest.param("b," * limits.RECORD_BYTES, "too_large", None, id="long line"),
        ("b,,s,1,1,#DIV/0!", "b", "bad_label"),
        ("b,,s,1,1,inf", "b", "bad_label"),
        ("b,,s,1,1,1_0", "b", "bad_label"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_bad_row_spares_the_others(read, row, covariate, label):
    result = read(f"{HEADER}a,,s,1,1,2\n{row}\nc,,s,1,,3\n")
    assert result.column("id") == ["a", covariate, "c"]
    assert result.values == [2, label, 3]
    assert result.lines == [2, 3, 4]


@pytest.mark.parametrize(
    ("line", "reason"),
    [
        ('{"prediction": 1', "malformed"),
        ("[1]", "malformed"),
        ('{"prediction": 1, "note": "\\ud800"}', "malformed"),
        ('{"prediction": true}', "bad_prediction"),
        ('{"prediction": 1, "stream": []}', "bad_stream"),
        pytest.param('{"a":' * 100_000, "too_large", id="deep"),
    ],
)
def test_a_bad_json_line_spares_the_others(read, line, reason):
    good = '{"prediction": 1, "label": 2}\n'
    result = read(f"{good}\n{line}\n{good}")
    assert result.column("id") == ["0", reason, "2"]
    assert result.lines == [1, 3, 4]


def test_quoted_line_breaks_cross_batches(read, small_batches):
    note = '"' + "one, two\n" * 9 + '"'
    result = read('Title\n\nprediction,"a\nnote",label\n' + f"1,{note},2\n" * 20)
    assert result.values == [2] * 20
    assert result.lines == list(range(5, 205, 10))


def test_a_stray_quote_does_not_swallow_a_long_file(read):
    result = read('prediction,label\n"1,2\n' + "1,2\n" * 5000)
    assert result.values == [None] + [2] * 5000
    assert result.lines == list(range(2, 5003))


def test_rows_that_only_look_like_totals_or_units_stay(read):
    assert read("stream,prediction,label\nTotal,1,2\nTotal,3,4\n").values == [2, 4]
    assert read("stream,time,prediction,label\nA,,1,2\nTotal,2024-01-01,3,4\n").values == [2, 4]
    assert read("event_id,prediction,label\na,-,-\nb,3,4\n").column("id") == ["bad_prediction", "b"]


NUMBERS = ["1", "0", "2.5", "1e3", "0.125", "1.234", " 7", "1,5", "1_0", "inf", "", "1\n2", "1e200"]
NAMES = ["a", "007", "42.0", "42.5", " b", "c d", "", "é", "e\u0301", "x\0", "y\n", "\xa0z", LONG]
TIMES = ["2024-01-02T03:04:05" + end for end in ("Z", "", "+00:00", "-00:00", "+05:30", ".120Z")]
TIMES += ["2024-01-02 03:04:05", "2024-02-31T00:00:00Z", "2024-01-02T24:00:00Z", "170", "017", ""]


@st.composite
def tables(draw):
    count = draw(st.integers(1, 4))
    columns = []
    for cells in (NAMES, TIMES, NAMES, NUMBERS, NUMBERS, NUMBERS):
        few = draw(st.lists(st.sampled_from(cells), min_size=1, max_size=2))
        columns.append([draw(st.sampled_from(few)) for _ in range(count)])
    writer = csv.writer(content := io.StringIO(), delimiter=draw(st.sampled_from(",;")))
    writer.writerows([HEADER.strip().split(","), *zip(*columns, strict=True)])
    return content.getvalue()


@settings(max_examples=200, deadline=None, derandomize=True, database=None)
@given(tables(), st.sampled_from([{}, {"decimal": ","}, {"timezone": "Europe/Paris"}]))
def test_whole_columns_and_single_cells_read_alike(read, content, table):
    def outcomes():
        for fields in ({}, {"id": "time"}):
            try:
                yield read(content, table=table, fields=fields)
            except InputError as error:
                yield str(error).partition(": ")[2]

    fast = list(outcomes())
    with pytest.MonkeyPatch.context() as patch:
        for owner in (numbers, text, times.Times):
            patch.setattr(owner, "_plain", lambda *_: None)
        assert list(outcomes()) == fast


def write(path, kind, count):
    if kind == "parquet":
        pq.write_table(pa.table({"prediction": range(count), "label": range(count)}), path)
    elif kind == "csv":
        path.write_text("prediction,label\n" + "1.5,2.5\n" * count)
    else:
        path.write_text('{"prediction": 1.5, "label": 2.5}\n' * count)


@pytest.mark.parametrize("kind", ["csv", "jsonl", "parquet"])
def test_ten_times_the_rows_take_no_more_memory(tmp_path, kind):
    config, peaks = make_config({"task": {"kind": "regression"}}), []
    for count in (10, 4000, 40_000):  # the first one pays for the imports
        write(path := tmp_path / str(count), kind, count)
        shares = []
        tracemalloc.start()
        rows = sum(len(batch.lines) for batch in read_table(path, config, shares.append))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert rows == count
    assert peaks[2] < 1.3 * peaks[1]
    assert shares == sorted(shares)
    assert shares[0] < 0.2 < shares[len(shares) // 2] < 0.8 < shares[-1] == 1
