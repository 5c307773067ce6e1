"""The PromQL that panels share. It reads no recording rule.

A partition's counts come from its checkpoint and move with it, so two workers can both show them
for a moment. Hence `max` over workers first, and `sum` over partitions after. Ratios are always
taken of summed counts.
"""

JOB = 'job=~"$job"'
STREAM = f'{JOB}, stream=~"$stream"'
BY_SELECTION = "selection"  # each has its own α. Under [select] there is no such label
BY_STREAM = "job, selection, stream"


def shards(metric: str, scope: str = STREAM) -> str:
    """One series for each selection, stream and partition, whichever worker has it."""
    series = f"onlinesci_{metric}{{{scope}}}"
    if metric.endswith("_total"):
        # Held while the partition is between two workers, but not for a stream that was dropped:
        # another series has its counts by then.
        owned = f"onlinesci_streams{{{JOB}}}"
        series = f"{series} or last_over_time({series}[5m]) unless on (job, partition) {owned}"
    return f"max by ({BY_STREAM}, partition) ({series})"


def partitions(metric: str, *labels: str) -> str:
    return f"max by ({', '.join(('job', 'partition', *labels))}) (onlinesci_{metric}{{{JOB}}})"


def summed(expression: str, by: str = "") -> str:
    return f"sum by ({by}) ({expression})" if by else f"sum({expression})"


def total(metric: str, by: str = BY_SELECTION) -> str:
    return summed(shards(metric), by)


def rate(metric: str, by: str = "", scope: str = STREAM) -> str:
    return summed(f"rate(onlinesci_{metric}{{{scope}}}[$__rate_interval])", by)


def pace(metric: str) -> str:
    """A rate over streams. They are summed first, as a dropped one's counts change series."""
    whole = summed(f"onlinesci_{metric}{{{STREAM}}}", "job, selection, partition, instance")
    return summed(f"clamp_min(deriv({whole}[$__rate_interval:5s]), 0)", BY_SELECTION)


def selection_rate() -> str:
    selected, events = rate("selected_total", "selection, stream"), rate("events_total", "stream")
    return f"({selected}) / on (stream) group_left () ({events} > 0)"


def ratio(part: str, whole: str) -> str:
    return f"({part}) / ({whole} > 0)"


def fcp(by: str = BY_SELECTION) -> str:
    return ratio(total("errors_total", by), total("settled_total", by))


def recent_fcp(by: str = BY_SELECTION) -> str:
    return ratio(total("recent_errors", by), total("recent_settled", by))


def worst_case_fcp(by: str = BY_SELECTION) -> str:
    errors, settled, expired = (total(f"{n}_total", by) for n in ("errors", "settled", "expired"))
    return ratio(f"{errors} + {expired}", f"{settled} + {expired}")


def fcp_bound() -> str:
    """Each shard keeps its own bound, so the whole keeps their mean, weighted by settlements."""
    settled = f"({shards('settled_total')} > 0)"
    bound = f"({shards('fcp_bound')} >= 0)"
    return ratio(
        summed(f"{bound} * {settled}", BY_SELECTION), summed(f"{settled} and {bound}", BY_SELECTION)
    )


def budget_spent(by: str = BY_SELECTION) -> str:
    """Each shard has a budget of its own, so the worst counts. Empty where there is none."""
    return f"max by ({by}) (onlinesci_budget_spent{{{STREAM}}} >= 0)"


def alpha(by: str = BY_SELECTION) -> str:
    return f"max by ({by}) (onlinesci_alpha{{{STREAM}}})"


def flagged(metric: str) -> str:
    """How many streams have the flag up in any partition, under any selection."""
    return f"sum(max by (job, stream) (onlinesci_{metric}{{{STREAM}}}))"


def quantile(share: float, histogram: str) -> str:
    return f"histogram_quantile({share}, {rate(f'{histogram}_bucket', 'le', JOB)})"


def firing(alert: str, scope: str = STREAM) -> str:
    return f'ALERTS{{alertname="OnlineSCI{alert}", alertstate="firing", {scope}}}'
