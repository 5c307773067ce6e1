"""When the correction refits, and that a steady stream's longer wait costs nothing."""

import numpy as np
import pytest

from onlinesci.models import correction
from onlinesci.models.correction import Correction, corrected_by

LONG = correction._LONG
COUNT = LONG + 4000
CHANGE = LONG + 1000


def noise(count=COUNT):
    return np.random.default_rng(0).normal(size=count)


def changed(bias=0.0, spread=1.0):
    errors = noise()
    errors[CHANGE:] = bias + spread * errors[CHANGE:]
    return errors


def correlated():
    return np.convolve(noise(), 0.7 ** np.arange(30))[:COUNT]


def in_spells():
    return noise() * (1 + np.arange(COUNT) // 100 % 2)


def follow(errors, restore_every=None):
    """Each event's centre and scale, and the labels that led to a refit."""
    learner, made, refits, saves = Correction(), [], [], []
    for number, error in enumerate(errors.tolist(), 1):
        features = learner.apply(0.0, 0.0)
        made.append(corrected_by(features) if features else (0.0, 1.0))
        learner.learn(0.0, features, error, number)
        _, fits, _ = saved = learner.save(full=False)
        saves = [saved] if fits else [*saves, saved]
        refits += [number] * bool(fits)
        if restore_every and number % restore_every == 0:
            learner = Correction()
            for saved in saves:
                learner.load(saved)
    return np.array(made), np.array(refits)


@pytest.mark.parametrize(("errors", "wait"), [(noise, 256), (correlated, 256), (in_spells, 32)])
def test_only_a_long_and_steady_stream_waits_longer(errors, wait):
    _, refits = follow(errors())
    assert set(np.diff(refits[refits < LONG])) == {32}
    waits = np.diff(refits[refits > LONG])
    assert np.median(waits) == waits.max() == wait


@pytest.mark.parametrize(("bias", "spread"), [(0.0, 0.2), (0.0, 5.0), (0.8, 1.0), (-0.8, 1.0)])
def test_a_change_of_size_or_bias_ends_the_wait(bias, spread):
    _, refits = follow(changed(bias, spread))
    assert ((refits > CHANGE) & (refits <= CHANGE + 128)).sum() >= 3


def test_a_restore_changes_no_wait():
    errors = changed(spread=1.6)
    for whole, restored in zip(follow(errors), follow(errors, restore_every=97), strict=True):
        assert np.array_equal(whole, restored)


@pytest.mark.parametrize(
    "errors",
    [noise(), correlated(), changed(bias=1.0), changed(bias=3.0), changed(spread=5.0)],
    ids=["independent", "correlated", "small bias", "large bias", "wider"],
)
def test_the_wait_costs_next_to_nothing(errors, monkeypatch):
    def interval_score():
        centre, scale = follow(errors)[0][LONG:].T
        miss = np.abs(errors[LONG:] - centre)
        radius = scale * np.quantile(miss / scale, 0.9)
        return np.mean(2 * radius + 20 * np.maximum(miss - radius, 0))

    waiting = interval_score()
    monkeypatch.setattr(correction, "_STEADY_LABELS", 32)
    assert waiting != interval_score() == pytest.approx(waiting, rel=0.005)


@pytest.mark.parametrize("label", [1e-65, 1e-60, 1e100])
def test_an_error_beyond_single_precision_leaves_the_fits_finite(label):
    made, _ = follow(np.array([0.0] * 200 + [label] * 200), restore_every=50)
    assert np.isfinite(made).all()
