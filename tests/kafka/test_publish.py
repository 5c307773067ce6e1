"""What `publish` refuses, because the worker would not see the table as a backtest does."""

from tests.support.deployment import Deployment


def test_row_numbers_are_not_published_as_ids_twice(broker, tmp_path):
    table = tmp_path / "prices.csv"
    table.write_text("prediction,label\n1,2\n")
    with Deployment(broker, tmp_path, partitions=None) as deployment:
        deployment.command("publish", table)
        assert "has no id column" in deployment.command("publish", table, status=2).stderr
        assert len(deployment.read(deployment.covariates)) == 1


def test_a_time_that_is_the_id_cannot_also_time_a_late_label(broker, tmp_path):
    table = tmp_path / "prices.csv"
    table.write_text("time,prediction,label\n2019-01-01,1,2\n")
    with Deployment(broker, tmp_path) as deployment:
        deployment.configure({"fields": {"id": "time"}, "join": {"clock": "field"}})
        done = deployment.command("publish", table, "--label-delay", 1, status=2)
        assert "fields.label_time" in done.stderr and not deployment.read(deployment.covariates)
