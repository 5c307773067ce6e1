"""The PromQL that panels share. It reads no recording rule.

A partition's counts come from its checkpoint and move with it, so two workers can both show them
for a moment. Hence `max` over workers first, and `sum` over partitions after. Ratios are always
taken of summed counts.
"""

from onlinesci.monitoring.budget import NEARLY_SPENT

JOB = 'job=~"$job"'
STREAM = f'{JOB}, stream=~"$stream"'
BY_STREAM = "job, stream"


def shards(metric: str) -> str:
    """One series for each stream and partition, whichever worker has it."""
    series = f"onlinesci_{metric}{{{STREAM}}}"
    if metric.endswith("_total"):  # held while the partition is between two workers
        series = f"last_over_time({series}[5m])"
    return f"max by (job, stream, partition) ({series})"


def partitions(metric: str, *labels: str) -> str:
    return f"max by ({', '.join(('job', 'partition', *labels))}) (onlinesci_{metric}{{{JOB}}})"


def summed(expression: str, by: str = "") -> str:
    return f"sum by ({by}) ({expression})" if by else f"sum({expression})"


def total(metric: str, by: str = "") -> str:
    return summed(shards(metric), by)


def rate(metric: str, by: str = "", scope: str = STREAM) -> str:
    return summed(f"rate(onlinesci_{metric}{{{scope}}}[$__rate_interval])", by)


def ratio(part: str, whole: str) -> str:
    return f"({part}) / ({whole} > 0)"


def fcp(by: str = "") -> str:
    return ratio(total("errors_total", by), total("settled_total", by))


def recent_fcp(by: str = "") -> str:
    return ratio(total("recent_errors", by), total("recent_settled", by))


def worst_case_fcp(by: str = "") -> str:
    errors, settled, expired = (total(f"{n}_total", by) for n in ("errors", "settled", "expired"))
    return ratio(f"{errors} + {expired}", f"{settled} + {expired}")


def fcp_bound() -> str:
    """Each shard keeps its own bound, so the whole keeps their mean, weighted by settlements."""
    settled = f"({shards('settled_total')} > 0)"
    bound = f"({shards('fcp_bound')} >= 0)"
    return ratio(summed(f"{bound} * {settled}"), summed(f"{settled} and {bound}"))


def budget_spent(by: str = "") -> str:
    """Each shard has a budget of its own, so the worst counts. Empty where there is none."""
    return f"max by ({by}) (onlinesci_budget_spent{{{STREAM}}} >= 0)"


def alpha(by: str = "") -> str:
    return f"max by ({by}) (onlinesci_alpha{{{STREAM}}})"


def flagged(metric: str) -> str:
    """How many streams have the flag up in any partition."""
    return f"sum(max by ({BY_STREAM}) (onlinesci_{metric}{{{STREAM}}}))"


def quantile(share: float, histogram: str) -> str:
    return f"histogram_quantile({share}, {rate(f'{histogram}_bucket', 'le', JOB)})"


def firing(alert: str, scope: str = STREAM) -> str:
    return f'ALERTS{{alertname="OnlineSCI{alert}", alertstate="firing", {scope}}}'


def findings() -> dict[tuple[str, str], str]:
    """What speaks against the sets, gravest first: `{(words, colour): query}`."""
    p, a, n = f"({recent_fcp(BY_STREAM)})", alpha(BY_STREAM), total("recent_settled", BY_STREAM)
    divergence = f"{p} * ln({p} / {a}) + (1 - {p}) * ln(clamp_min(1 - {p}, 1e-12) / (1 - {a}))"
    expired, settled = (
        summed(f"increase(onlinesci_{name}_total{{{STREAM}}}[1h])", BY_STREAM)
        for name in ("expired", "settled")
    )
    return {
        ("No worker", "red"): f"absent(onlinesci_partitions{{{JOB}}} > 0)",
        # The test of OnlineSCIRecentFCPHigh, without its wait.
        ("No: too many errors", "red"): f"exp(-({n} >= 100) * ({divergence})) < 1e-6 and {p} > {a}",
        ("Unknown: labels are missing", "orange"): (
            f"{expired} > clamp_min({settled}, 9) "
            f"or {firing('LabelsStopped')} or {firing('LabelsNotJoining', JOB)}"
        ),
        ("A stream is silent: its model cannot reach α", "orange"): (
            f"{flagged('silent')} > 0 or {firing('StreamSilent')}"
        ),
        ("Too many errors over time", "orange"): firing("FCPHigh"),
        ("A stream is frozen", "orange"): f"{flagged('frozen')} > 0",
        ("An error budget is nearly spent", "orange"): f"{budget_spent()} >= {NEARLY_SPENT}",
        ("Too early to say", "blue"): f"absent({n} >= 100)",
        ("Yes", "green"): "vector(1)",
    }
