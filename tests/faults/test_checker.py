"""The checker can fail."""

import copy

import pytest

from tests.faults.checker import judge


def test_without_transactions_a_kill_doubles_records(trial):
    trial.flag("no-transactions").touch()
    worker = trial.add_worker()
    trial.wait_flowing()
    trial.strike("SIGKILL", "sets-sent", worker)
    verdict = trial.finish()
    assert verdict.doubled > 0 and verdict.lost == 0
    assert verdict.problems[0].startswith("sets: ")


def repeat_last(messages):
    messages.append(messages[-1])


def apply_a_label_twice(run):
    run.streams[0].labelled += 1


def drop_a_label(run):
    run.streams[0].labelled -= 1


def break_the_bound(run):
    for outcome in run.outcomes:
        outcome["error"] = 1


@pytest.mark.parametrize(
    ("tamper", "lost", "doubled", "problem"),
    [
        (lambda run: run.sets.pop(), 1, 0, "sets: 1 lost"),
        (lambda run: run.outcomes.pop(), 1, 0, "outcomes: 1 lost"),
        (lambda run: run.dead_letters.pop(), 1, 0, "dead letters: 1 lost"),
        (lambda run: repeat_last(run.outcomes), 0, 1, "outcomes: 1 doubled"),
        (lambda run: repeat_last(run.dead_letters), 0, 1, "dead letters: 1 doubled"),
        (apply_a_label_twice, 0, 1, "labelled is out by +1"),
        (drop_a_label, 1, 0, "labelled is out by -1"),
        (break_the_bound, 0, 0, "has an FCP of"),
        (lambda run: run.sets.reverse(), 0, 0, "the sets differ"),
        (lambda run: run.outcomes[0].update(label=99), 0, 0, "another label"),
        (lambda run: run.offsets.reverse(), 0, 0, "the checkpoints stop at"),
        (lambda run: run.snapshots[0].update(clock_ms=0), 0, 0, "the final state differs"),
    ],
)
def test_each_kind_of_damage_is_found(workload, reference, tamper, lost, doubled, problem):
    run = copy.deepcopy(reference)
    tamper(run)
    verdict = judge(run, workload, reference)
    assert (verdict.lost, verdict.doubled) == (lost, doubled)
    assert problem in "\n".join(verdict.problems)
