"""What a user gets with no [threshold] section. `onlinesci experiments default` takes 50 seeds."""

import pytest

from onlinesci.experiments.default import DELAYS, Run, judge, run_default
from onlinesci.experiments.streams import CLASSIFICATION, TESTING


@pytest.mark.parametrize("delay", DELAYS)
@pytest.mark.parametrize("mixture", [TESTING, CLASSIFICATION], ids=lambda m: m.kind)
def test_the_default_never_freezes_holds_alpha_and_nears_the_best_threshold(mixture, delay):
    finding = judge(mixture.kind, [run_default(mixture, 20_000, seed, delay) for seed in range(5)])
    assert finding.holds, finding.measured


@pytest.mark.parametrize(
    "bad", [Run(True, 0, 0.1, 1.0), Run(False, 0, 0.13, 1.0), Run(False, 0, 0.1, 0.7)]
)
def test_each_shortfall_fails_the_default(bad):
    assert judge("", [Run(False, 0, 0.1, 1.0), bad]).holds is False
