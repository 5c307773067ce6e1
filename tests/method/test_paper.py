"""The engine against the paper: its algorithms, its guarantee, and reference values."""

import math
import random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from onlinesci.records import Covariate, Label
from tests.method import reference
from tests.support.deployment import PAPER
from tests.support.engines import CIFAR, Run, interleave

RULES = {
    "always": ({}, lambda *_: True),
    "prediction": ({"at_least": 0.5}, lambda e, *_: e["prediction"] >= 0.5),
    "previous_label": ({"at_most": 0}, lambda _, last, *__: last is not None and last <= 0),
    "feature": ({"feature": "f", "one_of": [1, 2]}, lambda e, *_: e["feature"] in (1, 2)),
    "max_width": ({"at_most": 4}, lambda _, __, lower, upper: upper - lower < 4),
    "beyond": ({"at_least": -1}, lambda _, __, lower, ___: lower > -1),
}
FREE = {"restart": {"on_freeze": False}}
parameters = st.fixed_dictionaries(
    {"initial": st.floats(0, 0.99), "step": st.floats(0.01, 3), "decay": st.floats(0, 1)}
)
alphas = st.floats(0.02, 0.6)


def random_events(kind, seed, count=120):
    rng = random.Random(seed)
    for _ in range(count):
        chance, centre, scale = rng.random(), rng.gauss(0, 2), rng.uniform(0.3, 2)
        if kind == "regression":
            label = rng.gauss(centre, 1.5 * scale)
            yield {
                "prediction": centre,
                "scale": scale,
                "feature": rng.randrange(4),
                "label": label,
            }
        elif kind == "testing":
            yield {"probability": chance, "label": str(int(rng.random() < chance))}
        else:
            chances = {"a": chance, "b": 0.7 * (1 - chance), "c": 0.3 * (1 - chance)}
            yield {"probabilities": chances, "label": rng.choices("abc", chances.values())[0]}


def check_equal(sections, decide, seed):
    events = list(random_events(sections["task"]["kind"], seed))
    expected, last = reference.online_sci(
        events, decide, sections["task"]["alpha"], **sections["threshold"]
    )
    pairs = [
        (Covariate(str(n), **{k: v for k, v in event.items() if k != "label"}), event["label"])
        for n, event in enumerate(events)
    ]
    run = Run(sections | FREE).feed(*interleave(pairs))
    assert [int(made.event_id) for made in run.sets] == [index for index, *_ in expected]
    for made, (_, wanted, threshold) in zip(run.sets, expected, strict=True):
        assert made.threshold == pytest.approx(threshold, abs=1e-12)
        if isinstance(wanted, list):
            assert made.set.labels == wanted
        else:
            ends = [None if math.isinf(end) else pytest.approx(end, abs=1e-6) for end in wanted]
            assert [made.set.lower, made.set.upper] == ends
    assert run.status.threshold == pytest.approx(last, abs=1e-12)


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("score", ["absolute", "gaussian"])
@settings(max_examples=15)
@given(alphas, parameters, st.integers(0, 10**6), st.sampled_from(["both", "lower", "upper"]))
def test_at_zero_delay_regression_is_the_papers(score, rule, alpha, threshold, seed, side):
    side = {"max_width": "both", "beyond": "lower"}.get(rule, side)
    bound = 3 if score == "absolute" else 1
    keys, selects = RULES[rule]
    task = {"kind": "regression", "alpha": alpha, "score": score, "bound": bound, "side": side}
    sections = {"task": task, "select": {"rule": rule, **keys}, "threshold": threshold}
    check_equal(sections, reference.regression(score, bound, side, selects), seed)


@pytest.mark.parametrize(
    ("kind", "select", "decide"),
    [
        ("classification", {}, reference.classification),
        ("testing", {}, reference.testing),
        ("regression", {"rule": "by_prediction", "at_least": 1}, reference.by_prediction(1)),
    ],
)
@settings(max_examples=25)
@given(alphas, parameters, st.integers(0, 10**6))
def test_at_zero_delay_selection_is_the_papers(kind, select, decide, alpha, threshold, seed):
    task = {"kind": kind, "alpha": alpha}
    check_equal({"task": task, "select": select, "threshold": threshold}, decide, seed)


# The adversary's moves: decide a burst of events, or settle or lose some of those that wait.
bursts = st.tuples(st.just("decide"), st.integers(1, 60), st.floats(0, 1))
answers = st.tuples(
    st.sampled_from(["miss", "miss", "cover", "lose"]), st.integers(1, 60), st.floats(0, 1)
)


def play(kind, alpha, threshold, moves):
    """Yields the stream's status after each settlement."""
    bound = 2.0 if kind == "regression" else 1.0
    task = {"kind": kind, "alpha": alpha} | ({"scale": 1, "bound": bound} if bound > 1 else {})
    run = Run({"task": task, "threshold": threshold} | FREE)
    waiting, decided = [], 0
    for move, count, choice in moves:
        for _ in range(count):
            if move == "decide":
                decided += 1
                event = Covariate(str(decided), prediction=0.0, probability=1 - choice / 4)
                if kind == "regression":
                    event.probability = None
                before = len(run.sets)
                waiting += [made.event_id for made in run.feed(event).sets[before:]]
            elif waiting:
                key = waiting.pop(int(choice * (len(waiting) - 1)))
                if move != "lose":
                    miss, cover = (1e9, 0.0) if kind == "regression" else ("0", "1")
                    yield bound, run.feed(Label(key, miss if move == "miss" else cover)).status


@pytest.mark.parametrize("kind", ["regression", "testing"])
@settings(max_examples=120)
@given(
    alphas,
    parameters,
    st.fixed_dictionaries({"floor": st.sampled_from([0, 0.05]), "clock": st.sampled_from([0, 30])}),
    st.lists(bursts | answers, min_size=4, max_size=30),
)
def test_no_adversary_breaks_the_bound_or_the_range(kind, alpha, threshold, extension, moves):
    step = threshold["step"]
    for bound, status in play(kind, alpha, threshold | extension, moves):
        assert -alpha * step - 1e-9 <= status.threshold <= bound + (1 - alpha) * step + 1e-9
        assert status.fcp <= status.fcp_bound + 1e-9


@pytest.mark.parametrize("extension", [{}, {"decay": 0.6, "floor": 0.05}, {"clock": 30}], ids=str)
@pytest.mark.parametrize(("kind", "most"), [("regression", 0.15), ("testing", 0.55)])
def test_the_bound_holds_in_games_so_long_that_it_says_something(kind, most, extension):
    """In a short game it is often above 1, which no FCP can pass."""
    rng, moves = random.Random(0), []
    for _ in range(600):
        moves.append(("decide", rng.randint(1, 6), rng.random()))
        moves.append((rng.choice(["miss", "cover", "cover"]), rng.randint(2, 9), rng.random()))
    threshold = {"initial": 0.5, "step": 0.5, "decay": 0.3} | extension
    statuses = [status for _, status in play(kind, 0.1, threshold, moves)]
    assert all(status.fcp <= status.fcp_bound + 1e-9 for status in statuses)
    assert statuses[-1].fcp > 0.1 and statuses[-1].fcp_bound < most


def test_the_bound_is_the_stated_one_and_an_adversary_comes_close_to_it():
    threshold = {"initial": 0.0, "step": 0.5, "decay": 0.0}
    rounds = [("decide", 10, 0.0), ("miss", 10, 0.0)] * 100
    *_, (bound, status) = play("regression", 0.1, threshold, rounds)
    assert status.fcp_bound == pytest.approx(0.1 + (bound + 0.5) / (1000 * 0.5 / 10))
    assert 0.135 < status.fcp <= status.fcp_bound == pytest.approx(0.15)


def test_without_the_cap_late_labels_throw_the_threshold_out_of_its_range():
    threshold = {"initial": 0.5, "step": 1.0, "decay": 0.5, "cap_step": False}
    *_, (bound, status) = play("testing", 0.1, threshold, [("decide", 60, 0), ("miss", 60, 0)])
    assert status.threshold > 5 * (bound + 1.0)


CLASSIFYING = {
    "task": {"kind": "classification", "alpha": 0.02},
    "fields": {"probabilities": CIFAR},
    "threshold": {"initial": 0.8, "step": 0.1, "decay": 0.75},
} | FREE
TESTING = {
    "task": {"kind": "testing", "positive": "cat"},
    "fields": {"probability": "cat"},
    "threshold": {"initial": 0.4, "step": 0.5, "decay": 0.75},
} | FREE


@pytest.mark.parametrize(
    ("file", "sections", "delay", "selected", "errors", "threshold"),
    [
        ("france_spot_2019.csv", PAPER, 0, 615, 48, 24.024737),
        ("france_spot_2019.csv", PAPER, 24, 615, 59, 12.320193),
        ("cifar10_probabilities.csv", CLASSIFYING, 0, 9110, 313, 0.851749),
        ("cifar10_probabilities.csv", CLASSIFYING, 100, 9134, 318, 0.842874),
        ("cifar10_probabilities.csv", TESTING, 0, 848, 77, 0.708263),
        ("cifar10_probabilities.csv", TESTING, 100, 909, 102, 0.650989),
    ],
)
def test_values_of_an_independent_implementation(
    data_dir, file, sections, delay, selected, errors, threshold
):
    status = Run(sections).feed_table(data_dir / file, delay).status
    assert (status.selected, status.settled, status.errors) == (selected, selected, errors)
    assert status.threshold == pytest.approx(threshold, abs=1e-6)


def test_aci_on_the_same_selections(data_dir):
    run = Run(PAPER, compare=True).feed_table(data_dir / "france_spot_2019.csv")
    assert run.status.aci_fcp == 253 / 615
    [aci] = run.engine.comparison.acis.values()
    assert aci.epoch.threshold == pytest.approx(10.884842, abs=1e-6)


def test_an_error_is_judged_on_the_emitted_set_and_the_boundary_is_covered():
    run = Run({"task": {"kind": "regression", "scale": 1}, "threshold": {"initial": 1, "step": 9}})
    run.feed(*(Covariate(key, prediction=0.0) for key in "abc"))
    run.feed(Label("a", 5.0), Label("b", 1.5), Label("c", 1.0))
    assert run.status.threshold > 1.5
    assert [outcome.error for outcome in run.outcomes] == [1, 1, 0]


def test_weighted_and_distance_errors():
    start = {"threshold": {"initial": 0.5, "step": 1e-9}}
    run = Run({"task": {"kind": "classification", "class_weights": {"b": 0.25}}} | start)
    chances = {"a": 0.9, "b": 0.05, "c": 0.05}
    run.feed(*interleave([(Covariate(label, probabilities=chances), label) for label in "abc"]))
    assert [outcome.error for outcome in run.outcomes] == [0, 0.25, 1]
    run = Run({"task": {"kind": "regression", "scale": 2, "distance": 4}} | start)
    run.feed(*interleave([(Covariate(str(y), prediction=0.0), y) for y in (0.5, -2.0, 99.0)]))
    assert [outcome.error for outcome in run.outcomes] == pytest.approx([0, 0.25, 1])
