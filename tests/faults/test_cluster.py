"""A short soak on three brokers."""

import math

import pytest

from tests.faults.checker import Verdict
from tests.faults.round import Ledger
from tests.faults.soak import soak
from tests.support import unavailable
from tests.support.broker import KafkaUnavailable


@pytest.mark.timeout(900)  # three brokers on a busy machine
def test_a_killed_broker_a_frozen_one_and_a_cut_lose_and_double_nothing(tmp_path):
    plan = ["kill_broker", "kill_at_a_step", "freeze_broker", "rolling_change", "cut_connections"]
    ledger = Ledger(plan.copy(), minutes=math.inf)
    try:
        soak(ledger, ["selections", "repartitioned"], 1, tmp_path)
    except KafkaUnavailable as error:
        unavailable(f"there is no cluster of three brokers: {error}")
    assert ledger.verdict == Verdict(), "\n".join(ledger.verdict.problems)
    assert sorted(kind for kind, _ in ledger.done.elements()) == sorted(plan)
