"""Inflict a long, seeded series of faults on real workers and a real broker, then judge the run.

The seed fixes the inputs and the faults; where a fault lands in the inputs depends on timing.
"""

import argparse
import random
import shutil
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

from tests.faults.saboteur import COMMIT_STEPS, RESTORE_STEPS
from tests.faults.trial import QUICK_BROKER, Trial, run_without_faults
from tests.faults.workload import PARTITIONS, Workload
from tests.support.broker import LocalKafka

_MOST_WORKERS = 3
_EVENTS_A_FAULT = 400  # in each partition: more than the slowed workers can use up


class Faults:
    """Each method inflicts one fault, and says where."""

    def __init__(self, trial, kafka, chance):
        self._trial, self._kafka, self._chance = trial, kafka, chance

    def kill_at_a_step(self):
        step = self._step()
        self._trial.strike("SIGKILL", step, self._worker())
        return step

    def kill_at_random(self):
        delay_s = self._chance.random()
        time.sleep(delay_s)
        self._trial.kill_worker(self._worker())
        return f"after {delay_s:.3f} s"

    def zombie(self):
        step = self._step()
        self._trial.pause_past_session(step, self._worker())
        return step

    def rescale(self):
        before = len(self._trial.live)
        after = self._chance.choice([n for n in range(1, _MOST_WORKERS + 1) if n != before])
        self._scale(after)
        return f"from {before} to {after}"

    def restart_broker(self):
        step, crash = self._chance.choice(COMMIT_STEPS[:-1]), self._chance.random() < 0.5
        self._trial.restart_broker(self._kafka, step, self._worker(), crash)
        return f"{'SIGKILL' if crash else 'SIGTERM'} at {step}"

    def delete_offsets(self):
        for worker in self._trial.live.copy():
            self._trial.kill_worker(worker)
        self._trial.delete_group()
        return "after killing every worker"

    def heal(self):
        self._scale(min(max(len(self._trial.live), 1), _MOST_WORKERS))
        self._trial.wait_steady()

    def _scale(self, count):
        while len(self._trial.live) < count:
            self._trial.add_worker()
        while len(self._trial.live) > count:
            self._trial.stop_worker(self._worker())

    def _worker(self):
        return self._chance.choice(self._trial.live)

    def _step(self):
        return self._chance.choice(COMMIT_STEPS + RESTORE_STEPS)


_SHARES = {
    Faults.kill_at_a_step: 6,
    Faults.kill_at_random: 3,
    Faults.zombie: 5,
    Faults.rescale: 3,
    Faults.restart_broker: 2,
    Faults.delete_offsets: 1,
}


def soak(count, seed, folder):
    """Returns the verdict."""
    began_s = time.monotonic()
    chance = random.Random(seed)
    deck = list(Counter(_SHARES).elements())
    plan = [fault for _ in range(0, count, len(deck)) for fault in chance.sample(deck, len(deck))]
    workload = Workload(5000 + _EVENTS_A_FAULT * count, seed)
    with LocalKafka(QUICK_BROKER) as kafka:
        reference = run_without_faults(kafka.address, folder, workload)
        with Trial(kafka.address, folder, workload, reference) as trial:
            trial.compact_eagerly(segment_ms=5000)
            faults = Faults(trial, kafka, chance)
            faults.heal()
            for number, fault in enumerate(plan[:count], 1):
                where = fault(faults)
                faults.heal()
                name, elapsed_s = fault.__name__.replace("_", " "), time.monotonic() - began_s
                print(f"{number:4} {elapsed_s:5.0f} s  {name}: {where}", flush=True)
            verdict = trial.finish()
    print(
        *verdict.problems,
        f"{'FAILED' if verdict.problems else 'passed'}: {count} faults, seed {seed}, "
        f"{workload.events * PARTITIONS:,} events, {len(reference.sets):,} sets, "
        f"{len(reference.dead_letters):,} dead letters, {verdict.lost} lost, "
        f"{verdict.doubled} doubled, {time.monotonic() - began_s:.0f} s",
        sep="\n",
    )
    return verdict


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--faults", type=int, default=100)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    if options.faults < 1:
        parser.error("--faults must be at least 1")
    folder = Path(tempfile.mkdtemp(prefix="onlinesci-soak-"))
    print(f"The workers' logs are in {folder}, which is kept if the soak fails.", flush=True)
    if soak(options.faults, options.seed, folder).problems:
        sys.exit(1)
    shutil.rmtree(folder)


if __name__ == "__main__":
    main()
