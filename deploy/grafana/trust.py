"""The PromQL of "Trust the sets?". Its doubts are those of `onlinesci.monitoring.doubts`."""

from collections.abc import Callable

from deploy.grafana import queries as q
from deploy.grafana.queries import BY_SELECTION, BY_STREAM, JOB, STREAM, firing
from onlinesci.monitoring.budget import NEARLY_SPENT
from onlinesci.monitoring.doubts import HOLLOW, MANY, UNMATCHED

_FEW = 9  # so many records or fewer raise no doubt, and are too few for a "Yes"
_LATE = 'reason="late_label"'

Count = Callable[..., str]


def no_worker() -> str:
    return f"absent(onlinesci_partitions{{{JOB}}} > 0)"


def doubts() -> dict[str, str]:
    """Why the FCP may say little, since the start or in the last hour: `{words: query}`."""

    def either(test: Callable[[Count], str]) -> str:
        return f"{test(_ever)} or {test(_lately)}"

    parked = f"({q.summed(q.partitions('parked_labels'))} or vector(0))"
    lost = f"({_ever('orphan_labels')} + {parked})"
    assuming = f"({lost} * ({_ever('assumed_labels')} > bool 0))"
    unmatched = f"{_many(lost, _joined(_ever), UNMATCHED)} or {_many(assuming, _joined(_ever))}"
    no_stream = f'{JOB}, stream=""'  # under join.missing_label
    stopped = f"{firing('LabelsStopped')} or {firing('LabelsStopped', no_stream)}"
    return {
        "many rows are dropped as duplicates": either(_duplicates),
        "labels find no event": f"{unmatched} or {firing('LabelsNotJoining', JOB)}",
        "labels come after one was assumed": either(_late),
        "many records are rejected": either(_rejected),
        "every label was assumed": f"{_ever('assumed_labels')} > {_FEW} and {_joined(_ever)} == 0",
        "an open transaction holds an input back": firing("InputHeldBack", JOB),
        "labels are missing": f"{_unlabelled()} or {stopped}",
        "many sets are the whole line": _whole_line(),
    }


def too_many_errors() -> str:
    """The test of OnlineSCIRecentFCPHigh, without its wait."""
    p, a = f"({q.recent_fcp(BY_STREAM)})", q.alpha(BY_STREAM)
    divergence = f"{p} * ln({p} / {a}) + (1 - {p}) * ln(clamp_min(1 - {p}, 1e-12) / (1 - {a}))"
    return f"exp(-({_enough()}) * ({divergence})) < 1e-6 and {p} > {a}"


def findings() -> dict[tuple[str, str], str]:
    """What is said where nothing is in doubt, gravest first: `{(words, colour): query}`."""
    unproven = f"{q.alpha()} unless on (selection) {_enough()}"
    return {
        ("No: too many errors", "red"): too_many_errors(),
        ("A stream is silent: its model cannot reach α", "orange"): (
            f"{q.flagged('silent')} > 0 or {firing('StreamSilent')}"
        ),
        ("Too many errors over time", "orange"): firing("FCPHigh"),
        ("A stream is frozen", "orange"): f"{q.flagged('frozen')} > 0",
        ("An error budget is nearly spent", "orange"): f"{q.budget_spent()} >= {NEARLY_SPENT}",
        ("Too early to say", "blue"): f"absent({_enough()}) or {unproven}",
        ("Yes", "green"): "vector(1)",
    }


def _enough() -> str:
    return f"{q.total('recent_settled', BY_STREAM)} >= 100"


def _ever(name: str, *matchers: str) -> str:
    """A count of the whole join, whichever streams are chosen."""
    series = f"onlinesci_{name}_total{{{', '.join((JOB, *matchers))}}}"
    return f"(sum(max by (job, partition, stream, reason) ({series})) or vector(0))"


def _lately(name: str, *matchers: str) -> str:
    series = f"onlinesci_{name}_total{{{', '.join((JOB, *matchers))}}}"
    return f"(sum(increase({series}[1h])) or vector(0))"


def _above(part: str, limit: str) -> str:
    return f"{part} > clamp_min({limit}, {_FEW})"


def _many(part: str, rest: str, share: float = MANY) -> str:
    return _above(part, f"{share} * ({part} + {rest})")


def _joined(count: Count) -> str:
    return f"({count('labelled')} - {count('assumed_labels')})"


def _late_labels(count: Count) -> str:
    """Without `join.missing_label`, a late label is one more rejected record."""
    return f"({count('dead_letters', _LATE)} * ({_ever('assumed_labels')} > bool 0))"


def _duplicates(count: Count) -> str:
    return _many(count("duplicate_covariates"), count("events"))


def _late(count: Count) -> str:
    return _many(_late_labels(count), _joined(count))


def _rejected(count: Count) -> str:
    return _many(f"({count('dead_letters')} - {_late_labels(count)})", count("events"))


def _in_the_hour(name: str, by: str) -> str:
    return q.summed(f"increase(onlinesci_{name}_total{{{STREAM}}}[1h])", by)


def _unlabelled() -> str:
    selected, settled, errors = (q.total(f"{n}_total") for n in ("selected", "settled", "errors"))
    unknown, alpha = f"({selected} - {settled})", q.alpha()
    could_be_above = _above(f"{errors} + {unknown}", f"{alpha} * {selected}")
    flattering = f"{errors} <= {alpha} / 2 * {settled} and {could_be_above}"
    expiring = _above(_in_the_hour("expired", BY_STREAM), _in_the_hour("settled", BY_STREAM))
    return f"{_above(unknown, settled)} or {flattering} or {expiring}"


def _whole_line() -> str:
    ever = _above(q.total("unbounded_sets_total"), f"{HOLLOW} * {q.total('selected_total')}")
    whole, selected = (_in_the_hour(n, BY_SELECTION) for n in ("unbounded_sets", "selected"))
    return f"{ever} or {_above(whole, f'{HOLLOW} * {selected}')}"
