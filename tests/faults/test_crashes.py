"""Workers and brokers that die."""

import random
import time

from tests.faults.checker import Verdict
from tests.faults.saboteur import COMMIT_STEPS
from tests.faults.trial import QUICK_BROKER, Trial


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
