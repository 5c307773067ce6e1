"""Partitions that change hands: scaling, zombies, slow restores and lost offsets."""

import gc
import weakref

import pytest
from confluent_kafka import TopicPartition

from onlinesci.kafka.clients import Clients
from onlinesci.kafka.membership import Membership
from onlinesci.kafka.transactions import AbortedError, Transactions
from tests.faults.checker import Verdict
from tests.faults.workload import PARTITIONS
from tests.support.deployment import Deployment
from tests.support.topics import end_offsets
from tests.support.waiting import wait_until


def test_scaling_from_one_to_three_and_back_with_labels_pending(trial):
    first = trial.add_worker()
    trial.wait_flowing(100)
    others = [trial.add_worker(), trial.add_worker()]
    trial.wait_steady()
    trial.stop_worker(first)
    trial.stop_worker(others[0])
    trial.wait_steady()
    for worker in others:
        restores = [line for line in worker.log.splitlines() if " processing " in line]
        assert restores and not any("pending=0 " in line for line in restores)
    assert trial.finish() == Verdict()


def test_no_partition_has_two_owners_while_the_inputs_differ_in_size(broker, tmp_path):
    d = Deployment(broker, tmp_path, partitions=(4, 2))
    inputs = [d.covariates, d.labels]
    members = [Membership(Clients(d.config), inputs, lambda _: None) for _ in range(2)]

    def shared():
        for member in members:
            member.poll(0.05)
        return all(member.assigned and len(member.assigned) < 4 for member in members)

    wait_until(shared, "both members to have partitions")
    assert sorted(member.assigned for member in members) == [[0, 1], [2, 3]]
    for member in members:
        member.close()


def test_a_zombie_commits_nothing_and_rejoins(trial):
    worker = trial.add_worker()
    for step in ("sets-sent", "offsets-sent"):
        trial.wait_steady()
        trial.pause_past_session(step, worker)
    assert worker.log.count("going back to the last checkpoint") >= 2
    trial.wait_steady()
    trial.pause_past_session("fencing")  # on waking, it fences the rightful owner
    trial.wait_steady()
    assert trial.finish() == Verdict()


def test_the_group_stops_a_zombie_whose_transactional_id_nobody_has_taken(trial):
    trial.flag("no-fencing").touch()
    worker = trial.add_worker()
    trial.wait_flowing()
    trial.pause_past_session("begun", worker)
    assert "Unknown member" in worker.log
    assert trial.finish() == Verdict()


def test_a_refused_transaction_leaves_no_producer_for_the_collector(broker, tmp_path):
    d = Deployment(broker, tmp_path)
    clients = Clients(d.config)
    member = Membership(clients, [d.covariates], lambda _: None)
    wait_until(lambda: member.poll(0.05) or member.assigned, "an assignment")
    member.close()
    transactions = Transactions(clients, d.name, [0], lambda: None)
    offsets, alive = [TopicPartition(d.covariates, 0, 0)], weakref.ref(transactions)
    gc.disable()  # in a worker it hardly ever runs
    try:
        with pytest.raises(AbortedError, match="Unknown member"):
            transactions.commit(lambda: None, lambda: offsets, member.generation)
        del transactions
        wait_until(lambda: alive() is None, "the producer to be freed", timeout_s=20)
    finally:
        gc.enable()


def test_a_restore_waits_for_a_transaction_that_can_still_commit(trial):
    trial.flag("no-fencing").touch()
    worker = trial.add_worker()
    trial.wait_flowing()
    trial.strike("SIGSTOP", "offsets-sent", worker)
    trial.configure({"kafka": {"connect_timeout_s": 5}})
    heir = trial.add_worker()
    trial.wait(lambda: "to read the group's offsets" in heir.log, "the heir to be held up")
    assert " processing " not in heir.log
    trial.wake(worker)
    trial.wait_flowing()
    assert trial.finish() == Verdict()


def test_workers_join_during_a_long_restore(trial):
    first = trial.add_worker()
    trial.wait_flowing(100)
    trial.strike("SIGKILL", "flushed", first)
    trial.flag("slow-restore").touch()

    def restoring():
        return all("the restore" in worker.get("/readyz")[1] for worker in trial.live)

    before = trial.wait(trial.committed, "the group's offsets")
    for _ in range(3):
        worker = trial.add_worker()
        trial.wait(restoring, "every worker to be restoring")
    assert (worker.get("/healthz")[0], worker.get("/readyz")[0]) == (200, 503)
    assert trial.wait(trial.committed, "the group's offsets") == before
    trial.flag("slow-restore").unlink()
    trial.wait_steady()
    assert trial.finish() == Verdict()


def test_a_compacted_state_that_ends_in_an_abort_restores_without_the_groups_offsets(trial):
    def first_offsets():
        found = reversed(trial.read(trial.state))
        return {message.partition(): message.offset() for message in found}

    trial.compact_eagerly(segment_ms=500)
    worker = trial.add_worker()
    trial.wait_flowing()
    trial.wait(lambda: all(first_offsets().values()), "compaction to remove the first snapshots")
    # This aborted snapshot would overwrite the start of the last good one, if compaction let it.
    trial.strike("SIGKILL", "half-a-checkpoint", worker)
    stable = end_offsets(trial.address, trial.state)
    assert stable != end_offsets(trial.address, trial.state, "read_uncommitted")
    trial.delete_group()
    assert trial.finish() == Verdict()
    assert trial.workers[-1].log.count("offsets were moved or deleted") == PARTITIONS
