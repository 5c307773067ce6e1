"""The verdict in plain words, and whatever qualifies it."""

from collections.abc import Collection, Iterator

from onlinesci.engine.status import StreamStatus
from onlinesci.monitoring.budget import running_out, spent
from onlinesci.monitoring.doubts import IN_SHORT
from onlinesci.report.markup import counted, number, percent
from onlinesci.report.verdict import Summary, by_selection, enough, holds_back, stands_out

_UNKNOWN_SHARE = 0.05  # of the selections: past this, the headline speaks of those with no label


def headline(summary: Summary) -> str:
    return f"{doubt(summary)} {_of_the_streams(summary)}".lstrip()


def doubt(summary: Summary) -> str:
    """The first cause for doubt as a sentence, if there is one."""
    return next((f"{IN_SHORT[cause].capitalize()}." for cause in summary["causes"]), "")


def _of_the_streams(summary: Summary) -> str:
    if silent := summary["silent"]:
        whose = "its" if silent == 1 else "their"
        some = _some(silent, len(summary["streams"]))
        return f"{some} silent: {whose} model cannot reach α. {_of_the_fcp(summary)}"
    if holds_back(summary):
        return f"The error budget is spent. {_of_the_fcp(summary)}"
    return _of_the_fcp(summary)


def _of_the_fcp(summary: Summary) -> str:
    if not summary["events"]:
        return "There were no events, so there is nothing to judge."
    if not summary["selected"]:
        return "Nothing was selected, so there is no FCP to judge."
    if not summary["settled"]:
        return "No selection has a label, so there is no FCP to judge."
    target = percent(summary["alpha"])
    figures = f"{percent(summary['fcp'])}, for a target of {target}."
    if "unlabelled" in summary["causes"] and summary["verdict"] != "above":
        low, high = percent(summary["errors"] / summary["selected"]), summary["worst_case_fcp"]
        return f"The FCP is between {low} and {percent(high)}, for a target of {target}."
    if summary["causes"] and summary["verdict"] != "above":
        return f"So the FCP cannot be trusted: it counts {figures}"
    if holds_back(summary) and summary["verdict"] != "above":
        return f"The FCP so far is {figures}"
    opening = {
        "unclear": "Too few selections to tell whether the FCP is near α",
        "below": "The FCP is below α",
        "at": "The FCP is near α",
        "above": "The FCP is above α",
    }[summary["verdict"]]
    among = " among the selections that have a label" if _much_is_unknown(summary) else ""
    if _may_be_above(summary):
        figures += f" The count allows a rate up to {percent(summary['fcp_range'][1])}."
    return f"{opening}{among}: {figures}"


def tally(summaries: Collection[Summary], noun: str) -> str:
    """The headline of several selections or variants."""
    held = sum(summary["verdict"] in ("at", "below") for summary in summaries)
    text = f"The FCP is near or below α in {held} of {counted(len(summaries), noun)}."
    if any(_may_be_above(own) for one in summaries for own in by_selection(one).values()):
        text += " The counts do not rule out a rate above α."
    return text


def _may_be_above(summary: Summary) -> bool:
    """A good verdict whose range passes α."""
    return bool(summary["verdict"] == "at" and summary["fcp_range"][1] > summary["alpha"])


def evidence(summary: Summary) -> str:
    if not summary["settled"]:
        return f"{counted(summary['events'], 'event')}, {number(summary['selected'])} selected."
    low, high = map(percent, summary["fcp_range"])
    alpha = summary["alpha"]
    errors = counted(summary["errors"], "error")
    errors += f" in {counted(summary['settled'], 'settled selection')}"
    if summary["causes"] and summary["verdict"] != "above":
        return f"The run counted {errors}. Until the cause is mended, that proves nothing."
    count = (
        f"That is {errors}. "
        f"A long-run error rate from {low} to {high} could give this count by chance"
    )
    if summary["verdict"] == "above":
        return f"{count}, so this is enough to tell: the excess is more than chance."
    if holds_back(summary):
        return f"{count}. But sets are being held back, so the count is no sign of a good model."
    if summary["verdict"] == "unclear":
        return f"{count}. About {number(enough(alpha))} settled selections would be enough to tell."
    if summary["verdict"] == "below":
        return f"{count}, so this is enough to tell: the sets are more cautious than α asks."
    if summary["fcp_range"][0] <= alpha <= summary["fcp_range"][1]:
        return f"{count}. That includes α, so the count cannot tell on which side of α the rate is."
    side = "above" if summary["fcp"] > alpha else "below"
    return f"{count}. That is {side} α, but the FCP is within a twentieth of it."


def tone(summary: Summary, statuses: list[StreamStatus]) -> str:
    """A good verdict is shown as good only if nothing undermines it."""
    if summary["verdict"] == "above":
        return "bad"
    if summary["verdict"] in ("none", "unclear") or summary["frozen"] or _much_is_unknown(summary):
        return "unsure"
    hollow = summary["unbounded_sets"] > _UNKNOWN_SHARE * summary["selected"]
    lost = max(summary["rejected"], summary["duplicate_covariates"])
    partial = lost > _UNKNOWN_SHARE * summary["events"]
    above = any(stands_out(status, len(statuses)) for status in statuses)
    return "unsure" if hollow or partial or above or any(map(running_out, statuses)) else "good"


def caveats(summary: Summary, statuses: list[StreamStatus]) -> Iterator[str]:
    def some(count: int) -> str:
        return _some(count, len(statuses))

    if len(statuses) > 1 and (above := sum(stands_out(one, len(statuses)) for one in statuses)):
        yield f"{some(above)} above α by more than chance, which the total can hide."
    unknown = summary["selected"] - summary["settled"]
    if unknown and "unlabelled" not in summary["causes"]:
        yield (
            f"{counted(unknown, 'selection')} got no label ({number(summary['expired'])} expired, "
            f"{number(summary['waiting'])} still waiting). If all of those were errors, the FCP "
            f"would be {percent(summary['worst_case_fcp'])}."
        )
    if out := sum(one.silent and not one.below_critical_level for one in statuses):
        yield (
            f"{some(out)} held back by the error budget: nearly all events get no set, or the "
            "whole line. Sets return slowly as events come, and stop again if they still miss "
            "too often. Raise α, or improve the model."
        )
    if low := sum(running_out(one) and not one.silent for one in statuses):
        yield (
            f"{some(low)} nearly out of error budget, so the sets are far fewer or wider than "
            "usual. If that lasts, the model cannot reach α, and more errors will silence it."
        )
    if critical := summary["below_critical_level"]:
        yield (
            f"{some(critical)} silent because α is below the critical level: no threshold gave so "
            "few errors on the recent labels. Raise α, or improve the model."
        )
    if frozen := sum(s.frozen and not (s.silent or s.below_critical_level) for s in statuses):
        yield (
            f"{some(frozen)} frozen at the end: the threshold is too high to select anything, and "
            "the FCP speaks only of the time before."
        )
    if summary["warming_up"]:
        yield (
            f"{some(summary['warming_up'])} still in warm-up, with too few labels to tune a "
            "threshold. Give more events, a holdout, or a [threshold] section."
        )
    elif summary["events"] and not (summary["selected"] or summary["frozen"] or summary["silent"]):
        yield "No event passed the rule and the threshold. Check the rule's settings."
    if summary["restarts"]:
        yield f"The figures span {counted(summary['restarts'], 'restart')}, and hide no epoch."
    if summary["unbounded_sets"] and "whole_line" not in summary["causes"]:
        whole = counted(summary["unbounded_sets"], "set")
        yield f"{whole} covered the whole line. Such a set cannot miss, and says nothing."


def of_the_join(summary: Summary) -> Iterator[str]:
    """What became of the records, which is the same under every selection."""
    if summary["rejected"]:
        yield f"{counted(summary['rejected'], 'record')} could not be used: see below."
    for key, cause, noun, fate in (
        ("duplicate_covariates", "duplicates", "covariate", "repeated an id, and counted once"),
        ("orphans", "unmatched", "label", "found no covariate"),
        ("assumed_labels", "assumed", "event", "timed out, and settled with join.missing_label"),
        ("evicted", None, "record", "had to be dropped early, at a limit in [limits]"),
        ("dropped_streams", None, "stream", "went idle, and the row “(dropped)” has the totals"),
    ):
        if summary[key] and cause not in summary["causes"]:
            yield f"{counted(summary[key], noun)} {fate}."


def guarantee(summary: Summary) -> str:
    """What would have held on any data, and what the budget has left."""
    bound, share = summary["fcp_bound"], summary["budget_spent"]
    if bound is None:
        return ""
    if bound < 1:
        whose = "the settled selections'" if summary["causes"] else "this run's"
        promise = f"The guarantee, which holds on any data, caps {whose} FCP at {percent(bound)}."
    else:
        promise = "The worst-case bound on the FCP is not yet below 100%, so it promises nothing."
    if share is None:
        return f"{promise} This run has no error budget, which budget.enabled turns on."
    who = "The worst stream" if len(summary["streams"]) > 1 else "The stream"
    return (
        f"{promise} A stream may make only a few errors more than α allows: its error budget. As "
        "it is spent, the sets get fewer or wider, and at 100% they stop. "
        f"{who} ends with {spent(share)} of it spent."
    )


def _some(count: int, streams: int) -> str:
    if streams == 1:
        return "The stream is"
    return f"{number(count)} of the {number(streams)} streams {'is' if count == 1 else 'are'}"


def _much_is_unknown(summary: Summary) -> bool:
    return bool(summary["settled"] < (1 - _UNKNOWN_SHARE) * summary["selected"])
