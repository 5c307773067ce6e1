"""The error budget's ceiling, against an adversary and on streams that once broke the rate."""

import math
import random

import pytest

from onlinesci.method import calibrator
from onlinesci.method.budget import Budget
from onlinesci.records import Covariate, Interval, Label
from tests.method.streams import AS_FIRST_RELEASED, REGRESSION, TESTING, batched, noisy, scored
from tests.support.deployment import merged
from tests.support.engines import Run, interleave

GIVEN = {"threshold": {"initial": 0.5, "step": 0.01}, "budget": {"enabled": True}}
GAMES = {
    "interval": REGRESSION,
    "range": {"task": {"kind": "regression", "label_at_least": -1e4, "label_at_most": 1e4}},
    "gaussian": {"task": {"kind": "regression", "score": "gaussian"}},
    "one side": {"task": {"kind": "regression", "side": "upper", "scale": 1}},
    "quantiles": REGRESSION | {"fields": {"lower": "l", "upper": "u"}},
    "beyond": REGRESSION | {"select": {"rule": "beyond", "at_least": -5}},
    "by_prediction": REGRESSION | {"select": {"rule": "by_prediction", "at_least": -5}},
    "testing": TESTING,
    "given": TESTING | GIVEN,
    "classes": {"task": {"kind": "classification", "max_classes": 2}},
}


def event(sections, number, rng):
    kind, chance = sections["task"]["kind"], 1 - rng.random() ** 3 / 2
    if kind == "testing":
        return Covariate(str(number), probability=chance)
    if kind == "classification":
        rest = (1 - chance) / 3
        return Covariate(str(number), probabilities={"a": chance, "b": 2 * rest, "c": rest})
    centre = rng.gauss(0, 3)
    ends = {"lower": centre - 1, "upper": centre + 1} if "fields" in sections else {}
    return Covariate(str(number), prediction=centre, **ends)


def answer(covariate, made, hostile):
    """The truth, or else a label just outside the set, where there is one."""
    hostile = hostile and made is not None
    if covariate.prediction is None:
        return ("0" if hostile else "1") if covariate.probability else ("c" if hostile else "a")
    if not hostile:
        return covariate.prediction + int(covariate.id) % 7 / 7 - 0.4
    lower, upper = made.set.lower, made.set.upper
    if upper is not None and upper < 1e4:
        return min(upper + 0.01, 1e4)
    return covariate.prediction if lower is None else max(lower - 0.01, -1e4)


def play(name, seed, events=2500):
    """Asserts the ceiling after each label, from its definition and the messages alone."""
    rng = random.Random(f"{name} {seed}")
    sections = merged(GAMES[name], {"restart": {"on_change": True}, "warmup": {"labels": 30}})
    run, waiting, number = Run(sections), [], 0
    informative = run.engine.setup.methods[""].informative
    whole = Interval(sections["task"].get("label_at_least"), sections["task"].get("label_at_most"))
    errors = allowed = headroom = 0.0
    out = most_out = 0
    while number < events:
        hostility = 0 if number < 100 else rng.choice([0, 0.3, 1, 1])
        for _ in range(rng.choice([1, 1, 3, 25])):
            number += 1
            covariate, before = event(sections, number, rng), len(run.sets)
            made = next(iter(run.feed(covariate).sets[before:]), None)
            waiting.append((covariate, made))
            if made is not None:
                out += 1
                most_out = max(most_out, out)
                if made.set != whole:  # no more events than these can have been candidates
                    slack = 5 + 0.3 * math.sqrt(number) + most_out / (4 if informative else 1)
                    headroom = slack + 0.95 * out
        rng.shuffle(waiting)
        for _ in range(min(len(waiting), rng.choice([0, 2, 10, 1000]))):
            covariate, made = waiting.pop()
            run.feed(Label(covariate.id, answer(covariate, made, rng.random() < hostility)))
            if made is not None:
                out -= 1
                errors, allowed = errors + run.outcomes[-1].error, allowed + made.alpha
                assert errors <= allowed + headroom + 1e-9, "past the ceiling"
                status = run.status
                assert status.fcp <= status.fcp_bound + 1e-9, "past the reported bound"
                if name != "range":  # there, a set that is whole by chance counts as a risk
                    assert status.fcp_bound * status.settled <= allowed + headroom + 1e-6
        if (move := rng.random()) < 0.05:
            run.crash(full=move < 0.01)
        elif move < 0.06:
            sections = merged(sections, {"task": {"alpha": rng.choice([0.05, 0.1, 0.2])}})
            run.crash(sections).save(full=True)
        elif move < 0.08:
            run.engine.streams.by_index[0].tracks[0].calibrator.restart(rng.choice([0.0, 0.3]))
            run.save(full=True)
    assert not run.rejected and run.status.restarts and errors > allowed + 5
    return run


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", GAMES)
def test_no_adversary_passes_the_ceiling(name, seed):
    play(name, seed)


@pytest.mark.parametrize("name", ["interval", "beyond", "testing", "given", "classes"])
def test_the_adversary_wins_without_the_brake(name, monkeypatch):
    monkeypatch.setattr(Budget, "spent", lambda _: 0.0)
    with pytest.raises(AssertionError, match="past the"):
        play(name, 0)


def test_with_no_excess_the_decision_is_the_papers():
    events = interleave(scored(3000, truth=lambda chance: chance > 0.3), delay=5)
    plain = Run(TESTING | {"threshold": GIVEN["threshold"]}).feed(*events)
    assert Run(TESTING | GIVEN).feed(*events).sets == plain.sets != []


def test_the_brake_and_the_bound_are_the_stated_ones():
    run = Run(TESTING | GIVEN).feed(
        *interleave([(Covariate(k, probability=1.0), "0") for k in "ab"])
    )
    plain, slack = run.status.threshold, 5 + 0.3 * math.sqrt(2) + 1 / 4
    assert run.status.budget_spent == pytest.approx(1.8 / slack)
    assert run.status.fcp_bound == pytest.approx(0.1 + (slack + 0.9) / 2)
    spent = 1.8 / (5 + 0.3 * math.sqrt(3) + 1 / 4)
    made = run.feed(Covariate("c", probability=1.0)).sets[-1]
    assert made.threshold == pytest.approx(1 - (1 - plain) * (1 - spent) ** 2)
    assert calibrator.brake(2.0, 0.5, pull=2.0) == pytest.approx(2 + 2 * math.log(2))


def test_a_silent_stream_comes_back_as_its_candidates_raise_the_slack():
    sure = [Covariate(str(n), probability=1.0) for n in range(400)]
    run = Run(TESTING | GIVEN).feed(*batched([(one, "0") for one in sure[:12]], 12))
    assert run.status.silent and run.status.budget_spent > 1
    run.feed(*interleave([(one, "1") for one in sure[12:]]))
    assert 60 < int(run.sets[12].event_id) < 120 and not run.status.silent


def test_a_stream_that_errs_whenever_it_selects_falls_silent_and_says_so():
    run, rng, silent = Run({"task": {"kind": "classification"}}), random.Random(0), 0
    for number in range(30_000):
        chance, before = 0.5 + rng.random() / 2, len(run.sets)
        run.feed(Covariate(str(number), probabilities={"a": chance, "b": 1 - chance}))
        run.feed(Label(str(number), "b" if len(run.sets) > before else "a"))
        silent += number % 100 == 0 and run.status.silent
    status = run.status
    assert status.errors <= 0.1 * status.settled + 5 + 0.3 * math.sqrt(30_000) + 1.15
    assert status.silent and silent > 280 and status.budget_spent > 0.5


def rare(count, share, start, seed):
    rng = random.Random(seed)
    for number in range(start, start + count):
        positive = rng.random() < share
        chance = rng.uniform(0.9, 1) if positive else rng.uniform(0, 0.6)
        label = rng.random() < (0.95 if positive else 0.02)
        yield Covariate(str(number), probability=chance), str(int(label))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("sections", [{}, AS_FIRST_RELEASED], ids=["budget", "no budget"])
def test_a_quiet_spell_between_batches_of_labels_starts_no_guess(sections, seed):
    run = Run(TESTING | sections).feed(*interleave(list(rare(3000, 0.1, 0, seed))))
    run.feed(*batched(list(rare(60_000, 0.002, 3000, seed)), 2000))
    assert min(made.threshold for made in run.sets) > 0.55 and run.status.selected > 350
    assert run.status.fcp < (0.2 if sections else 0.11)


def test_the_steps_and_the_slack_recover_from_a_label_outage():
    sections = {"task": {"kind": "regression", "scale": 1}, "threshold": {"floor": 0.05}}
    run = Run(sections).feed(*interleave(noisy([1] * 2000)))
    run.feed(*batched(noisy([1] * 20_000, 2000), 20_000), *interleave(noisy([1] * 2000, 22_000)))
    before = len(run.outcomes)
    run.feed(*interleave(noisy([3] * 3000, 24_000)))
    assert sum(outcome.error for outcome in run.outcomes[before:]) / 3000 < 0.125
    assert run.status.fcp_bound < 0.12 and run.status.unbounded_sets == 0


@pytest.mark.parametrize("sections", [{}, {"threshold": {"initial": 0.5}}], ids=["tuned", "given"])
def test_a_steady_rate_far_below_alpha_is_no_change(sections):
    rng = random.Random(0)
    events = [
        (Covariate(str(n), probabilities={"a": p, "b": 1 - p}), "ab"[rng.random() < 0.01])
        for n, p in enumerate(rng.uniform(0.9, 1) for _ in range(50_000))
    ]
    sections = sections | {"task": {"kind": "classification"}, "restart": {"on_change": True}}
    status = Run(sections).feed(*interleave(events)).status
    assert status.restarts == 0 and status.selected > 49_000


def test_a_sinking_threshold_does_not_let_in_a_mass_of_weak_events():
    """As from a forest: nearly every probability is 0 or 1, and is right."""
    events = scored(40_000, chance=lambda rng: rng.choices([1.0, 0.02, 0.0], [7, 40, 53])[0])
    status = Run(TESTING).feed(*batched(events, 100)).status
    assert status.settled - status.errors > 2700 and status.fcp < 0.11


def test_turning_the_budget_on_needs_no_reset_and_hides_no_error():
    given = TESTING | {"threshold": GIVEN["threshold"], "restart": {"on_freeze": False}}
    run = Run(given).feed(*interleave(scored(400, lambda chance: chance / 2)))
    before = run.status
    status = run.crash(TESTING | GIVEN).status
    assert (before.budget_spent, status.budget_spent, status.errors) == (None, 0, before.errors)
    assert 0.5 < status.fcp <= status.fcp_bound < status.fcp + 0.05
    status = run.feed(*interleave(scored(2000, lambda _: 0, start=400))).status
    assert before.errors < status.errors < before.errors + 20 and status.silent


def market(count, seed=1):
    rng = random.Random(seed)
    means = [rng.gauss(50, 8) for _ in range(count)]
    return [(Covariate(str(n), prediction=mu), rng.gauss(mu, 5)) for n, mu in enumerate(means)]


@pytest.mark.parametrize("rule", ["beyond", "by_prediction"])
def test_alerts_come_back_after_a_bad_day(rule):
    sections, events = REGRESSION | {"select": {"rule": rule, "at_least": 60}}, market(15_000)
    for covariate, _ in events[960:966]:
        covariate.prediction = 110.0
    status = Run(sections).feed(*batched(events, 24)).status
    assert status.selected > 40 and status.budget_spent < 0.3 and not status.silent


def test_labels_that_are_lost_do_not_choke_alerts():
    sections = REGRESSION | {"select": {"rule": "beyond", "at_least": 60}}
    records = interleave(market(10_000))
    kept = [one for one in records if isinstance(one, Covariate) or int(one.id) % 5]
    whole, lossy = (Run(sections).feed(*some).status for some in (records, kept))
    assert lossy.selected > 0.7 * whole.selected


def test_a_stream_whose_right_answers_are_only_rare_is_not_called_silent():
    run = Run(TESTING).feed(*interleave(list(rare(3000, 0.1, 0, 0))))
    starts = range(3000, 33_000, 500)
    silent = [run.feed(*interleave(list(rare(500, 0.002, n, n)))).status.silent for n in starts]
    assert sum(silent) <= 1


def test_selected_events_that_err_far_more_than_the_rest_get_bounded_sets():
    events = noisy([10 if n % 24 in (18, 19) else 1 for n in range(6000)])
    for number, (covariate, _) in enumerate(events):
        covariate.feature = number % 24
    select = {"rule": "feature", "feature": "hour", "one_of": [18, 19]}
    status = Run(REGRESSION | {"select": select}).feed(*interleave(events)).status
    assert status.unbounded_sets < 15 and status.fcp < 0.125
