"""Workers and brokers that die."""

import random
import shutil
import time

from tests.faults.checker import Verdict, audit
from tests.faults.saboteur import COMMIT_STEPS
from tests.faults.trial import QUICK_BROKER, SPOILERS, Trial


def test_a_kill_at_each_step_of_the_commit_and_the_restore(trial):
    for step in COMMIT_STEPS:
        worker = trial.add_worker()
        trial.wait_flowing()
        trial.strike("SIGKILL", step, worker)
    trial.strike("SIGKILL", "restoring")
    assert trial.finish() == Verdict()


def test_kills_at_random_moments_with_another_worker_to_take_over(trial):
    chance = random.Random(7)
    trial.add_worker()
    for _ in range(2):
        trial.add_worker()
        trial.wait_steady()
        time.sleep(chance.uniform(0, 0.2))  # picks the moment
        trial.kill_worker(chance.choice(trial.live))
    assert trial.finish() == Verdict()


def test_a_spoiled_cache_costs_a_restore_and_an_unusable_one_costs_memory(trial):
    worker = trial.add_worker()
    for how in SPOILERS:
        trial.wait_flowing()
        trial.spoil_cache(how)
    trial.wait_flowing()
    trial.stop_worker(worker)
    worker = trial.add_worker()
    trial.wait_flowing()
    assert "filling the cache" not in worker.log

    trial.stop_worker(worker)
    shutil.rmtree(trial.cache)
    trial.cache.write_text("no folder can be made here")
    trial.configure({"limits": {"streams": 99}})  # the audit starts again from a base with packs
    worker = trial.add_worker()
    trial.wait_flowing()
    assert "the cache cannot be written" in worker.log
    verdict = trial.finish()
    audit(verdict, trial)
    assert verdict == Verdict()


def test_the_broker_restarts_in_mid_transaction(own_kafka, tmp_path, workload, reference):
    kafka = own_kafka(QUICK_BROKER)
    with Trial(kafka.address, tmp_path, workload, reference) as trial:
        worker = trial.add_worker()
        trial.wait_flowing()
        trial.restart_broker(kafka, "flushed", worker, crash=False)
        trial.wait_flowing()

        # The broker crashes, and the worker is told to stop before it is back.
        trial.strike("hold", "offsets-sent", worker)
        kafka.kill()
        trial.live.remove(worker)
        worker.process.terminate()
        trial.release(worker)
        assert worker.process.wait(90) == 1
        assert "stopped while the broker was not answering" in worker.log
        kafka.start()
        assert trial.finish() == Verdict()
