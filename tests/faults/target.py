"""One of the deployments that a soak runs side by side."""

import signal
import time

from confluent_kafka.admin import AdminClient

from tests.faults import checker
from tests.faults.forked import ForkedWorker
from tests.faults.trial import Trial
from tests.faults.workload import PARTITIONS, SETTINGS
from tests.support.deployment import merged

_TUNED = {
    "task": {"kind": "regression", "alpha": 0.1},
    "budget": {"enabled": True},
    "correction": {"enabled": True},
    "join": SETTINGS["join"],
    "limits": SETTINGS["limits"],
}
_BY_LABEL = {"select": SETTINGS["select"]}
DEPLOYMENTS = {
    "tuned": _TUNED | _BY_LABEL,
    "selections": merged(
        _TUNED,
        {
            "selections": {
                "calm": {"rule": "previous_label", "at_most": 0},
                "high": {"rule": "prediction", "at_least": 0.3, "alpha": 0.2},
            }
        },
    ),
    "model": SETTINGS | {"model": {"kind": "ridge", "update_every": 20}},
    # The order of the copies depends on timing, so what is selected must not depend on that order.
    "repartitioned": merged(
        SETTINGS | {"select": {"rule": "prediction", "at_most": 0.5}},
        {"join": {"repartition": True}, "budget": {"enabled": False}},
    ),
}


class InputEndedError(Exception):
    """Part of the backlog is used up, so a fault now would prove little."""


class Target(Trial):
    stride_s = 0.4
    patience_s = 300  # the faults that others inflict on the cluster hold it up too

    def __init__(self, address, folder, workload, reference):
        super().__init__(address, folder, workload, reference)
        self.configure({"kafka": {"client": {"transaction.timeout.ms": 10_000}}})
        self.compact_eagerly(segment_ms=15_000)
        self._looked_s = time.monotonic()

    def launch(self, environment):
        log_path = self.folder / f"{self.name}-worker-{len(self.workers)}.log"
        self.workers.append(ForkedWorker(self.path, log_path, environment))
        return self.workers[-1]

    def stop_worker(self, worker):
        super().wait(lambda: " processing " in worker.log, "the worker to start")
        worker.process.send_signal(signal.SIGTERM)
        self.wait_stopped(worker)

    def wait_stopped(self, worker):
        """The cluster may be down just then, and a worker does not wait for it for ever."""
        self.live.remove(worker)
        status = worker.process.wait(120)
        gave_up = status == 1 and "stopped while the broker was not answering" in worker.log
        assert status == 0 or gave_up, f"exit status {status}\n{worker.log}"

    def wait(self, condition, what):
        def holds():
            if time.monotonic() - self._looked_s > 3 and not self.flag("hurry").exists():
                self.check_input_lasts()
            return condition()

        return super().wait(holds, what)

    def check_input_lasts(self):
        self._looked_s = time.monotonic()
        for number, (offset, _) in enumerate(self.committed(self.source_group) or ()):
            if offset >= self.workload.ends(number)[0]:
                raise InputEndedError

    def watch_progress(self):
        """A condition: every partition has moved twice, as once may be a commit under way."""
        groups = list(dict.fromkeys([self.name, self.source_group]))
        last, moves = {}, {(group, number): 0 for group in groups for number in range(PARTITIONS)}

        def moved_twice():
            for group in groups:
                for number, offsets in enumerate(self.committed(group) or ()):
                    moves[group, number] += offsets > last.get((group, number), offsets)
                    last[group, number] = offsets
            return min(moves.values()) >= 2

        return moved_twice

    def wait_flowing(self):
        self.wait(self.watch_progress(), "every partition to move on")

    def wait_steady(self):
        self.wait_started()
        self.wait_flowing()

    def call_off(self):
        """End a fault that is half done."""
        for number, worker in enumerate(self.workers):
            worker.kill()
            self.flag(f"order-{number}").unlink(missing_ok=True)
        self.live.clear()

    def finish(self):
        """One worker does the rest, with timeouts that suit its large transactions."""
        for worker in self.live.copy():
            self.stop_worker(worker)
        patient = {"session.timeout.ms": 20_000, "transaction.timeout.ms": 120_000}
        self.configure({"kafka": {"client": patient}})
        verdict = super().finish()
        checker.audit(verdict, self)
        return verdict


def delete_all_topics(address):
    """Even an idle partition slows a broker's restart, and each fetch of its followers."""
    admin = AdminClient({"bootstrap.servers": address})
    names = [name for name in admin.list_topics(timeout=60).topics if not name.startswith("__")]
    for deleted in admin.delete_topics(names).values():
        deleted.result(120)
