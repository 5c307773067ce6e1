import numpy as np
import pytest

from onlinesci.experiments import runs, streams
from onlinesci.experiments.streams import CLASSIFICATION, TESTING, best_fixed, make_events
from onlinesci.experiments.synthetic import Probe
from onlinesci.method.threshold import Epoch
from onlinesci.records import Label

both_settings = pytest.mark.parametrize("mixture", [TESTING, CLASSIFICATION], ids=lambda m: m.kind)


def spelled(lane):
    return " ".join(f"{'y' if isinstance(item, Label) else 'x'}{item.id}" for item in lane.items)


@pytest.mark.parametrize(
    ("delay", "order"),
    [
        (0, "x0 y0 x1 y1 x2 y2 x3 y3"),
        (2, "x0 x1 x2 y0 x3 y1 y2 y3"),
        (9, "x0 x1 x2 x3 y0 y1 y2 y3"),
    ],
)
def test_a_label_follows_the_event_that_is_delay_later_however_the_stream_is_cut(delay, order):
    events = make_events([1.0] * 4)
    assert spelled(events.lane(delay)) == order
    for cut in range(5):
        parts = events.lane(delay, 0, cut), events.lane(delay, cut, 4)
        assert " ".join(map(spelled, parts)).strip() == order
        assert parts[0].clocks_ms + parts[1].clocks_ms == events.lane(delay).clocks_ms


@both_settings
@pytest.mark.parametrize("threshold", [-0.1, 0.1, 0.6, 0.9])
def test_the_exact_rates_are_those_of_a_large_sample(mixture, threshold):
    sample = mixture.draw(200_000, 0)
    selected = sample.strengths > threshold
    measured = sample.errors[selected].mean(), (selected & ~sample.errors).mean()
    assert mixture.rates(threshold) == pytest.approx(measured, abs=0.004)


@both_settings
def test_the_probabilities_are_calibrated(mixture):
    sample = mixture.draw(200_000, 1)
    middling = (sample.chances > 0.1) & (sample.chances < 0.5)
    assert sample.labels[middling].mean() == pytest.approx(
        sample.chances[middling].mean(), abs=0.02
    )


@both_settings
def test_the_probe_of_a_true_model_gives_the_exact_rates(mixture):
    class Truth:
        version = 1

        def encode(self, features):
            return features

        def predict(self, rows):
            chances = mixture.at(np.array(rows), np.zeros(len(rows), bool)).chances
            return [{"1": chance} for chance in chances]

    best = mixture.oracle_threshold(0.1)
    assert Probe(mixture, Truth(), 4096).rates(best) == pytest.approx(
        (0.1, mixture.rates(best)[1]), abs=0.003
    )


def test_the_best_fixed_threshold_is_the_best_of_all_thresholds():
    random = np.random.default_rng(0)
    for _ in range(50):
        strengths = random.integers(0, 8, 40) / 8
        errors = random.random(40) > strengths + 0.2
        choices = [strengths > threshold for threshold in (-1, *strengths)]
        fitting = [(c & ~errors).sum() for c in choices if (c & errors).sum() <= 0.2 * c.sum()]
        assert best_fixed(strengths, errors, 0.2) == max(fitting)


@pytest.mark.parametrize(
    "series", [lambda: streams.linear(5000, 0, 1.0), lambda: streams.autoregressive(5000, 0)]
)
def test_a_series_states_its_true_means_and_deviations(series):
    drawn = series()
    noise = ([label.value for label in drawn.events.labels] - drawn.means) / drawn.deviations
    assert (noise.mean(), noise.std()) == pytest.approx((0, 1), abs=0.04)
    assert abs(np.corrcoef(noise, drawn.means)[0, 1]) < 0.04


@both_settings
def test_the_recursion_alone_decides_as_the_engine_does(mixture):
    froze = set()
    for seed, step in enumerate([0.2, 0.5, 1.0, 5.0]):
        sample = mixture.draw(1500, seed)
        engine = runs.start(runs.as_in_paper(mixture.kind, 0.6, step))
        full = runs.trace(engine, sample.events(), sample.errors)
        alone = runs.follow_recursion(Epoch(0.1, 0.6, step, 0.75), sample)
        assert full.thresholds.tolist() == alone.thresholds.tolist()
        assert full.selected.tolist() == alone.selected.tolist()
        assert full.fcp[-1] == engine.status()[0].fcp
        froze.add(bool(alone.thresholds[-1] >= 1))
    assert froze == {True, False}
