"""The kinds of fault in a soak, and how often each comes."""

import contextlib
import signal
import time
from collections import Counter

from tests.faults.saboteur import COMMIT_STEPS, RESTORE_STEPS
from tests.support.waiting import wait_until

_MOST_WORKERS = 3
_LONGEST_ABSENCE_S = 8  # of a broker, once the others have taken its place

OF_WORKERS = {
    "kill_at_a_step": 46,
    "kill_at_random": 22,
    "freeze_past_session": 32,
    "freeze_briefly": 12,
    "restart_worker": 18,
    "rescale": 24,
    "rolling_change": 8,
    "delete_offsets": 5,
    "delete_cache": 6,
    "damage_cache": 6,
}
OF_THE_CLUSTER = {
    "cut_connections": 12,
    "kill_broker": 3,
    "freeze_broker": 3,
    "restart_broker": 2,
    "cluster_down": 1,
}
SHARES = OF_WORKERS | OF_THE_CLUSTER  # of 200


def deal(count, kinds, chance):
    """The kinds of `count` faults. One of each comes first, so that a short run has them all."""
    shares = Counter({kind: SHARES[kind] for kind in kinds})
    plan = []
    while len(plan) < count:
        for hand in (list(shares), list((shares - Counter(kinds)).elements())):
            plan += chance.sample(hand, len(hand))
    return plan[:count]


class Faults:
    """Each kind is a method, which inflicts one fault and says where.

    A fault of the cluster begins while a worker of this target is held at a step of its commit.
    It finds the other targets wherever they are, in faults of their own too.
    """

    def __init__(self, target, cluster, chance):
        self._target, self._cluster, self._chance = target, cluster, chance

    def kill_at_a_step(self):
        step = self._step()
        self._target.strike("SIGKILL", step, self._worker())
        return step

    def kill_at_random(self):
        delay_s = self._chance.random() * self._target.stride_s
        time.sleep(delay_s)
        self._target.kill_worker(self._worker())
        return f"after {delay_s:.3f} s"

    def freeze_past_session(self):
        step = self._step()
        self._target.pause_past_session(step, self._worker())
        return step

    def freeze_briefly(self):
        """For about a session, so that it may wake in the middle of the rebalance."""
        step, seconds = self._chance.choice(COMMIT_STEPS), self._chance.uniform(0.5, 2)
        worker = self._target.strike("SIGSTOP", step, self._worker())
        time.sleep(seconds)
        worker.process.send_signal(signal.SIGCONT)
        return f"{step}, for {seconds:.1f} s"

    def restart_worker(self):
        step, worker = self._hold()
        worker.process.send_signal(signal.SIGTERM)
        self._target.release(worker)
        self._target.wait_stopped(worker)
        self._target.add_worker()
        return step

    def rescale(self):
        before = len(self._target.live)
        after = self._chance.choice([n for n in range(1, _MOST_WORKERS + 1) if n != before])
        self._scale(after)
        return f"from {before} to {after}"

    def rolling_change(self):
        """Of a setting that checkpoints record. Of α too, where no other run must be matched."""
        target = self._target
        change = {"limits": {"streams": self._chance.randrange(1000, 2000)}}
        if target.workload.repartitioned:
            change["task"] = {"alpha": self._chance.choice([0.08, 0.12, 0.15])}
        self._scale(max(len(target.live), 2))
        target.wait_started()
        target.configure(change)
        for worker in target.live.copy():
            target.stop_worker(worker)
            target.add_worker()
            target.wait_started()
        return f"{' and '.join(change)}, over {len(target.live)} workers"

    def delete_offsets(self):
        for worker in self._target.live.copy():
            self._target.kill_worker(worker)
        self._target.delete_group()
        return "after killing every worker"

    def delete_cache(self):
        self._target.spoil_cache("deleted")
        return "under running workers"

    def damage_cache(self):
        how = self._chance.choice(["flipped", "cut short", "mixed up"])
        self._target.spoil_cache(how)
        return how

    def cut_connections(self):
        """Requests arrive and their answers are lost, until the cut. One broker may stay away."""
        step, worker = self._hold()
        away = self._node() if self._chance.random() < 1 / 3 else None
        for node in self._cluster:
            node.proxy.mute()
        self._target.release(worker)
        time.sleep(0.2)
        cut = sum(
            node.proxy.block() if node is away else node.proxy.cut() for node in self._cluster
        )
        assert cut, "no connection goes through the proxies"
        if away:
            time.sleep(2)
            away.proxy.unblock()
        return f"{cut} at {step}" + (f", and broker {away.id} refused for 2 s" if away else "")

    def kill_broker(self):
        return self._take_away(lambda node: node.kill())

    def freeze_broker(self):
        return self._take_away(lambda node: node.freeze())

    def restart_broker(self):
        node, (step, worker) = self._node(), self._hold()
        node.stop()
        self._target.release(worker)
        self._mend_cluster()
        return f"broker {node.id} at {step}"

    def cluster_down(self):
        step, worker = self._hold()
        self._cluster.kill()
        self._target.release(worker)
        self._mend_cluster()
        return step

    def heal(self):
        self._scale(min(max(len(self._target.live), 1), _MOST_WORKERS))
        self._target.wait_steady()

    def _take_away(self, inflict):
        node, (step, worker) = self._node(), self._hold()
        inflict(node)
        self._target.release(worker)
        self._cluster.wait_replaced(node)
        moved, went_on = self._target.watch_progress(), False
        with contextlib.suppress(TimeoutError):
            went_on = wait_until(moved, "work on two brokers", _LONGEST_ABSENCE_S)
        self._mend_cluster()
        return f"broker {node.id} at {step}; work {'went on without' if went_on else 'awaited'} it"

    def _mend_cluster(self):
        self._cluster.start()
        self._cluster.restore_leaders()  # or the next fault may strike one that leads nothing

    def _hold(self):
        step = self._chance.choice(COMMIT_STEPS[:-1])
        return step, self._target.strike("hold", step, self._worker())

    def _scale(self, count):
        while len(self._target.live) < count:
            self._target.add_worker()
        while len(self._target.live) > count:
            self._target.stop_worker(self._worker())

    def _worker(self):
        return self._chance.choice(self._target.live)

    def _node(self):
        return self._chance.choice(list(self._cluster))

    def _step(self):
        return self._chance.choice(COMMIT_STEPS + RESTORE_STEPS)
