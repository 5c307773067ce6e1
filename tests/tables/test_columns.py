"""Which columns are read, and what they become."""

import json

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from onlinesci.errors import InputError
from onlinesci.records import Covariate

RIDGE = {"kind": "ridge"}
CLASSES = {"kind": "classification"}
TABLE = "zone,day,prediction,label\nA|B,01,1,2\nC,2.0,3,4\n"


def test_ids(read):
    assert read(TABLE).column("id") == ["0", "1"]
    assert read(TABLE, fields={"id": ["zone", "day"]}).column("id") == ["A\\|B|01", "C|2"]


def test_kafka_keys_and_headers_give_way_to_the_default_names(read):
    fields = {"id": "@key", "stream": "@header.zone", "label_id": "other"}
    assert read(TABLE, fields=fields).covariates[0] == Covariate("0", prediction=1)
    assert read(TABLE.replace("day", "event_id"), fields=fields).column("id") == ["01", "2"]


@pytest.mark.parametrize("role", ["id", "time", "stream", "scale", "label", "prediction"])
def test_a_wrong_name_lists_the_columns(read, role):
    with pytest.raises(InputError) as error:
        read("Report\n" + TABLE.replace(",", ";"), fields={role: "zones"})
    assert str(error.value).endswith(
        f"there is no column 'zones' (fields.{role}). "
        "Columns found: 'zone', 'day', 'prediction', 'label'. Did you mean 'zone'?"
    )


def test_the_columns_are_listed_when_no_name_matches(read):
    with pytest.raises(InputError, match="Columns found: 'Datum', 'Preis, netto'"):
        read("Export\nDatum;Preis, netto\n01.01.2024;1,5\n")


def test_the_exact_name_wins(read):
    assert read("Label,prediction,label\n1,2,3\n").values == [3]


def test_only_what_the_task_reads_is_filled(read):
    content = "prediction,scale,probability,label\n1,2,0.5,3\n"
    assert read(content).covariates == [Covariate("0", prediction=1, scale=2)]
    assert read(content, task={"kind": "testing"}).covariates == [Covariate("0", probability=0.5)]


@pytest.mark.parametrize(
    ("content", "fields"),
    [
        ("Cat,DOG,label\n0.25,0.75,cat\n", {"probabilities": ["cat", "dog"]}),
        ("p.cat;p.dog;label\n25%;0,75;Cat\n", {"probabilities": "p"}),
        ('probabilities,label\n"{""cat"": 0.25, ""dog"": 0.75}",cat\n', {}),
        ("probabilities,label\n\"{'cat': 0.25, 'dog': 0.75}\",cat\n", {}),
        ('{"probabilities": {"cat": 0.25, "dog": 0.75}, "label": "cat"}', {}),
    ],
)
def test_probabilities(read, content, fields):
    result = read(content, task=CLASSES, fields=fields)
    assert result.column("probabilities") == [{"cat": 0.25, "dog": 0.75}]
    assert result.values == ["cat"]


def test_bad_and_partial_probabilities(read):
    content, fields = "a,b,label\n0.5,,a\n2,0,a\n,,a\n", {"probabilities": ["a", "b"]}
    bad = "bad_probabilities"
    assert read(content, task=CLASSES, fields=fields).column("probabilities") == [bad] * 3
    partial = read(content, task=CLASSES | {"partial_probabilities": True}, fields=fields)
    assert partial.column("probabilities") == [{"a": 0.5}, bad, bad]


def test_class_names_are_text(read):
    rows = "".join(f"1,0,0,{label}\n" for label in ("01", "2.0", "NA", "n/a", "none", "1"))
    result = read(
        "01,2,NA,label\n" + rows, task=CLASSES, fields={"probabilities": ["01", "2", "NA"]}
    )
    assert result.values == ["01", "2", "NA", None, "none", "1"]


def test_labels_of_the_testing_task(read):
    content = "probability,label\n" + "".join(f"0.5,{x}\n" for x in ("TRUE", "False", "1.0", "-"))
    assert read(content, task={"kind": "testing"}).values == ["true", "false", "1", None]
    assert read(content, task={"kind": "testing", "positive": "True"}).values[0] == "True"


FEATURES = ",event_id,a,note,b,prediction,label\n0,5,1,x,TRUE,9,2\n1,6,-,y,4,9,3\n2,7,3,,?!,9,4\n"


def test_listed_features_are_numbers_in_that_order(read):
    result = read(FEATURES, model=RIDGE, fields={"features": ["b", "a"]})
    assert result.column("features") == [[1, 1], [4, None], [None, 3]]


def test_a_user_s_own_code_gets_names_and_text(read):
    for section in ({"model": {"kind": "own:Model"}}, {"select": {"rule": "own:rule"}}):
        result = read(FEATURES, fields={"features": ["a", "note"]}, **section)
        assert result.column("features")[:2] == [{"a": 1, "note": "x"}, {"a": None, "note": "y"}]


def test_features_default_to_the_other_columns_of_numbers(read):
    assert read(FEATURES, model=RIDGE).column("features")[0] == {"a": 1, "b": 1}
    assert read("features.u,v,label\n1,2,3\n", model=RIDGE).column("features") == [{"u": 1}]
    assert read('features,v,label\n"[1, 5]",2,3\n', model=RIDGE).column("features") == [[1, 5]]
    with pytest.raises(InputError, match="no other column holds numbers"):
        read("note,label\nx,1\n", model=RIDGE)


@pytest.mark.parametrize(
    ("column", "template"),
    [("kind", "{}"), ("features.kind", "{}"), ("features", "{{'kind': '{}'}}")],
)
def test_the_rule_s_feature(read, column, template):
    cells = ("2,5", "web", "007", "TRUE", "NA", "")
    content = f"{column};prediction;label\n" + "".join(f"{template.format(c)};1;2\n" for c in cells)
    rule = {"rule": "feature", "feature": "kind"}
    in_range = read(content, select=rule | {"at_least": 1})
    assert in_range.column("feature") == [2.5, "web", 7, "TRUE", None, None]
    listed = read(content, select=rule | {"one_of": ["007", True]})
    assert listed.column("feature") == [2.5, "web", "007", True, "NA", None]


def test_dotted_paths(read, tmp_path):
    rows = [{"meta": {"id": 42}, "out": {"p": [0.25, 0.75], "y": 1}}, {"meta": None, "out": None}]
    pq.write_table(pa.Table.from_pylist(rows), path := tmp_path / "table")
    fields = {"id": "meta.id", "probabilities": "out.p", "label": "out.y"}
    for content in (path, "\n".join(map(json.dumps, rows))):
        result = read(content, task=CLASSES, fields=fields)
        assert result.covariates[0] == Covariate("42", probabilities={"0": 0.25, "1": 0.75})
        assert result.column("id") == ["42", "bad_id"]
        assert result.values == ["1", None]


def test_parquet_maps_and_fractions_of_a_second(read, tmp_path):
    columns = {
        "time": pa.array([120_000_000, 123_456_789], pa.timestamp("ns")),
        "features": pa.array([[("a", 1.0)], None], pa.map_(pa.string(), pa.float64())),
        "label": [1, 2],
    }
    pq.write_table(pa.table(columns), path := tmp_path / "table")
    result = read(path, model=RIDGE)
    assert result.column("features") == [{"a": 1}, None]
    assert result.column("time") == ["1970-01-01T00:00:00.120Z", "1970-01-01T00:00:00.123456789Z"]


def test_json_keys_that_first_appear_late(read, small_batches):
    result = read('{"prediction": 1}\n' * 50 + '{"prediction": 1, "stream": "s", "label": 2}\n')
    assert result.values[-2:] == [None, 2]
    assert result.column("stream")[-2:] == ["default", "s"]


def test_the_header_is_the_line_with_the_label(read):
    content = "Time,UTC\nScale,hourly\nDate,Price\n2024-01-01,5\n"
    result = read(content, model={"kind": "autoregressive"}, fields={"label": "Price"})
    assert (result.values, result.lines) == ([5], [4])


def test_a_quantile_forecast_is_two_columns_and_needs_no_prediction(read):
    fields = {"lower": "q05", "upper": "q95"}
    found = read("Q05;Q95;label\n1,5;3;2\n4;2;3\n;2;3\n", fields=fields)
    assert found.column("lower") == [1.5, 4, "bad_prediction"]
    assert found.column("upper")[:2] == [3, 2]
    assert found.column("prediction")[:2] == [None, None]
    with_some = read("q05,q95,prediction,label\n1,3,2,2\n1,3,,2\n", fields=fields)
    assert with_some.column("prediction") == [2, None]
    with pytest.raises(InputError, match=r"no column 'q95' \(fields.upper\)"):
        read("q05,label\n1,2\n", fields=fields)


def test_a_scale_may_be_zero_but_not_negative(read):
    content = "prediction,scale,label\n1,0,2\n"
    assert read(content).column("scale") == [0]
    assert read(content + "1,-1,2\n").column("scale") == [0, "bad_prediction"]
