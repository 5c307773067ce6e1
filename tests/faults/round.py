"""One round of a soak: new deployments take faults side by side, and each is then judged."""

import contextlib
import random
import threading
import time
import traceback
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

from tests.faults.checker import Verdict
from tests.faults.kinds import OF_THE_CLUSTER, Faults
from tests.faults.target import DEPLOYMENTS, InputEndedError, Target, delete_all_topics
from tests.faults.trial import run_without_faults
from tests.faults.workload import PARTITIONS, Workload

_EVENTS_A_FAULT = 100  # in each partition: about what the slowed workers use up
_SPARE_EVENTS = 2500


class Ledger:
    """The faults that are still to come and those that were survived, for all the targets."""

    def __init__(self, plan, minutes):
        self.plan = plan
        self.done = Counter()  # by (kind, deployment)
        self.sizes = Counter()  # of the runs that were judged
        self.verdict = Verdict()
        self.stop = threading.Event()
        self._began_s = time.monotonic()
        self._limit_s = minutes * 60
        self._cluster_is_taken = False
        self._turn = threading.Condition()

    @property
    def elapsed_s(self):
        return time.monotonic() - self._began_s

    @property
    def left_s(self):
        return 0 if self.stop.is_set() else self._limit_s - self.elapsed_s

    def draw(self, hand):
        """Take the next fault that can begin. The cluster has one at a time."""
        with self._turn:
            while hand and self.left_s > 0:
                for kind in hand:
                    if not (kind in OF_THE_CLUSTER and self._cluster_is_taken):
                        self._cluster_is_taken |= kind in OF_THE_CLUSTER
                        hand.remove(kind)
                        return kind
                self._turn.wait(0.5)
        return None

    def free_cluster(self):
        with self._turn:
            self._cluster_is_taken = False
            self._turn.notify_all()

    def count(self, kind, deployment, where):
        with self._turn:
            self.plan.remove(kind)
            self.done[kind, deployment] += 1
            self.say(f"{deployment}: {kind.replace('_', ' ')}: {where}")

    def judge(self, name, verdict):
        with self._turn:
            self.verdict.lost += verdict.lost
            self.verdict.doubled += verdict.doubled
            self.verdict.problems += [f"{name}: {problem}" for problem in verdict.problems]
            if verdict.problems:
                self.stop.set()
            self.say(f"{name}: {'FAILED' if verdict.problems else 'checked and verified'}")

    def say(self, text):
        print(f"{self.done.total():4} {self.elapsed_s:5.0f} s  {text}", flush=True)


def play(cluster, ledger, hand, deployments, seed, folder):
    """Inflict the faults in `hand`. Those of the same name in `deployments` share their inputs."""
    events = _SPARE_EVENTS + _EVENTS_A_FAULT * len(hand) // len(deployments)

    def prepare(name):
        more = 1.5 if name == "repartitioned" else 1  # the copier runs ahead of the workers
        workload = Workload(int(events * more), f"{seed} {name}", DEPLOYMENTS[name])
        return workload, run_without_faults(cluster.address, folder, workload)

    with contextlib.ExitStack() as stack, ThreadPoolExecutor(len(deployments)) as pool:
        names = list(dict.fromkeys(deployments))
        prepared = dict(zip(names, pool.map(prepare, names), strict=True))
        delete_all_topics(cluster.address)

        def make(name):
            return stack.enter_context(Target(cluster.address, folder, *prepared[name]))

        def harass(number, name, target):
            faults = Faults(target, cluster, random.Random(f"{seed} {number}"))
            return _attempt(ledger, lambda: _harass(ledger, hand, name, target, faults))

        def judge(name, target, problems):
            verdict = Verdict(problems=problems)
            if problems:
                target.call_off()  # what it left is still worth judging
            verdicts = []
            problems += _attempt(ledger, lambda: verdicts.append(target.finish()))
            for found in verdicts:
                verdict = Verdict(found.lost, found.doubled, problems + found.problems)
            ledger.judge(f"{name} ({target.name})", verdict)

        targets = list(pool.map(make, deployments))
        ledger.say(f"{len(targets)} deployments are ready")
        try:
            problems = list(pool.map(harass, range(len(targets)), deployments, targets))
        except BaseException:  # such as Ctrl-C, which the other threads do not see
            ledger.stop.set()
            raise
        cluster.start()
        list(pool.map(judge, deployments, targets, problems))
    for target in targets:
        ledger.sizes["events"] += target.workload.events * PARTITIONS
        ledger.sizes["sets"] += len(target.reference.sets)
        ledger.sizes["dead letters"] += len(target.reference.dead_letters)


def _harass(ledger, hand, name, target, faults):
    """A fault counts once every partition has moved on after it, so input was still flowing."""
    try:
        faults.heal()
        while kind := ledger.draw(hand):
            try:
                where = getattr(faults, kind)()
                faults.heal()  # before the cluster's next fault, or nothing may ever move
            finally:
                if kind in OF_THE_CLUSTER:
                    ledger.free_cluster()
            ledger.count(kind, name, where)
    except InputEndedError:
        ledger.say(f"{name}: the input has ended, and the last fault does not count")
        target.call_off()


def _attempt(ledger, work):
    """The problem, if there is one. It ends the faults, and the other targets are still judged."""
    try:
        work()
    except Exception:
        ledger.stop.set()
        ledger.say(f"stopping: {traceback.format_exc(limit=0).splitlines()[0][:200]}")
        return [traceback.format_exc()]
    return []
