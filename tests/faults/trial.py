"""A deployment with a backlog to work through, and the faults to inflict on it meanwhile."""

import contextlib
import shutil
import signal
import sys
from pathlib import Path

import psutil
from confluent_kafka import Consumer, KafkaError, KafkaException, TopicPartition
from confluent_kafka.admin import AdminClient

from onlinesci.kafka.topics import topics_of
from tests.faults import checker
from tests.faults.saboteur import RESTORE_STEPS, STRIDE
from tests.faults.workload import PARTITIONS
from tests.support.broker import tied_to_this_process
from tests.support.deployment import Deployment
from tests.support.topics import create_topics
from tests.support.waiting import wait_until

QUICK_BROKER = {"broker.session.timeout.ms": 3000, "broker.heartbeat.interval.ms": 300}
"""A broker that was killed may come back once its session is over."""

_SABOTEUR = (sys.executable, "-P", str(Path(__file__).with_name("saboteur.py")))


def _flip(path, _):
    with path.open("r+b") as file:  # in the last event, and so past the head
        file.seek(max(path.stat().st_size - 4, 0))
        file.write(b"flip")


SPOILERS = {
    "deleted": lambda path, _: shutil.rmtree(path.parent, ignore_errors=True),
    "flipped": _flip,
    "cut short": lambda path, _: path.write_bytes(path.read_bytes()[:150]),
    "mixed up": lambda path, other: path.write_bytes(other.read_bytes()),
}


class Trial(Deployment):
    stride_s = 0.08  # between two strides of a partition
    patience_s = 120

    def __init__(self, address, folder, workload, reference=None):
        super().__init__(address, folder, workload.settings, partitions=None, session_ms=1500)
        self.workload, self.reference = workload, reference
        topics = {"outcomes": f"{self.name}-outcomes"}
        self.configure({"kafka": {"commit_interval_ms": 20}, "topics": topics})
        self.live = []  # the workers that must be running
        self._flags = folder / self.name
        self._flags.mkdir()
        self.cache = self._flags / "cache"
        if reference is not None:  # most waiting events are packed, and none of the reference's
            self.configure({"cache": {"directory": str(self.cache), "in_memory": 12}})
        inputs = self.covariates, self.labels
        create_topics(address, dict.fromkeys(inputs, PARTITIONS), {"retention.ms": -1})
        workload.publish(address, inputs)
        # The group that reads what was published, and the topics of each group.
        self.source_group = f"{self.name}-repartition" if workload.repartitioned else self.name
        self._inputs = {self.name: topics_of(self.config).inputs, self.source_group: inputs}
        self._observers = {group: _observer(address, group) for group in self._inputs}

    def flag(self, name):
        """A file that gives an order to the workers: see `saboteur`."""
        return self._flags / name

    def compact_eagerly(self, segment_ms):
        """Call before the first worker."""
        eager = {"segment.ms": segment_ms, "min.cleanable.dirty.ratio": 0}
        create_topics(
            self.address, {self.state: PARTITIONS}, {"cleanup.policy": "compact", **eager}
        )

    def add_worker(self):
        environment = {"FAULTS": str(self._flags), "FAULTS_NAME": str(len(self.workers))}
        self.live.append(self.launch(environment | {"FAULTS_STRIDE_S": str(self.stride_s)}))
        return self.live[-1]

    def launch(self, environment):
        return self.start(command=tied_to_this_process(_SABOTEUR), environment=environment)

    def stop_worker(self, worker):
        self.live.remove(worker)
        worker.stop()

    def kill_worker(self, worker):
        self.live.remove(worker)
        worker.kill()

    def strike(self, action, step, worker=None):
        """Have a worker signal itself, or hold, at a step. At a step of the restore, a new one."""
        number = len(self.workers) if step in RESTORE_STEPS else self.workers.index(worker)
        done, draft = self.flag(f"done-{number}"), self.flag("draft")
        done.unlink(missing_ok=True)
        draft.write_text(f"{action} {step}")
        draft.rename(self.flag(f"order-{number}"))
        if step in RESTORE_STEPS:
            worker = self.add_worker()
        if action == "SIGKILL":
            self.live.remove(worker)
        self.wait(done.exists, f"worker {number} to reach {step}")
        if action == "SIGKILL":
            assert worker.process.wait(60) == -signal.SIGKILL, worker.log
        if action == "SIGSTOP":  # it reports first, and a SIGCONT that came too soon would be lost
            usage = psutil.Process(worker.process.pid)
            self.wait(lambda: usage.status() == psutil.STATUS_STOPPED, "the worker to freeze")
        return worker

    def pause_past_session(self, step, worker=None):
        """Stop a worker until another has gone on with its partitions, and then wake it."""
        zombie = self.strike("SIGSTOP", step, worker)
        if len(self.live) == 1:
            self.add_worker()
        self.wait_flowing()
        self.wake(zombie)

    def wake(self, zombie):
        restores = zombie.log.count(" processing ")
        zombie.process.send_signal(signal.SIGCONT)
        self.wait(lambda: zombie.log.count(" processing ") > restores, "the zombie to rejoin")

    def restart_broker(self, kafka, step, worker, crash):
        """The worker goes on from the step while the broker is down."""
        self.strike("hold", step, worker)
        kafka.kill() if crash else kafka.stop()
        self.release(worker)
        kafka.start()

    def release(self, worker):
        self.flag(f"done-{self.workers.index(worker)}").unlink()

    def spoil_cache(self, how):
        """Until a worker has met it: one may have read a file already, or never need it."""

        def noticed():
            logs = "".join(worker.log for worker in self.live)
            return logs.count("is missing or damaged") + logs.count("filling the cache")

        def spoil():
            files = sorted(self.cache.rglob("*.pack"))
            for path, other in zip(files, files[1:] + files[:1], strict=True):
                with contextlib.suppress(FileNotFoundError):  # a worker has dropped it
                    SPOILERS[how](path, other)
            return noticed() > before

        before = noticed()
        self.wait(spoil, f"a worker to find its cache {how}")

    def delete_group(self):
        """Kafka refuses until the last member has left or timed out."""

        def deleted():
            # A client from before a broker's restart can wait for the old coordinator for ever.
            admin = AdminClient({"bootstrap.servers": self.address, "log_level": 0})
            error = admin.delete_consumer_groups([self.name], request_timeout=3)[
                self.name
            ].exception(60)
            return not error or error.args[0].code() == KafkaError.GROUP_ID_NOT_FOUND

        self.wait(deleted, "the group to be deleted")
        self.wait(lambda: self.committed() == [(0, 0)] * PARTITIONS, "the offsets to go")

    def committed(self, group=None):
        """The workers' offsets in each partition, or `group`'s; `None` if no broker says."""
        group = group or self.name
        topics = self._inputs[group]
        asked = [TopicPartition(name, number) for number in range(PARTITIONS) for name in topics]
        try:
            found = self._observers[group].committed(asked, timeout=2)
        except KafkaException:
            return None
        offsets = [max(at.offset, 0) for at in found if not at.error]
        pairs = list(zip(offsets[::2], offsets[1::2], strict=False))
        return pairs if len(pairs) == PARTITIONS else None

    def wait(self, condition, what):
        def holds():
            for worker in self.live:
                assert worker.process.poll() is None, worker.log
            return condition()

        try:
            return wait_until(holds, what, self.patience_s)
        except TimeoutError as error:
            logs = "\n".join(worker.log[-3000:] for worker in self.live)
            raise TimeoutError(f"{error}; the group is at {self.committed()}\n{logs}") from None

    def wait_flowing(self, records=2 * STRIDE):
        """Until every partition has moved on by more than one commit holds."""
        before = self.wait(self.committed, "the group's offsets")

        def moved():
            pairs = zip(before, self.committed() or before, strict=True)
            return all(now[0] > then[0] + records for then, now in pairs)

        self.wait(moved, "every partition to move on")

    def wait_steady(self):
        """Until the workers have shared out the partitions, and all of these move."""

        def shared():
            counts = [worker.metric("partitions") or 0 for worker in self.live]
            return all(counts) and sum(counts) == PARTITIONS

        self.wait(shared, "the workers to share the partitions")
        self.wait_flowing()

    def wait_started(self):
        self.wait(lambda: all(" processing " in w.log for w in self.live), "the workers to start")

    def finish(self):
        """Let the workers that are left do the rest at full speed, and judge the whole run."""
        self.flag("hurry").touch()
        if not self.live:
            self.add_worker()
        self.wait_started()
        ends = [self.workload.ends(partition) for partition in range(PARTITIONS)]
        offsets = None

        def moved():
            found = self.committed(self.source_group)
            return found != offsets and found

        while offsets != ends:  # however slow the machine, so long as it moves
            offsets = self.wait(moved, "the end of the inputs")
        for worker in self.live.copy():
            self.stop_worker(worker)
        if self.workload.repartitioned:  # the last copies may still be unread
            self.catch_up()
        for worker in self.workers:
            assert "Traceback" not in worker.log, worker.log
        return checker.judge(checker.collect(self), self.workload, self.reference)

    def __exit__(self, *details):
        super().__exit__(*details)
        for observer in self._observers.values():
            observer.close()


def _observer(address, group):
    return Consumer(
        {
            "bootstrap.servers": address,
            "group.id": group,
            "enable.auto.commit": False,
            "isolation.level": "read_uncommitted",  # answers while a transaction is open
            "reconnect.backoff.max.ms": 200,
            "socket.timeout.ms": 2000,  # it soon gives up on a frozen broker
            "socket.connection.setup.timeout.ms": 2000,
            "log_level": 0,
        }
    )


def run_without_faults(address, folder, workload):
    """The evidence of one unpatched worker that is left alone."""
    with Trial(address, folder, workload) as trial:
        trial.catch_up()
        evidence = checker.collect(trial)
    verdict = checker.judge(evidence, workload, evidence)
    assert verdict == checker.Verdict(), verdict
    return evidence
