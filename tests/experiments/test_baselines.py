import numpy as np
import pytest

from onlinesci.experiments import baselines
from onlinesci.experiments.streams import CLASSIFICATION, TESTING, Binary
from tests.support import unavailable


@pytest.fixture
def online_fdr():
    if not baselines.has_online_fdr():
        unavailable("online-fdr is not installed")


@pytest.mark.parametrize(
    "method",
    [lambda s: baselines.aci(s, 0.1, 0.8, 0.5), lambda s: baselines.naive_dtaci(s, 0.1, 0.8, 1)],
    ids=["aci", "dtaci"],
)
def test_aci_holds_alpha_over_all_events_and_misses_it_on_those_selected(method):
    sample = CLASSIFICATION.draw(5000, 0)
    path = method(sample)
    truth = np.where(sample.labels, sample.chances, 1 - sample.chances)
    assert (1 - truth > path.thresholds).mean() == pytest.approx(0.1, abs=0.01)
    assert path.fcp[-1] > 0.14


def test_only_selected_events_move_selective_dtaci():
    sample = CLASSIFICATION.draw(5000, 0)
    path = baselines.selective_dtaci(sample, 0.1, 0.8, 1)
    assert path.fcp[-1] == pytest.approx(0.1, abs=0.01)
    flipped = Binary(sample.kind, sample.chances, sample.labels ^ ~path.selected)
    again = baselines.selective_dtaci(flipped, 0.1, 0.8, 1)
    assert again.thresholds.tolist() == path.thresholds.tolist()


def test_dtaci_weighs_its_experts_by_their_pinball_loss():
    experts = baselines.Experts(0.1, 0.5, 0)
    experts.thresholds[0] = 0.9
    experts.update(0.7)
    assert experts.weights.sum() == pytest.approx(1)
    losses = 0.1 * 0.2, 0.9 * 0.2
    ratio = np.exp(-2.72 * (losses[0] - losses[1]))
    assert experts.weights[0] / experts.weights[1] == pytest.approx(ratio, rel=0.002)
    assert experts.thresholds[[0, -1]] == pytest.approx([0.9 - 0.1 / 300, 0.5 + 0.09])


def test_a_p_value_is_the_rank_among_earlier_nulls_with_ties_against_it():
    sample = Binary("testing", np.array([0.2, 0.9, 0.2, 0.5]), np.array([0, 1, 0, 0], bool))
    assert baselines.conformal_p_values(sample) == [1, 1 / 2, 1, 1 / 3]
    assert baselines.conformal_p_values(sample, [0.6]) == [1, 1 / 3, 1, 2 / 4]


def test_feedback_lord_is_lord_plus_the_levels_of_revealed_alternatives(online_fdr):
    sample = TESTING.draw(200, 0)
    p_values = np.where(sample.labels, 1e-9, 0.9).tolist()
    blind = baselines.online_tests(p_values, np.zeros(200, bool), 0.1)
    assert blind["feedback LORD"].thresholds == pytest.approx(blind["LORD++"].thresholds)

    told = baselines.online_tests(p_values, sample.labels, 0.1)
    assert all(path.selected.tolist() == sample.labels.tolist() for path in told.values())
    levels, lord = told["feedback LORD"].thresholds, told["LORD++"].thresholds
    first = int(sample.labels.argmax())
    spent_first = lord[0] / 0.05
    assert levels[first + 1] == pytest.approx(lord[first + 1] + levels[first] * spent_first)
    assert (levels[first + 1 :] > lord[first + 1 :]).all()
