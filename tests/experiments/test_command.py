import csv
import gc
import sys

import numpy as np
import pytest
from PIL import Image

from onlinesci import cli
from onlinesci.cli.experiments import NAMES
from onlinesci.experiments import baselines, cifar, suite
from onlinesci.experiments.compare import library
from tests.support import unavailable


@pytest.fixture
def command(monkeypatch, capsys, tmp_path):
    """Runs `onlinesci experiments --quick`, and gives its exit status and all that it printed."""
    monkeypatch.setattr(gc, "freeze", lambda: None)
    monkeypatch.setattr(gc, "set_threshold", lambda *_: None)

    def run(*arguments):
        line = ["onlinesci", "experiments", "--quick", "--out", tmp_path / "out", *arguments]
        monkeypatch.setattr(sys, "argv", [str(word) for word in line])
        with pytest.raises(SystemExit) as stopped:
            cli.main()
        return stopped.value.code, "".join(capsys.readouterr())

    return run


def table(tmp_path):
    with (tmp_path / "out" / "results.csv").open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def verdicts(rows, experiment):
    return {row["verdict"] for row in rows if row["experiment"] == experiment} - {""}


def test_a_quick_run_plots_and_tabulates_every_experiment_that_needs_no_file(command, tmp_path):
    if not baselines.has_online_fdr():
        unavailable("online-fdr is not installed")
    status, printed = command()
    assert status == 0
    assert "give --france FILE" in printed and "give --cifar FILE" in printed
    rows, page = table(tmp_path), (tmp_path / "out" / "results.md").read_text(encoding="utf-8")
    expected = set(suite.EXPERIMENTS) - {"france", "cifar", "compare"}
    assert {row["experiment"] for row in rows} == expected
    assert not [row for row in rows if "nan" in row["measured"]]
    assert suite.QUICK_NOTE in page
    for name in expected:
        assert f"({name}.png)" in page
        with Image.open(tmp_path / "out" / f"{name}.png") as image:
            assert len(image.getcolors()) > 20
    # These effects are large enough to show in a small run.
    for name in ("aci", "lord", "freezing"):
        assert verdicts(rows, name) == {"agrees"}
    converged = [row["verdict"] for row in rows if row["experiment"] == "regression"]
    assert converged.count("agrees") >= 6


def test_real_data_gives_the_values_of_an_independent_implementation(command, tmp_path, data_dir):
    files = data_dir / "france_spot_2019.csv", data_dir / "cifar10_probabilities.csv"
    assert command("france", "cifar", "--france", files[0], "--cifar", files[1])[0] == 0
    rows = table(tmp_path)
    assert rows[0]["measured"] == "48 errors in 615: FCP 0.078"
    assert rows[1]["measured"] == f"FCP {253 / 615:.3f}"
    ours = [row["verdict"] for row in rows if row["claim"].startswith("Ours")]
    assert ours == ["agrees"] * 7
    assert {path.stem for path in (tmp_path / "out").glob("*.png")} == {"france", "cifar"}


def test_the_help_names_every_experiment():
    assert NAMES.split(", ") == list(suite.EXPERIMENTS)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["heatmap"], "no experiment is named 'heatmap': use testing, "),
        (["france"], "give --france FILE"),
        (["compare"], "give --france FILE or --germany FILE"),
        (["--cifar", "absent.csv"], "absent.csv"),
    ],
)
def test_a_bad_argument_is_named_before_anything_runs(command, tmp_path, arguments, message):
    status, printed = command(*arguments)
    assert status == 2 and message in printed
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("option", "text", "message"),
    [
        ("--france", "price,label\n1,2\n", "prediction"),
        ("--france", "prediction,label\n1,2\n,3\n4,5\n", "line 3"),
        ("--france", "prediction,label\n1,2\n3,\n4,5\n", "line 3"),
        ("--france", "prediction,label\n50,52\n51,53\n", "no price is 20 or less"),
        ("--germany", "prediction,label\n1,2\n", "needs a time"),
        ("--germany", "time,prediction,label\n2020-12-31 23:00:00,1,2\n", "2021 or 2022"),
        ("--cifar", "prediction,label\n1,2\n", "airplane"),
        ("--cifar", f"{','.join(cifar.CLASSES)},label\n{'0.1,' * 10}cat\n", "the ten classes"),
    ],
)
def test_a_bad_file_is_named_before_anything_runs(command, tmp_path, option, text, message):
    (file := tmp_path / "data.csv").write_text(text)
    status, printed = command(option, file)
    assert status == 2 and "data.csv" in printed and message in printed
    assert not (tmp_path / "out").exists()


def test_without_online_fdr_the_rest_runs_and_the_extra_is_named(command, monkeypatch):
    monkeypatch.setitem(sys.modules, "online_fdr", None)
    chosen, notes = suite.plan([], {})
    assert "lord" not in chosen and "aci" in chosen
    assert any("onlinesci[experiments]" in note for note in notes)
    status, printed = command("lord")
    assert status == 1 and "pip install 'onlinesci[experiments]'" in printed


def write_prices(path, hours):
    """Errors of standard deviation 1, and 4 where the forecast is in its top tenth."""
    random = np.random.default_rng(0)
    forecasts = random.uniform(0, 100, hours)
    labels = forecasts + random.normal(size=hours) * np.where(forecasts > 90, 4, 1)
    rows = np.column_stack([forecasts, labels])
    np.savetxt(path, rows, "%.3f", ",", header="prediction,label", comments="")
    return path


def test_the_comparison_tabulates_every_method_on_all_events_and_the_selected(command, tmp_path):
    if not library.has_mapie():
        unavailable("MAPIE is not installed")
    status, printed = command("compare", "--france", write_prices(tmp_path / "prices.csv", 1800))
    assert status == 0 and "1,296 hours scored" in printed
    assert len(table(tmp_path)) == 4 and (tmp_path / "out" / "compare.png").exists()
    page = (tmp_path / "out" / "results.md").read_text(encoding="utf-8")
    on_all, on_selected = (
        {cells[1].strip(): float(cells[2].split(",")[0]) for cells in rows}
        for text in page.split("\n\n")[-2:]
        for rows in [[line.split("|") for line in text.splitlines()[2:]]]
    )
    assert len(on_all) == 9 and all(0.07 < fcp < 0.13 for fcp in on_all.values())
    assert len(on_selected) == 16
    for name, fcp in on_selected.items():
        selective = name.startswith("OnlineSCI") or name.endswith("selected alone")
        assert fcp < 0.2 if selective else fcp > 0.4, name


def test_too_few_prices_leave_the_comparison_out(command, tmp_path):
    file = write_prices(tmp_path / "prices.csv", 900)
    chosen, notes = suite.plan([], {"france": file})
    assert "france" in chosen and "compare" not in chosen
    assert any("more prices of France" in note for note in notes)
    status, printed = command("compare", "--france", file)
    assert status == 2 and "more prices of France" in printed


def test_without_mapie_the_extra_is_named(command, monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "mapie", None)
    status, printed = command("compare", "--france", write_prices(tmp_path / "prices.csv", 1800))
    assert status == 1 and "pip install 'onlinesci[compare]'" in printed
