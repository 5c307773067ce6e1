"""The shapes of sets: corrected, one-sided, from quantiles, cut to a range, of several classes."""

import math
import random
import statistics

import pytest

from onlinesci import InputError, OnlineSCI
from onlinesci.records import Covariate, Interval
from tests.method.streams import AS_FIRST_RELEASED, REGRESSION, batched, interval_score, noisy
from tests.support.deployment import merged
from tests.support.engines import Run, interleave

QUANTILES = REGRESSION | {"fields": {"lower": "q05", "upper": "q95"}}


def typical(sets, end):
    return statistics.median(getattr(made.set, end) for made in sets)


def test_a_corrected_set_carries_its_centre_and_the_rule_reads_the_prediction():
    sections = REGRESSION | {"select": {"rule": "prediction", "at_most": 1}}
    run = Run(sections).feed(*interleave(noisy([1] * 2000, mean=30)))
    last = run.sets[-1]
    assert len(run.sets) == 2000 - 48 and last.prediction == 0
    assert last.centre == pytest.approx(30, abs=0.5)
    assert last.centre == pytest.approx((last.set.lower + last.set.upper) / 2)


@pytest.mark.parametrize(
    ("sections", "scale", "corrected"),
    [
        ({"threshold": {"initial": 2}}, None, False),
        ({"task": {"scale": 2}}, None, False),
        ({}, 2.0, False),
        ({"correction": {"enabled": False}}, None, False),
        ({"correction": {"enabled": True}}, 2.0, True),
        ({"correction": {"enabled": True}, "threshold": {"initial": 2}}, None, True),
    ],
)
def test_the_correction_is_on_by_default_only_where_the_scale_is_learned(
    sections, scale, corrected
):
    events = noisy([1] * 200, mean=3)
    for covariate, _ in events:
        covariate.scale = scale
    run = Run(merged(REGRESSION, sections)).feed(*interleave(events))
    assert (run.sets[-1].centre is not None) == corrected


@pytest.mark.parametrize("batch", [1, 24])
@pytest.mark.parametrize("tails", [lambda rng: 1, lambda rng: rng.gammavariate(2, 0.5) ** -0.5])
def test_on_independent_errors_the_correction_costs_little(batch, tails):
    rng = random.Random(1)
    means = [rng.gauss(50, 20) for _ in range(8000)]
    events = [
        (Covariate(str(n), prediction=mean), rng.gauss(mean, 5 * tails(rng)))
        for n, mean in enumerate(means)
    ]
    now, then = (Run(REGRESSION | s).feed(*batched(events, batch)) for s in ({}, AS_FIRST_RELEASED))
    assert interval_score(now) <= 1.03 * interval_score(then)


def test_a_spike_does_not_wreck_the_correction():
    spreads = [1] * 3000
    spreads[1000] = 1e9
    run = Run(REGRESSION).feed(*interleave(noisy(spreads)))
    assert max(made.set.upper - made.set.lower for made in run.sets[1100:]) < 8


def test_a_perfect_forecast_and_then_a_huge_one_stay_finite():
    run = Run(REGRESSION).feed(*interleave(noisy([0] * 300 + [1e99] * 300 + [1] * 100)))
    run.crash()
    assert all(math.isfinite(made.centre) for made in run.sets) and run.status.fcp < 0.15


@pytest.mark.parametrize("seed", range(8))
def test_what_a_model_did_before_it_had_learned_does_not_set_the_width(seed):
    rng, week = random.Random(seed), 7 * 96
    prices = [60 + 45 * math.sin(2 * math.pi * n / 96) + rng.gauss(0, 5) for n in range(4 * week)]
    run = Run(REGRESSION | {"model": {"kind": "autoregressive"}})
    run.feed(*interleave([(Covariate(str(n)), price) for n, price in enumerate(prices)], 96))
    for number in (1, 3):
        sets = [made.set for made in run.sets if int(made.event_id) // week == number]
        widths = [math.inf if one.lower is None else one.upper - one.lower for one in sets]
        assert 15 < statistics.median(widths) < 35


@pytest.mark.parametrize("task", [{}, {"scale": 1}, {"score": "gaussian"}])
def test_a_one_sided_bound_crosses_the_prediction(task):
    sections = {"task": {"kind": "regression", "side": "upper", "alpha": 0.2, **task}}
    run = Run(sections).feed(*interleave(noisy([1] * 5000, mean=100, prediction=105.0)))
    assert typical(run.sets, "upper") == pytest.approx(100.84, abs=0.1)
    assert run.status.fcp == pytest.approx(0.2, abs=0.015)


def skewed(lower, upper, count=10_000):
    rng = random.Random(0)
    return interleave(
        [
            (Covariate(str(n), lower=lower, upper=upper), rng.lognormvariate(0, 1))
            for n in range(count)
        ]
    )


@pytest.mark.parametrize("ends", [(0.193, 5.181), (5.181, 0.193)], ids=["in order", "crossed"])
def test_exact_quantiles_are_left_as_they_are(ends):
    run = Run(QUANTILES).feed(*skewed(*ends))
    assert typical(run.sets, "lower") == pytest.approx(0.19, abs=0.03)
    assert typical(run.sets, "upper") == pytest.approx(5.18, abs=0.03)
    assert run.status.fcp == pytest.approx(0.1, abs=0.01)


@pytest.mark.parametrize(("ends", "narrows"), [((-5.0, 12.0), True), ((1.0, 1.0), False)])
def test_wrong_quantiles_are_narrowed_or_widened(ends, narrows):
    run = Run(QUANTILES).feed(*skewed(*ends))
    assert (typical(run.sets, "upper") < ends[1]) == narrows
    assert run.status.fcp == pytest.approx(0.1, abs=0.015)


def test_a_given_threshold_widens_each_quantile_by_its_scales():
    sci = OnlineSCI(merged(QUANTILES, {"task": {"scale": 2}, "threshold": {"initial": 0.5}}))
    made = sci.decide(1, lower=10, upper=30)
    assert (made.set, made.prediction) == (Interval(9, 31), 20)


def test_sets_are_cut_to_the_labels_range_and_a_label_outside_is_bad_input():
    task = {"kind": "regression", "scale": 1, "label_at_least": 0, "label_at_most": 100}
    sci = OnlineSCI({"task": task, "threshold": {"initial": 5}})
    made = [sci.decide(mean, prediction=mean).set for mean in (2, 98, -50)]
    assert made == [Interval(0, 7), Interval(93, 100), Interval(0, 0)]
    with pytest.raises(InputError, match=r"-1\.0, below task\.label_at_least = 0"):
        sci.settle(2, -1)
    assert sci.status()["errors"] == 0 and sci.settle(2, 0).error == 0


def test_an_alert_on_a_bounded_label_is_judged_at_its_limit():
    sci = OnlineSCI(
        {
            "task": {"kind": "regression", "scale": 1, "label_at_least": 0},
            "select": {"rule": "by_prediction", "at_most": 10},
            "threshold": {"initial": 0.1, "step": 0.01},
        }
    )
    assert [sci.decide(key, prediction=1).set for key in "ab"] == [Interval(0, 10)] * 2
    assert [sci.settle("a", 0).error, sci.settle("b", 10).error] == [0, 1]


def test_a_set_holds_the_fewest_classes_whose_mass_is_above_the_threshold():
    task = {"kind": "classification", "max_classes": 2}
    sci = OnlineSCI({"task": task, "threshold": {"initial": 0.8}})
    assert sci.decide(1, probabilities={"a": 0.1, "b": 0.9}).set.labels == ["b"]
    assert sci.decide(2, probabilities={"a": 0.3, "b": 0.6, "c": 0.1}).set.labels == ["b", "a"]
    assert sci.decide(3, probabilities={"a": 0.4, "b": 0.3, "c": 0.3}) is None
    assert sci.settle(2, "a").error == 0


def test_larger_sets_of_classes_select_more_at_the_same_rate():
    rng, events = random.Random(0), []
    for number in range(8000):
        weights = [rng.gammavariate(0.4, 1) for _ in "abcde"]
        chances = {name: w / sum(weights) for name, w in zip("abcde", weights, strict=True)}
        events.append(
            (Covariate(str(number), probabilities=chances), *rng.choices("abcde", weights))
        )
    one, two = (
        Run({"task": {"kind": "classification", "max_classes": most}}).feed(*interleave(events, 20))
        for most in (1, 2)
    )
    assert two.status.selected > 3 * one.status.selected
    assert two.status.fcp == pytest.approx(0.1, abs=0.012)
    assert {len(made.set.labels) for made in two.sets} == {1, 2}


@pytest.mark.parametrize("rule", ["prediction", "beyond", "by_prediction"])
def test_a_scale_of_zero_is_refused_only_where_the_rule_would_select(rule):
    sci = OnlineSCI(REGRESSION | {"select": {"rule": rule, "at_least": 10}})
    assert sci.decide("night", prediction=0, scale=0) is None and sci.settle("night", 0) is None
    assert sci.status()["labelled"] == 1
    with pytest.raises(InputError, match="scale is 0"):
        sci.decide("noon", prediction=50, scale=0)


COOLED = {
    "task": {"kind": "testing"},
    "select": {"cooldown": "6h"},
    "threshold": {"initial": 0.5},
}


def test_a_cool_down_is_of_event_time_in_each_stream_and_survives_a_restore():
    run = Run(COOLED)
    for hour in range(14):
        for stream, chance in (("a", 0.9), ("b", 0.9 if hour > 2 else 0.1)):
            time = f"2024-01-01T{hour:02}:00:00Z"
            run.feed(Covariate(f"{stream}{hour}", stream, time, probability=chance)).crash()
    assert [made.event_id for made in run.sets] == ["a0", "b3", "a6", "b9", "a12"]


def test_a_cool_down_falls_back_on_the_records_clock_and_outlives_one_wrong_time():
    run = Run(COOLED | {"join": {"label_timeout": "1000w"}})
    for hour, time in ((0, None), (1, None), (6, None), (7, "2999-01-01"), (13, None)):
        run.feed(Covariate(str(hour), time=time, probability=0.9), at_ms=hour * 3_600_000)
    assert [made.event_id for made in run.sets] == ["0", "6", "7", "13"]


def test_with_no_label_at_all_a_stream_probes_with_a_few_whole_lines():
    sci = OnlineSCI(REGRESSION)
    made = [sci.decide(number, prediction=1.0) for number in range(1000)]
    assert made[:199] == [None] * 199
    assert [one.set for one in made if one] == [Interval(None, None)] * 20
