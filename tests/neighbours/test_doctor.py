"""Connect's defaults that do harm, as Debezium writes them: what is said, and the cures."""

import random

import pytest

from onlinesci.cli.common import connect as open_cluster
from onlinesci.kafka.doctor import examine
from tests.deploy.grafana import query_of, verdict_code
from tests.neighbours import recipe
from tests.producers.support import EVERY_EVENT
from tests.support.connect import JSON_CONVERTER
from tests.support.deployment import Deployment, merged
from tests.support.prometheus import Prometheus

pytestmark = pytest.mark.timeout(1500)  # the first run fetches the servers

EVENTS, UNKNOWN = 1000, 5  # the last few labels are NULL
CURES = {
    "key.converter": JSON_CONVERTER,
    "key.converter.schemas.enable": "false",
    "value.converter": JSON_CONVERTER,
    "value.converter.replace.null.with.default": "false",
}


@pytest.fixture(scope="module")
def deploy(kafka, postgres, connect, apicurio, tmp_path_factory):
    """Two tables on four partitions each, under the prefixes `plain`, `cured` and `framed`."""
    rng = random.Random(0)
    values = [rng.gauss(0, 1.2) for _ in range(EVENTS - UNKNOWN)] + ["NULL"] * UNKNOWN
    postgres.execute(
        "CREATE TABLE events (event_id int PRIMARY KEY, prediction float8 DEFAULT 1);"
        "CREATE TABLE truths (event_id int PRIMARY KEY, label float8 DEFAULT 0);"
        f"INSERT INTO events SELECT generate_series(0, {EVENTS - 1}), 0;"
        f"INSERT INTO truths VALUES {','.join(f'({n}, {it})' for n, it in enumerate(values))};"
    )
    sources = {"plain": {}, "cured": CURES, "framed": recipe.avro_converters(apicurio, source=True)}
    for prefix, settings in sources.items():
        source = recipe.another_source(postgres, prefix, "events", "truths")
        connect.add(prefix, source | settings | {"topic.creation.default.partitions": 4})
    for prefix in sources:
        for table in ("events", "truths"):
            connect.wait_for_records(prefix, f"{prefix}.public.{table}", EVENTS)
        connect.remove(prefix)

    def deploy(prefix, **more):
        topics = {"covariates": f"{prefix}.public.events", "labels": f"{prefix}.public.truths"}
        sections = {"topics": topics, "format": {"envelope": "debezium"}}
        if prefix == "framed":
            sections["registry"] = {"url": apicurio.url}
        folder = tmp_path_factory.mktemp(prefix)
        return Deployment(kafka, folder, merged(EVERY_EVENT, sections, more), partitions=None)

    return deploy


def findings(d, level):
    found = examine(open_cluster(d.config), 100_000)
    return [f"{f.text} | {f.remedy}" for f in found if f.level == level]


@pytest.mark.parametrize(
    ("prefix", "difference"),
    [
        ("plain", "'plain.public.events.Key' for covariates and 'plain.public.truths.Key'"),
        ("framed", "the id of each table's own schema"),
    ],
)
def test_keys_that_hold_their_tables_name_are_shown_with_both_cures(deploy, prefix, difference):
    (problem,) = findings(deploy(prefix), "problem")
    assert "labels are not in their covariate's partition" in problem
    assert difference in problem
    assert "join.repartition = true" in problem
    assert "key.converter.schemas.enable=false" in problem


def test_labels_that_miss_their_events_get_no_good_verdict(deploy, tmp_path):
    with deploy("plain") as d:
        worker = d.start()
        with Prometheus(tmp_path, {"onlinesci": [worker.port]}) as prometheus:
            read = "sum(onlinesci_labelled_total) + sum(onlinesci_parked_labels)"
            settled = f"{read} == {EVENTS} and sum(onlinesci_events_total) == {EVENTS}"
            then = prometheus.when(lambda api: api.values(settled), "every record to be read")
            (verdict,) = then.values(query_of("Trust the sets?", "onlinesci"))
        assert 100 < worker.metric("settled_total") < EVENTS / 2
    assert verdict == verdict_code("Unknown: labels find no event")


@pytest.mark.parametrize(
    ("prefix", "repartition", "settled"),
    [("cured", False, EVENTS - UNKNOWN), ("plain", True, EVENTS)],
)
def test_each_cure_joins_every_label(deploy, prefix, repartition, settled):
    with deploy(prefix, join={"repartition": repartition}) as d:
        assert findings(d, "problem") == []
        worker = d.start()
        worker.wait_metric("settled_total", settled)
        worker.wait_metric("events_total", EVENTS)
        assert worker.metric("pending_events") == EVENTS - settled
        assert worker.metric("parked_labels") == 0


def test_a_label_with_a_default_is_warned_of_until_nulls_come_through(deploy):
    (warning,) = findings(deploy("plain"), "warning")
    assert "the label's column 'label' can be NULL and has a default" in warning
    assert "value.converter.replace.null.with.default=false" in warning
    assert findings(deploy("cured"), "warning") == []
    assert findings(deploy("plain", fields={"label": "event_id"}), "warning") == []


def test_avro_has_the_same_default(deploy):
    (warning,) = findings(deploy("framed"), "warning")
    assert "can be NULL and has a default" in warning
    assert "drop the column's default" in warning
    assert findings(deploy("framed", fields={"label": "event_id"}), "warning") == []
