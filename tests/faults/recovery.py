"""Time how long output stops after a SIGKILL, with the default settings of worker and group."""

import statistics
import tempfile
import time
from pathlib import Path

from tests.faults.trial import Trial
from tests.faults.workload import Workload
from tests.support.broker import LocalKafka
from tests.support.topics import end_offsets

_RUNS = 3
_CASES = {  # the number of workers, and how long after the kill one is started
    "on another worker": (2, None),
    "by a restart at once": (1, 0),
    "by a restart after 7 s": (1, 7),  # the group has just emptied, so the broker delays the join
}


def outage_s(trial, workers, restart_after_s):
    """From a kill that leaves a transaction open, until readers get sets from every partition."""
    while len(trial.live) < workers:
        trial.add_worker()
    trial.wait_steady()
    trial.strike("SIGKILL", "offsets-sent", trial.live[0])
    killed_s = time.monotonic()
    if restart_after_s is not None:
        time.sleep(restart_after_s)
        trial.add_worker()
    trial.wait_flowing(0)
    written = end_offsets(trial.address, trial.output, "read_uncommitted")

    def readable():
        return all(end >= written[n] for n, end in end_offsets(trial.address, trial.output).items())

    trial.wait(readable, "the sets to be readable")
    return time.monotonic() - killed_s


def main():
    with (
        tempfile.TemporaryDirectory() as folder,
        LocalKafka({"group.initial.rebalance.delay.ms": 3000}) as kafka,  # Kafka's own default
        Trial(kafka.address, Path(folder), Workload(20_000, seed=1)) as trial,
    ):
        for key in ("client", "commit_interval_ms"):
            del trial.sections["kafka"][key]
        trial.configure({})
        for name, case in _CASES.items():
            times_s = [outage_s(trial, *case) for _ in range(_RUNS)]
            print(f"{name}: median {statistics.median(times_s):.1f} s, worst {max(times_s):.1f} s")


if __name__ == "__main__":
    main()
