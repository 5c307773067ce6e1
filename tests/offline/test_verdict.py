"""The verdict says no more than the count supports."""

from types import SimpleNamespace

import numpy as np
import pytest
from msgspec.structs import replace
from scipy import stats

from onlinesci.cli.common import describe_summary
from onlinesci.monitoring.board import view_of
from onlinesci.offline.summary import assess, summarise
from onlinesci.records import Covariate
from onlinesci.report import page
from onlinesci.report.digest import Digest
from onlinesci.report.verdict import enough, judge, plausible, stands_out
from tests.monitoring.engines import engine_with
from tests.offline.conftest import Page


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


@pytest.fixture
def shown(tmp_path):
    """The summary, report and what-if page of streams with 2,000 settlements, and these fields."""

    def shown(*streams):
        engine = engine_with([Covariate("1", "a", prediction=0.0)])
        counts = dict.fromkeys(("events", "selected", "settled"), 2000)
        usual = replace(engine.status()[0], **counts, errors=200, fcp_bound=0.11, budget_spent=0.0)
        engine.status = lambda: [replace(usual, **fields) for fields in streams]
        digests = {"": Digest(engine.setup, in_rows=True)}
        summary = assess(summarise([view_of(engine)]), digests)
        (tmp_path / "one").write_bytes(page.report(digests, summary, ""))
        (tmp_path / "all").write_bytes(page.comparison({"v": digests}, {"v": summary}, ""))
        return summary, Page(tmp_path / "one"), Page(tmp_path / "all")

    return shown


@pytest.mark.parametrize("errors", [100, 200])
@pytest.mark.parametrize(
    ("fields", "opening", "word"),
    [
        ({"silent": True, "budget_spent": 1.1}, "1 of the 2 streams is silent: its", "silent"),
        ({"silent": True, "budget_spent": None}, "1 of the 2 streams is silent: its", "silent"),
        ({"budget_spent": 1.0}, "The error budget is spent", "budget spent"),
    ],
)
def test_sets_held_back_never_earn_a_good_verdict(shown, errors, fields, opening, word):
    summary, report, what_if = shown({"errors": errors}, fields)
    assert summary["verdict"] == "unclear"
    assert report.texts("h1")[0].startswith(opening)
    assert report.having("section", "card wide verdict unsure")
    assert not any(words in report.text for words in ("cautious", "enough to", "Too few"))
    assert "near or below α in 0 of 1" in what_if.text
    assert word in what_if.texts("b")


@pytest.mark.parametrize(
    ("errors", "headline", "span"),
    [
        (100, "below α: 5%, for a target of 10%.", "4.11%–6.07%"),
        (
            220,
            "near α: 11%, for a target of 10%. The count allows a rate up to 12.5%.",
            "9.68%–12.5%",
        ),
    ],
)
def test_a_good_verdict_says_if_its_range_passes_alpha(shown, errors, headline, span):
    _, report, what_if = shown({"errors": errors})
    assert report.texts("h1") == [f"The FCP is {headline}"]
    assert what_if.texts("h1")[0].endswith("a rate above α.") == (errors == 220)
    assert span in what_if.texts("td")


def test_silence_does_not_hide_an_excess(shown):
    summary, report, what_if = shown({"errors": 300, "silent": True, "frozen": True})
    assert summary["verdict"] == "above"
    assert report.texts("h1") == [
        "The stream is silent: its model cannot reach α. "
        "The FCP is above α: 15%, for a target of 10%."
    ]
    assert report.having("section", "card wide verdict bad")
    assert "above α, silent" in what_if.texts("b")
    assert "frozen" not in report.text + describe_summary(summary)
    assert describe_summary(summary).endswith("; 1 silent, as the model cannot reach alpha")


@pytest.mark.parametrize(
    ("share", "text", "tone"), [(0.29, "29%", "good"), (0.999, "99%", "unsure")]
)
def test_the_worst_streams_budget_is_shown(shown, share, text, tone):
    summary, report, _ = shown({"budget_spent": 0.1}, {"budget_spent": share})
    assert (summary["verdict"], summary["budget_spent"], summary["silent"]) == ("at", share, 0)
    assert report.having("section", f"card wide verdict {tone}")
    assert "caps this run's FCP at 11%" in report.text
    assert f"The worst stream ends with {text} of it spent" in report.text
    assert ("nearly out of error budget" in report.text) == (tone == "unsure")
    assert describe_summary(summary).endswith(
        f"{text} of the error budget spent in the worst stream"
    )


def test_a_run_without_a_budget_says_so(shown):
    summary, report, _ = shown({"budget_spent": None, "fcp_bound": 21.4})
    assert summary["budget_spent"] is None
    assert "promises nothing. This run has no error budget" in report.text
    assert "budget" not in describe_summary(summary)
