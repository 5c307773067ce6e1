"""A worker has 1,000,000 events waiting, and takes 1,000 more each second. A second worker joins,
and later stops. The pause of some partitions is the longest that one of their events then waits
for its output. Those that stay are the ones that the first worker keeps throughout.
"""

import re
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from benchmarks.live import PATIENCE_S, Feed
from benchmarks.report import at_most
from benchmarks.workload import PARTITIONS, Workload
from tests.support.waiting import wait_until

WAITING = 1_000_000
RATE = 1000
FILL_RATE = 50_000
STEADY_S = 3


class PartitionFeed(Feed):
    def play_beside(self, process, action):
        """Send while `action` runs and a little longer. Returns each partition's longest wait."""
        first = self.sent
        with ThreadPoolExecutor(1) as pool:
            acting = pool.submit(action)
            self._run(process, RATE, acting.done)
            acting.result()
        self.play(process, RATE, STEADY_S)
        events, waits = self._waits(first)
        partitions = self._job.workload.columns.stream[events] % PARTITIONS
        return [float(np.max(waits[partitions == number])) for number in range(PARTITIONS)]


def run(bench, section):
    waiting = bench.scaled(WAITING)
    events = waiting + FILL_RATE + 4 * RATE * PATIENCE_S
    with (
        bench.job(Workload(events, label_delay=events), live=True) as job,
        bench.worker.start(job) as first,
        PartitionFeed(job) as feed,
    ):
        feed.play_until_flowing(first, RATE)
        while feed.sent < waiting:
            feed.play(first, FILL_RATE, 0.5)
        feed.play(first, RATE, STEADY_S)
        with bench.worker.start(job) as second:
            pauses = {"joins": feed.play_beside(first, lambda: wait_until(second.ready, "a share"))}
            stay = set(map(int, re.findall(r'partition="(\d+)"', first._get("/metrics")[1])))
            pauses["leaves"] = feed.play_beside(first, second.stop)
        feed.check(first)
    for what, found in pauses.items():
        staying = max(found[number] for number in stay)
        moving = max(pause for number, pause in enumerate(found) if number not in stay)
        section.rows.append({"a worker": what, "stay: pause s": staying, "move: pause s": moving})
        section.targets.append(at_most(f"a worker {what}: pause of those that stay, s", staying, 1))
