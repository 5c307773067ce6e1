"""Several selections on one join, on a real broker."""

import json
import sys
import time

import pytest

from onlinesci.formats.documents import Documents
from onlinesci.formats.registry import open_registry
from tests.faults import saboteur
from tests.producers.support import EVERY_EVENT
from tests.support.deployment import Deployment, merged, onlinesci, write_config
from tests.support.registry import Registry
from tests.support.tables import read_results, write_prices
from tests.support.topics import read_topic

TASK = {"task": {"kind": "regression", "alpha": 0.1}}
SELECTIONS = {
    "spike": {"rule": "by_prediction", "at_least": 23, "alpha": 0.05},
    "low": {"rule": "by_prediction", "at_most": 18},
    "after_low": {"rule": "previous_label", "at_most": 20, "alpha": 0.2},
}


def of(selection, sets):
    return [made for made in sets if made["selection"] == selection]


def test_each_selection_gives_its_own_sets_through_a_kill_and_a_change(broker, tmp_path):
    table = write_prices(tmp_path / "prices.csv", 4000)
    rows = [line.split(",") for line in table.read_text().splitlines()[1:]]
    start_ms = int(time.time() - 600) * 1000
    with Deployment(broker, tmp_path, TASK | {"selections": SELECTIONS}, session_ms=3000) as d:

        def send(start, stop):
            for n, (event, _, prediction, label) in enumerate(rows[start:stop], start):
                at_ms = start_ms + 2 * n
                d.send(d.covariates, {"event_id": event, "prediction": prediction}, timestamp=at_ms)
                d.send(d.labels, {"event_id": event, "label": label}, timestamp=at_ms + 1)
            d.flush()

        send(0, 3000)
        paced = sys.executable, "-P", saboteur.__file__
        worker = d.start(command=paced, environment={"FAULTS": str(tmp_path), "FAULTS_NAME": "w"})
        worker.wait_ready()
        worker.wait_for(lambda: len(d.sets()) > 100, "some sets")
        worker.kill()
        before = len(read_topic(broker, d.output))  # it may have left a transaction open
        d.catch_up()
        sets = d.sets()
        assert 0 < before < len(sets)
        for name, selection in SELECTIONS.items():
            select = dict(selection)
            task = {"task": {"alpha": select.pop("alpha", 0.1)}}
            config = write_config(tmp_path / "alone.toml", merged(TASK, task, {"select": select}))
            onlinesci("backtest", config, table, "--out", tmp_path / name)
            alone = [s for s in read_results(tmp_path / name)[0] if int(s["event_id"][1:]) < 3000]
            assert len(alone) > 150
            assert of(name, sets) == [made | {"selection": name} for made in alone]

        saved, copy = tmp_path / "end.osci", f"{d.name}-copy"
        d.command(
            "replay", "--out", tmp_path / "out", "--save-state", saved, "--output-topic", copy
        )
        assert read_results(tmp_path / "out")[0] == sets
        assert [json.loads(m.value()) for m in read_topic(broker, copy)] == sets
        d.command("state import", saved, "--replace")

        del d.sections["selections"]["after_low"]
        d.configure({"selections": {"middle": {"rule": "by_prediction", "at_least": 19}}})
        send(3000, 4000)
        d.catch_up()
        later = d.sets()[len(sets) :]
        assert {made["selection"] for made in later} == {"spike", "low", "middle"}
        alone = read_results(tmp_path / "low")[0]
        assert of("low", sets + later) == [made | {"selection": "low"} for made in alone]

        def epochs():
            streams = json.loads(d.command("state show", "--json").stdout)["streams"]
            return {row["selection"]: row["epoch"] for row in streams}

        old = epochs()
        assert "no selection 'x'" in d.command("state restart", "--selection", "x", status=2).stderr
        assert "1 threshold." in d.command("state restart", "--selection", "low").stdout
        assert epochs() == old | {"low": old["low"] + 1}
        assert "middle" in d.command("state show").stdout
        assert f"exactly the {len(sets + later):,} sets" in d.command("replay", "--verify").stdout


@pytest.mark.parametrize("output", ["avro", "json_schema"])
def test_framed_sets_and_outcomes_name_their_selection(broker, tmp_path, output):
    selections = {"a": {"rule": "always"}, "b": {"rule": "feature", "feature": "n", "at_least": 1}}
    with Registry() as registry, Deployment(broker, tmp_path, EVERY_EVENT) as d:
        d.configure({"selections": selections, "topics": {"outcomes": f"{d.name}-outcomes"}})
        d.configure({"registry": {"url": registry.url}, "format": {"output": output}})
        for n in range(2):
            d.send(d.covariates, {"event_id": n, "prediction": 0, "n": n})
            d.send(d.labels, {"event_id": n, "label": n})
        d.flush()
        d.catch_up()
        documents = Documents(d.config, open_registry(d.config))
        for topic in (d.output, f"{d.name}-outcomes"):
            read = [documents.value(m.value(), m) for m in d.read(topic) if m.value()[0] == 0]
            found = [(one["event_id"], one["selection"]) for one in read]
            assert found == [("0", "a"), ("1", "a"), ("1", "b")]
