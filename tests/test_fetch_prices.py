"""examples/electricity/fetch_prices.py, on files in the origins' formats. Nothing is fetched."""

import gzip
import pickle
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest

SCRIPT = Path(__file__).parents[1] / "examples" / "electricity" / "fetch_prices.py"


@pytest.fixture
def originals(tmp_path, monkeypatch):
    monkeypatch.setattr("urllib.request.urlopen", lambda url, **_: pytest.fail(f"fetched {url}"))
    monkeypatch.setattr(sys, "argv", [str(SCRIPT), str(tmp_path)])
    folder = tmp_path / "originals"
    folder.mkdir()
    (folder / "Prices_2016_2019_extract.csv").write_text(
        "Date,Spot,hour,conso\n2018-12-31 23:00:00,9.5,23.0,1.0\n"
        "2019-01-01 00:00:00,20.0,0.0,1.0\n2019-01-01 01:00:00,-3.25,1.0,1.0\n"
    )
    ends = {"Y_inf": np.array([10.0, -8.0]), "Y_sup": np.array([21.00004, 4.0])}
    as_numpy_1 = pickle.dumps(ends, protocol=3).replace(b"numpy._core", b"numpy.core")
    (folder / "CP_RF.pkl").write_bytes(as_numpy_1)
    for number in range(1, 25):
        rows = f"2.0190109e7,{number}.0,1,2,3,6\n2.019011e7,-0.30000000000000004,1,1,1,{number}\n"
        (folder / f"epex_hour{number}.csv").write_text(rows)
    return folder


def test_the_originals_become_tables_in_the_order_of_time(originals):
    runpy.run_path(str(SCRIPT), run_name="__main__")
    assert (originals.parent / "france_spot_2019.csv").read_text().splitlines() == [
        "event_id,time,prediction,label",
        "FR-2019-01-01T00,2019-01-01T00:00:00Z,15.5,20.0",
        "FR-2019-01-01T01,2019-01-01T01:00:00Z,-2.0,-3.25",
    ]
    packed = (originals.parent / "germany_spot_2019_2023.csv.gz").read_bytes()
    assert gzip.decompress(packed).decode().splitlines() == [
        "time,prediction,label",
        *(f"2019-01-09 {hour:02}:00:00,3.0,{hour + 1}.0" for hour in range(24)),
        *(f"2019-01-10 {hour:02}:00:00,{1 + hour / 4},-0.3" for hour in range(24)),
    ]


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("CP_RF.pkl", pickle.dumps(print), "builtins.print, and not just arrays"),
        ("CP_RF.pkl", pickle.dumps({"Y_inf": np.ones(3), "Y_sup": np.ones(3)}, 4), "3 forecasts"),
        ("epex_hour7.csv", b"2.0190109e7,1.0,2.0\n", "epex_hour7.csv has 1 forecasts"),
    ],
    ids=["code", "length", "columns"],
)
def test_an_original_that_has_changed_is_refused(originals, name, content, cause):
    (originals / name).write_bytes(content)
    with pytest.raises(SystemExit, match=cause):
        runpy.run_path(str(SCRIPT), run_name="__main__")
