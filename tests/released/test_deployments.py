"""Today's worker takes over from the first release's, on real Kafka."""

import re

import pytest

from tests.released import pins
from tests.released.deployments import restored

# The one that is left out shows a fault of the release, so it need not go on in the same way.
SOUND = [name for name in pins.names("deployments") if name != "needless-restarts"]


def assert_same(found, released):
    for new, old in zip(found, released, strict=True):
        assert pins.on_old_keys(new, old) == old


def assert_verified(deployment, sets):
    """All of the run, from its start."""
    said = deployment.command("replay", "--verify").stdout
    assert f"exactly the {sets:,} sets" in said
    assert "Not checked" not in said


@pytest.mark.parametrize("name", SOUND)
def test_a_worker_goes_on_from_a_released_deployment(broker, tmp_path, name):
    with restored(broker, tmp_path, name) as (deployment, pin):
        assert_verified(deployment, len(pin["topics"]["output"]))
        deployment.send_all(pin["rest"])
        deployment.catch_up()
        assert_same(deployment.messages("output"), pin["sets"])
        assert_same(deployment.messages("outcomes"), pin["outcomes"])
        assert_same(deployment.statuses(), pin["statuses"])
        assert len(deployment.read(deployment.dead_letters)) == pin["dead_letters"]
        assert len(pin["sets"]) > len(pin["topics"]["output"])
        assert_verified(deployment, len(pin["sets"]))


def test_the_audit_names_a_corrected_fault_and_checks_from_the_upgrade_on(broker, tmp_path):
    with restored(broker, tmp_path, "needless-restarts") as (deployment, pin):
        said = deployment.command("replay", "--verify").stdout
        assert "Verified in part" in said and "restart.on_change" in said and "Upgrade" in said
        deployment.send_all(pin["rest"])
        assert deployment.catch_up().stderr.count("goes on with the budget off") == 1
        said = deployment.command("replay", "--verify").stdout
        checked, unchecked = (int(n.replace(",", "")) for n in re.findall(r"([\d,]+) sets", said))
        total = len(deployment.messages("output"))
        assert checked + unchecked == total and checked >= total - len(pin["topics"]["output"]) > 0
        assert "from the upgrade on" in said
        assert "budget" not in deployment.catch_up().stderr

        deployment.send(deployment.output, {"event_id": "forged"}, "a")
        deployment.flush()
        assert "'forged'" in deployment.command("replay", "--verify", status=1).stderr
