"""A file that cannot be used names the cause, and one past a limit does so quickly."""

import gzip
import io
import subprocess
import sys
import zipfile

import pytest
import xlsxwriter

from onlinesci.config import make_config
from onlinesci.errors import InputError

PLAIN = 'task.kind = "regression"\n'
TABLE = b"prediction,label\n1,2\n"
HOURS = ",".join(f"HE{hour}" for hour in range(1, 25))


@pytest.mark.parametrize(
    ("content", "fields", "cause"),
    [
        ("2024-01-01,FR,1.5,2\n2024-01-02,FR,1.5,2\n", {}, "add a header row"),
        (f"Date,{HOURS}\n2024-01-01{',1' * 24}\n", {}, "hours run across.*onlinesci.backtest"),
        (f"Date,{HOURS.replace('HE', '')}\n2024-01-01{',1' * 24}\n", {}, "hours run across"),
        (TABLE, {"prediction": "Label"}, "fields.prediction and fields.label both name"),
    ],
)
def test_a_layout_that_is_not_read_is_named(read, content, fields, cause):
    with pytest.raises(InputError, match=cause):
        read(content, fields=fields)


def test_a_level_in_percent_is_named():
    with pytest.raises(InputError, match=r"task\.alpha.*for 10%, write 0\.1"):
        make_config({"task": {"kind": "regression", "alpha": 10}})


def wide():
    return ",".join([*(f"c{n}" for n in range(100_000)), "prediction", "label\n"]).encode()


def far_cell():
    with xlsxwriter.Workbook(content := io.BytesIO()) as book:
        sheet = book.add_worksheet()
        sheet.write("A1", "label")
        sheet.write("XFD1048576", 1)
    return content.getvalue()


def swollen_workbook():
    with zipfile.ZipFile(content := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/worksheets/sheet1.xml", b" " * (101 << 20))
    return content.getvalue()


def swollen_gzip():
    return gzip.compress(TABLE) + gzip.compress(b"1,2\n" * (4 << 20)) * 128


PAST_A_LIMIT = {
    "columns": (PLAIN, wide, "50,000 columns"),
    "gzip": (PLAIN, swollen_gzip, "256 MiB"),
    "workbook cells": (PLAIN, far_cell, "5,000,000 cells"),
    "workbook bytes": (PLAIN, swollen_workbook, "100 MiB"),
    "arrays": (f"a = {'[' * 5000}{']' * 5000}", lambda: TABLE, "20 deep"),
    "tables": (f"a = {'{a = ' * 50}1{'}' * 50}", lambda: TABLE, "20 deep"),
    "dotted keys": ("a." * 50_000 + "a = 1", lambda: TABLE, "20 deep"),
    "configuration": ("#" * (5 << 20), lambda: TABLE, "4 MiB"),
}
CAPPED = """
import resource
resource.setrlimit(resource.RLIMIT_AS, (10**9, 10**9))
resource.setrlimit(resource.RLIMIT_CPU, (5, 5))
from onlinesci.cli import main
main()
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the caps need Linux")
@pytest.mark.parametrize("name", PAST_A_LIMIT)
def test_a_limit_is_named_within_five_seconds_and_a_gigabyte(tmp_path, monkeypatch, name):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "1")  # each thread reserves address space
    text, content, limit = PAST_A_LIMIT[name]
    (config := tmp_path / "config.toml").write_text(text)
    (table := tmp_path / "table").write_bytes(content())
    command = [sys.executable, "-c", CAPPED, "backtest", config, table, "--out", tmp_path / "out"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.returncode, f"the limit of {limit}" in done.stderr) == (2, True), done.stderr
    assert set(tmp_path.iterdir()) == {config, table}
