"""A table whose rows share labels, through `publish` to a worker on a real broker."""

from tests.support.deployment import PAPER, Deployment
from tests.support.tables import read_results


def test_events_that_share_a_label_reach_its_partition(broker, tmp_path):
    rows = [f"{s},{t},{h},0,{t % 7}" for t in range(20) for s in "abc" for h in (3, 2, 1)]
    table = tmp_path / "prices.csv"
    table.write_text("\n".join(["s,t,h,prediction,label", *rows]))
    sections = {name: PAPER[name] for name in ("task", "threshold")}
    sections["fields"] = {"id": ["s", "t", "h"], "join_on": ["s", "t"], "stream": ["s", "h"]}
    with Deployment(broker, tmp_path, sections, partitions=3) as d:
        assert "180 covariates and 60 labels" in d.command("publish", table).stdout
        d.command("backtest", table, "--out", tmp_path / "out")
        worker = d.start()
        worker.wait_metric("labelled_total", len(rows))
        worker.stop()
        found = {made["event_id"]: made for made in d.sets()}
    assert found == {made["event_id"]: made for made in read_results(tmp_path / "out")[0]}
