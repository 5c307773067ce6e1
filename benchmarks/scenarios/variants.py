"""The worker on other inputs and with models of its own, one run each, on 100 streams. The Avro
schemas come from a small local server with the registry's REST API. Ridge, naive Bayes (3 classes)
and the forest read 8 features. The forest is fixed, with 100 trees of depth 10, and is compared
with its own `predict` on batches of 5,000 rows.
"""

import time
from dataclasses import replace

import skops.io
from sklearn.ensemble import RandomForestRegressor

from benchmarks.check import check_exact, check_model
from benchmarks.report import at_least
from benchmarks.scenarios.attempt import attempt
from benchmarks.workload import ALPHA, AT_LEAST, THRESHOLD, Workload

EVENTS = 200_000
FEWEST_EVENTS = 30_000  # each stream's model has to get past its first fit
BATCH_ROWS = 5000


def run(bench, section):
    from tests.support.registry import Registry

    plain = Workload(max(bench.scaled(EVENTS), FEWEST_EVENTS))
    features = replace(plain, covariate="features")

    def measure(name, workload, check=check_model, registry_url=None, **sections):
        worker = bench.worker.variant(name, **sections)
        with bench.job(workload, registry_url=registry_url) as job, worker.start(job) as process:
            result = bench.time(job, process, check)
        row = {"variant": name, "events": result.events, "events/s": result.rate}
        section.rows.append({**row, "peak MB": result.peak_mb, "FCP": result.fcp})
        return result

    with attempt(section):
        measure("JSON, predictions given", plain, check_exact)
    with attempt(section), Registry() as registry:
        avro, url = replace(plain, encoding="avro"), registry.url
        measure("Avro, predictions given", avro, check_exact, url, registry={"url": url})
    with attempt(section):
        measure("ridge", features, model={"kind": "ridge"})
    with attempt(section):
        # Labels are independent here, so its predictions never reach the usual rule's range.
        measure(
            "autoregressive",
            plain,
            model={"kind": "autoregressive"},
            select={"rule": "previous_label", "at_least": AT_LEAST},
            threshold={**THRESHOLD, "initial": 15.0},
        )
    with attempt(section):
        measure(
            "naive_bayes",
            replace(features, label="class"),
            model={"kind": "naive_bayes"},
            task={"kind": "classification", "alpha": ALPHA},
            select={},
            threshold={**THRESHOLD, "initial": 0.6, "step": 0.2},
        )
    with attempt(section):
        path = bench.folder / "forest.skops"
        own_rate = _fit_forest(features, path)
        result = measure("forest", features, model={"kind": "sklearn", "file": str(path)})
        section.rows.append({"variant": "the forest's own `predict`", "events/s": own_rate})
        section.targets.append(at_least("forest: rate / its own", result.rate / own_rate, 0.5))


def _fit_forest(workload, path):
    """Save a fitted forest, and return the rows a second that it predicts by itself."""
    rows = workload.features()
    forest = RandomForestRegressor(100, max_depth=10, max_features=0.5, random_state=0)
    forest.fit(rows[:BATCH_ROWS], workload.columns.label[:BATCH_ROWS])
    skops.io.dump(forest, path)
    rows = rows[: 20 * BATCH_ROWS]
    began = time.perf_counter()
    for start in range(0, len(rows), BATCH_ROWS):
        forest.predict(rows[start : start + BATCH_ROWS])
    return len(rows) / (time.perf_counter() - began)
