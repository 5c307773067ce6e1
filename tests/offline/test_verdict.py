"""The verdict says no more than the count supports."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from onlinesci.monitoring.report.verdict import enough, judge, plausible, stands_out


@pytest.mark.parametrize(("errors", "settled"), [(0, 1), (1, 1), (0, 30), (48, 615), (999, 1000)])
def test_the_range_is_wilsons(errors, settled):
    expected = stats.binomtest(errors, settled).proportion_ci(method="wilsoncc")
    assert plausible(errors, settled) == pytest.approx(tuple(expected))


@pytest.mark.parametrize(
    ("errors", "settled", "verdict"),
    [
        (0, 0, "none"),
        (1, 10, "unclear"),
        (2, 2, "unclear"),
        (0, 30, "unclear"),
        (26, 200, "unclear"),
        (9, 10, "above"),
        (0, 100, "below"),
        (48, 615, "at"),
        (253, 615, "above"),
        (1_003_000, 10_000_000, "at"),
        (1_100_000, 10_000_000, "above"),
    ],
)
def test_verdicts(errors, settled, verdict):
    assert judge(errors, settled, 0.1) == verdict


@pytest.mark.parametrize("alpha", [0.01, 0.1, 0.5, 0.9])
def test_a_wrong_verdict_is_rare(alpha):
    def chance(rate, settled, *verdicts):
        counts = [k for k in range(settled + 1) if judge(k, settled, alpha) in verdicts]
        return stats.binom.pmf(counts, settled, rate).sum()

    for settled in (1, 5, 20, 100, 400, 2000):
        assert chance(alpha, settled, "above") < 0.035
        assert chance(alpha + min(alpha, 1 - alpha) / 2, settled, "at", "below") < 0.035
    assert chance(alpha, enough(alpha), "unclear") == 0


def test_one_of_many_streams_does_not_stand_out_by_chance():
    def flagged(errors, settled):
        status = SimpleNamespace(errors=errors, settled=settled, alpha=0.1)
        return stands_out(status, 10_000)

    counts = np.random.default_rng(0).binomial(20, 0.1, 10_000).tolist()
    assert sum(judge(errors, 20, 0.1) == "above" for errors in counts) > 50
    assert not any(flagged(errors, 20) for errors in counts)
    assert flagged(60, 200)
