"""Each shape of input, and held-back labels, inside a Faust app on a real broker."""

import json
import time

import pytest
from confluent_kafka import Producer

from tests.faust_apps.support import Hosted
from tests.producers.support import EVERY_EVENT
from tests.support.deployment import merged
from tests.support.shapes import SHAPES, STEPS


@pytest.mark.parametrize(
    "name", ["a row filled in later", "horizons, by times in two zones", "batches"]
)
def test_a_shape_joins_under_each_selection_through_a_restart(broker, tmp_path, name):
    shape, start_ms = SHAPES[name], int(time.time() - 7200) * 1000
    selections = {"a": {"rule": "always"}, "b": {"rule": "always", "alpha": 0.2}}
    with Hosted(broker, tmp_path, {"selections": selections}) as d:
        shape.configure(d)
        shape.send(d, range(20), start_ms)
        app = d.host()
        app.wait_total("events", shape.settled)
        app.stop()
        shape.send(d, range(20, STEPS + 3), start_ms)
        app = d.host()
        app.wait_total("settled", 2 * shape.settled)
        assert app.total("errors") == 2 * shape.errors
        assert {made["selection"] for made in d.sets()} == {"a", "b"}
        assert d.read(d.dead_letters) == []


def test_a_missing_label_is_not_assumed_while_labels_are_held_back(broker, tmp_path):
    join = {"join": {"label_timeout": "2s", "missing_label": 9}, "limits": {"stream_idle": "5s"}}
    with Hosted(broker, tmp_path, merged(EVERY_EVENT, join)) as d:
        lasting = {"transactional.id": f"{d.name}-labels", "transaction.timeout.ms": 600_000}
        producer = Producer({"bootstrap.servers": broker, **lasting})
        producer.init_transactions(60)
        producer.begin_transaction()
        start_ms, app = int(time.time() - 7200) * 1000, d.host()
        count = 0

        def send(labelled):
            nonlocal count
            at = {"timestamp": start_ms + 100 * count}
            if labelled:
                producer.produce(d.labels, json.dumps({"event_id": count, "label": 0}), **at)
                assert producer.flush(60) == 0
            covariate = {"event_id": count, "stream": f"s{count}", "prediction": 0}
            d.send(d.covariates, covariate, **at)
            d.flush()
            count += 1

        send(True)
        app.wait_total("events", 1)
        app.wait_for(lambda: send(True) or (count > 60 and "open transaction" in app.log), "a word")
        producer.commit_transaction(60)
        app.wait_total("settled", labelled := count)
        assert app.total("errors") == 0
        for _ in range(100):
            send(False)
        app.wait_total("settled", labelled + 70)
        assert app.total("errors") >= 70
        assert any(row.get("dropped_streams") for row in app.status())
