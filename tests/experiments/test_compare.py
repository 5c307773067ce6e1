import math

import numpy as np
import pytest

from onlinesci.experiments.compare import entrants, library
from onlinesci.experiments.compare.dtaci import DtACI
from onlinesci.experiments.compare.experiment import judge
from onlinesci.experiments.compare.markets import Market, read_market
from onlinesci.experiments.compare.pid import PI, Scorecast
from onlinesci.experiments.compare.replay import OnSelected, replay
from onlinesci.experiments.compare.scoring import Marks, mark
from tests.support import unavailable

INF = math.inf


@pytest.fixture
def mapie():
    if not library.has_mapie():
        unavailable("MAPIE is not installed")


class Point:
    """Issues the forecast itself, and keeps the labels."""

    def __init__(self):
        self.seen = []

    def intervals(self, forecasts):
        return np.column_stack([forecasts, forecasts])

    def learn(self, labels):
        self.seen += labels.tolist()


def teach(method, labels, batch=1):
    """The interval around 0 that follows these labels, all forecast as 0."""
    replay(method, np.zeros(len(labels)), np.array(labels, float), batch)
    return method.intervals(np.zeros(1))[0].tolist()


def misses(method, labels):
    ends = replay(method, np.zeros(len(labels)), labels, 1)
    return (labels < ends[:, 0]) | (labels > ends[:, 1])


def test_pid_adds_the_tracker_and_the_tangent_of_the_summed_errors():
    # Both labels of the batch miss above. The steps are 0.1 of the range: 0, and then 0.2.
    saturation = 2 / math.pi * (1 - 1 / math.log(10_000))
    below, above = (
        0.2 * excess + 3 * math.tan(2 * excess * math.log(3) / (3 * saturation))
        for excess in (-0.05, 0.95)
    )
    assert teach(PI(0.1, 10_000), [1, 3], batch=2) == pytest.approx([-below, above])


def test_pid_saturates_to_an_infinite_end():
    lower, upper = teach(PI(0.1, 10_000), [1, 2, 3, 4], batch=4)
    assert math.isfinite(lower) and upper == INF


@pytest.mark.parametrize("method", [PI(0.1, 3000), DtACI(0.1)], ids=["PID", "DtACI"])
def test_the_error_rate_holds_while_the_noise_grows_tenfold(method):
    labels = np.random.default_rng(0).normal(size=3000) * np.linspace(1, 10, 3000)
    assert misses(method, labels).mean() == pytest.approx(0.1, abs=0.01)


def test_the_scorecaster_forecasts_a_daily_pattern_a_day_ahead():
    labels = 50 + np.tile(np.random.default_rng(0).normal(size=24), 10)
    ends = replay(Scorecast(Point()), np.full(240, 50.0), labels, 24)
    assert ends[:168, 0].tolist() == [50] * 168
    assert ends[168:, 0] == pytest.approx(labels[168:])


def test_dtaci_starts_at_the_quantile_of_its_window():
    assert teach(DtACI(0.1, window=100), [500] * 50 + [*range(-100, 0)], batch=150) == [-91, 91]


def test_dtaci_moves_each_expert_by_its_step_and_weighs_it_by_its_pinball_loss():
    method, steps = DtACI(0.1), np.array([0.001, 0.002, 0.004, 0.008, 0.016, 0.032, 0.064, 0.128])
    teach(method, range(1, 101), batch=100)
    teach(method, [200])  # β = 0: every expert errs, and all lose the same
    levels = 0.1 + steps * (0.1 - 1)
    assert 1 - method.experts.thresholds == pytest.approx(levels)
    teach(method, [0])  # β = 1
    weights = np.exp(-2.72 * 0.1 * (1 - levels))
    assert method.experts.weights == pytest.approx(0.999 * weights / weights.sum() + 0.001 / 8)


def test_dtaci_judges_a_late_label_by_the_levels_at_its_decision():
    method = DtACI(0.1)
    teach(method, range(1, 101), batch=100)
    assert teach(method, [95.5] * 24, batch=24) == [-INF, INF]
    assert method.experts.thresholds == pytest.approx(0.9 + 24 * 0.9 * method.experts.steps)


def test_enbpi_gives_the_quantiles_of_the_latest_residuals(mapie):
    labels = [1000] * 110 + [*range(1, 111)]
    assert teach(library.Mapie(0.1, "enbpi", 110), labels, 10) == pytest.approx([5.5, 105.5], abs=1)


def test_mapies_aci_widens_after_a_miss(mapie):
    # The level falls from 0.1 to 0.055, so each tail has 2.75% of the 110 labels.
    method = library.Mapie(0.1, "aci", 110)
    teach(method, [55, *range(1, 110)], 10)
    assert teach(method, [110]) == pytest.approx([3.5, 107.5], abs=1)


def test_a_method_on_the_selected_sees_no_other_label():
    selected, method = np.array([False, True, False, False, True]), Point()
    ends = replay(OnSelected(method, selected), np.arange(5.0), np.arange(10.0, 15), 2)
    assert method.seen == [11, 14]
    assert ends[:, 1].tolist() == [INF, 1, INF, INF, 4]


@pytest.mark.parametrize("batch", [1, 24])
def test_no_entrant_sees_a_label_early(mapie, batch):
    random, changed = np.random.default_rng(0), 528
    forecasts = np.minimum(random.uniform(0, 2, changed + 48), 1)  # half of them are selected
    forecasts[changed:] = 1
    labels = forecasts + random.normal(size=len(forecasts))

    def issued(labels):
        market = Market("Test", forecasts, labels)
        made = entrants.ours(market, True) | entrants.rivals(market) | entrants.rivals_alone(market)
        return {name: replay(each[-1], forecasts, labels, batch) for name, each in made.items()}

    before, after = issued(labels), issued(labels + 50 * (np.arange(len(labels)) >= changed))
    known = changed + batch
    for name in before:
        assert np.array_equal(before[name][:known], after[name][:known]), name
        assert not np.array_equal(before[name][known:], after[name][known:]), name


@pytest.mark.parametrize(
    ("ends", "expected"),
    [
        ((8, 13), (0, 5, 0)),
        ((8, 11), (1, 3 + 20 * 1, 0)),
        ((15, 16), (1, 1 + 20 * 3, 0)),
        ((-INF, INF), (0, 2 + 20 * 1, 1)),  # cut to 9 and 11, by the one earlier error
        ((8, INF), (0, 3 + 20 * 1, 1)),
        ((11, 9), (1, 20 * 2, 0)),
        ((INF, -INF), (1, 20 * 2, 0)),
    ],
)
def test_winklers_score_is_the_width_and_twenty_times_the_miss(ends, expected):
    market = Market("Test", np.array([10.0, 10.0]), np.array([9.0, 12.0]))
    marks = mark(np.array([(0, 0), ends], float), market, np.array([False, True]), 0.1)
    assert (marks.fcp, marks.score, marks.unbounded) == expected


@pytest.mark.parametrize(
    ("fcp", "score", "verdict"), [(0.1, 8, "agrees"), (0.1, 12, "disagrees"), (0.2, 8, "disagrees")]
)
def test_we_win_only_with_the_error_rate_and_the_best_score(fcp, score, verdict):
    scores = {"OnlineSCI": score, "OnlineSCI, no correction": 1, "PID": 10, "DtACI": 20}
    column = {name: Marks(fcp, value, 0, np.full(2, value / 2)) for name, value in scores.items()}
    found = judge("case", column)
    assert found.verdict == verdict
    assert f"{score / 10:.2f} ± 0.00 times the best rival's (PID" in found.measured


def test_selected_hours_are_scored_once_a_hundred_of_them_have_labels():
    hours = np.arange(2400.0)
    market = Market("Test", hours, hours)
    assert np.flatnonzero(market.scored(False)).tolist() == [*range(504, 2400)]
    assert np.flatnonzero(market.scored(True)).tolist() == [*range(2160 + 5 * 24, 2400)]


def test_the_german_prices_are_those_of_2021_and_2022(tmp_path):
    times = (
        "2020-12-31 23:00:00",
        "2021-01-01 00:00:00",
        "2022-12-31 23:00:00",
        "2023-01-01 00:00:00",
    )
    rows = [f"{time},1,{label}" for label, time in enumerate(times)]
    (file := tmp_path / "prices.csv").write_text("\n".join(["time,prediction,label", *rows]))
    assert read_market("germany", file).labels.tolist() == [1, 2]
