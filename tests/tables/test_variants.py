"""One table, saved in many ways, gives one result."""

import gzip
import io
import json
import os
import re
import threading
import unicodedata
from datetime import UTC, datetime

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from onlinesci.errors import InputError
from onlinesci.records import Covariate, Label

HEADER = "event_id,time,stream,prediction,label\n"
BODY = (
    "007,2024-01-02T06:00:00Z,Zürich,1234.5,-3.25\n"
    "8,2024-01-13T15:30:00Z,NA,0.5,\n"
    "x9,2024-02-01T00:00:00Z,Zürich,46.6,2000.75\n"
)
CLEAN = HEADER + BODY
EVENTS = (
    [
        Covariate("007", "Zürich", "2024-01-02T06:00:00Z", 1234.5),
        Covariate("8", "NA", "2024-01-13T15:30:00Z", 0.5),
        Covariate("x9", "Zürich", "2024-02-01T00:00:00Z", 46.6),
    ],
    [Label("007", -3.25), None, Label("x9", 2000.75)],
)
RECORDS = [
    {"event_id": c.id, "time": c.time, "stream": c.stream, "prediction": c.prediction}
    | ({"label": label.value} if label else {})
    for c, label in zip(*EVENTS, strict=True)
]
JSON_LINES = "".join(json.dumps(record, ensure_ascii=False) + "\n" for record in RECORDS)
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def dates(template):
    return re.sub(r"(\d{4})-(\d\d)-(\d\d)T(\d\d:\d\d):00Z", template, CLEAN)


def parquet(table):
    pq.write_table(table, content := io.BytesIO(), row_group_size=2)
    return content.getvalue()


PARQUET = parquet(pa.Table.from_pylist(RECORDS))
TYPED = pa.table(
    {
        "event_id": pa.array([b"007", b"8", b"x9"]),
        "time": pa.array(
            [datetime.fromisoformat(c.time).astimezone(UTC) for c in EVENTS[0]],
            pa.timestamp("ns", "Europe/Paris"),
        ),
        "stream": pa.array(["Zürich", "NA", "Zürich"]).dictionary_encode(),
        "prediction": pa.array([1234.5, 0.5, 46.6], pa.float32()),
        "label": [-3.25, float("nan"), 2000.75],
    }
)

VARIANTS = {
    "clean": CLEAN,
    "gzip": gzip.compress(CLEAN.encode()),
    **{e: CLEAN.encode(e) for e in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "decomposed accents": unicodedata.normalize("NFD", CLEAN),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "dos end of file": CLEAN + "\x1a",
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "sep line": "sep=~\n" + CLEAN.replace(",", "~"),
    "spaces around cells": CLEAN.replace(",", " , "),
    "all quoted": "".join('"' + '","'.join(row.split(",")) + '"\n' for row in CLEAN.split()),
    "space after a quote": CLEAN.replace("Zürich", '"Zürich" '),
    "trailing separators": CLEAN.replace("\n", ",,,\n"),
    "short row": CLEAN.replace("0.5,\n", "0.5\n"),
    "header wider than rows": HEADER.replace("\n", ",zone\n") + BODY,
    "header spelling": "Event ID, TIME ,Stream,Prediction,Label\n" + BODY,
    "numpy header": "# " + CLEAN,
    "title rows": 'Prices, by "zone"; 2024\nlabel\n,,,,\nDetails,,,Values,\n' + CLEAN,
    "long preamble": "# a remark, with, some, more, commas, than, columns\n" * 200 + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n  \n,,,,\n"),
    "units row": HEADER + ",UTC,,EUR/MWh,-\n" + BODY,
    "totals row": CLEAN + "Total,,,1281.6,1997.5\n,,,,\n",
    "files joined": CLEAN.replace("x9", "\ufeff" + HEADER + "x9"),
    "code fence": f"```csv\n{CLEAN}```\n",
    "whole id with a point": CLEAN.replace("\n8,", "\n8.0,"),
    **{f"missing as {m}": CLEAN.replace("5,\n", f"5,{m}\n") for m in ("-", "n/e", "NA", "NaN")},
    "decimal commas": GERMAN,
    "thousands points": GERMAN.replace("1234", "1.234").replace("2000", "2.000"),
    "thousands spaces": GERMAN.replace("1234", "1\xa0234").replace("2000", "2\u202f000"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"'),
    "day first": dates(r"\3/\2/\1 \4"),
    "month first": dates(r"\2/\3/\1 \4"),
    "ranges": dates(r"\3.\2.\1 \4 - \3.\2.\1 23:59"),
    "naive times": dates(r"\1-\2-\3 \4:00"),
    "zero offset": CLEAN.replace("00Z", "00+00:00"),
    "json lines": JSON_LINES,
    "json lines in utf-16": gzip.compress(JSON_LINES.encode("utf-16")),
    "json lines with remarks": "// export\n" + JSON_LINES.replace("}\n", ",},\r\n \r\n"),
    "json lines with NaN": JSON_LINES.replace("0.5}", '"0.5", "label": NaN}'),
    "parquet": PARQUET,
    "parquet in gzip": gzip.compress(PARQUET),
    "parquet with types": parquet(TYPED),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_a_variant_gives_the_clean_result(read, name):
    assert read(VARIANTS[name]).events == EVENTS


@pytest.mark.parametrize("name", VARIANTS)
def test_a_variant_gives_it_in_small_batches_too(read, small_batches, name):
    assert read(VARIANTS[name]).events == EVENTS


def test_a_label_shares_its_id_with_the_covariate(read):
    result = read(CLEAN)
    assert result.labels[0].id is result.covariates[0].id


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="no named pipes")
def test_a_pipe_is_read_like_a_file(read, tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    writer = threading.Thread(target=pipe.write_bytes, args=(VARIANTS["gzip"],), daemon=True)
    writer.start()
    assert read(pipe).events == EVENTS
    writer.join()


def test_any_delimiter_can_be_named(read):
    assert read(CLEAN.replace(",", "   "), table={"delimiter": " "}).events == EVENTS


@pytest.mark.parametrize(("content", "line"), [(CLEAN, 2), (JSON_LINES, 1)])
def test_a_code_page_is_asked_for_when_a_cell_needs_it(read, content, line):
    with pytest.raises(
        InputError, match=rf"line {line}, column 'stream': 'Z�rich'.*table.encoding"
    ):
        read(content.encode("cp1252"))
    assert read(content.encode("cp1252"), table={"encoding": "cp1252"}).events == EVENTS


@pytest.mark.parametrize(
    ("name", "page"), [("Preis €", "cp1252"), ("Цена", "cp1251"), ("价格", "gbk")]
)
def test_a_code_page_is_not_asked_for_when_no_cell_needs_it(read, name, page):
    content = f"prediction,{name},note\n1,2,{name}\n".encode(page)
    assert read(content, fields={"label": name}).values == [2]


def test_a_code_page_is_asked_for_when_it_names_a_feature(read):
    with pytest.raises(InputError, match=r"'H�he' is not utf-8.*table.encoding"):
        read("Höhe,label\n1,2\n".encode("cp1252"), model={"kind": "ridge"})


UNREADABLE = {
    "is empty": b"\xef\xbb\xbf \r\n",
    "a header and no rows": HEADER,
    "Excel workbook .xlsx.": b"PK\x03\x04\x14\x00",
    "not with gzip": b"\xfd7zXZ\x00",
    "binary data": bytes(range(1, 256)),
    "web page": "<!DOCTYPE html><p>Sign in",
    "gzip file is cut short": gzip.compress(CLEAN.encode())[:-12],
    "Parquet file is cut short": PARQUET[:-20],
    "is not utf-16": CLEAN.encode("utf-16")[:-1],
    "one JSON document": json.dumps(RECORDS),
    "no row can be read; line 2: the row has more cells": "prediction,label\n1,5,2,5\n",
    "holds no value: it is '-' or 'n/e' in all 3 rows": "prediction,label\n1,-\n2,n/e\n3,\n",
    "2 columns are named 'label'": "prediction,label,label\n1,2,3\n",
}


@pytest.mark.parametrize("message", UNREADABLE)
def test_a_file_that_cannot_be_read_says_why(read, message):
    with pytest.raises(InputError, match=message):
        read(UNREADABLE[message])


def test_a_path_that_is_no_file_says_so(read, tmp_path):
    with pytest.raises(InputError, match="is a folder"):
        read(tmp_path)
    with pytest.raises(InputError, match=r"absent\.csv: cannot read the file: No such file"):
        read(tmp_path / "absent.csv")


@pytest.mark.parametrize("key", ["encoding", "delimiter", "decimal", "date_order", "timezone"])
def test_a_bad_setting_is_named(read, key):
    with pytest.raises(InputError, match=f"table.{key} is '../x'"):
        read(CLEAN, table={key: "../x"})
