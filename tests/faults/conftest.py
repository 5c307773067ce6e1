import pytest

from tests.faults.trial import Trial, run_without_faults
from tests.faults.workload import Workload


@pytest.fixture(scope="session")
def workload():
    return Workload(events=5000, seed=5)


@pytest.fixture(scope="session")
def reference(broker, tmp_path_factory, workload):
    return run_without_faults(broker, tmp_path_factory.mktemp("reference"), workload)


@pytest.fixture
def trial(broker, tmp_path, workload, reference):
    with Trial(broker, tmp_path, workload, reference) as made:
        # Longer than any wait: the next owner must end a transaction that was left open.
        made.configure({"kafka": {"client": {"transaction.timeout.ms": 600_000}}})
        yield made
