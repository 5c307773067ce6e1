"""The dashboard. `python -m deploy.grafana.dashboard` writes its JSON again."""

import json
from pathlib import Path
from typing import Any

from grafana_foundation_sdk.builders import dashboard
from grafana_foundation_sdk.cog.encoder import JSONEncoder
from grafana_foundation_sdk.models import dashboard as models

from deploy.grafana import queries as q
from deploy.grafana.panels import ALPHA, SOURCE, answer, graph, number
from onlinesci.monitoring.budget import NEARLY_SPENT

FILE = Path(__file__).parent / "dashboards" / "onlinesci.json"


def trust() -> list[Any]:
    return [
        answer(
            "Trust the sets?",
            "The gravest finding among the chosen streams, under any selection. Unknown: the FCP "
            "cannot be trusted. For duplicates, use a composite id (fields.id). If only one "
            "outcome is ever labelled, set join.missing_label. No: a recent FCP is above α by "
            "more than chance explains. Too early: a selection has no stream with 100 settlements.",
        ),
        number(
            "FCP",
            "Errors over settled events, summed over the chosen streams, since their start. "
            "Each selection has its own.",
            q.fcp(),
            "percentunit",
        ).decimals(2),
        number(
            "Recent FCP",
            "The same over the last 450 to 500 settlements of each stream and partition.",
            q.recent_fcp(),
            "percentunit",
        ).decimals(2),
        number("Target α", "The FCP that the thresholds aim for.", q.alpha(), "percentunit"),
        number(
            "Budget spent",
            "The share of its error budget that the worst of the chosen streams has spent. At 100% "
            "it is silent.",
            q.budget_spent(),
            "percentunit",
            warn=NEARLY_SPENT,
        ).no_value("no budget"),
        *(panel.span(6) for panel in counts()),
    ]


def counts() -> list[Any]:
    silent = "Streams that hold back their sets, because the model cannot reach α."
    frozen = "Streams whose threshold keeps them from selecting."
    warming = "Streams that gather the labels that they tune on."
    return [
        number("Settled", "Selected events whose label has come.", q.total("settled_total")),
        number("Silent streams", silent, q.flagged("silent"), warn=1),
        number("Frozen streams", frozen, q.flagged("frozen"), warn=1),
        number("Streams warming up", warming, q.flagged("warming_up")),
    ]


def calibration() -> list[Any]:
    stream, shard = "{{stream}} {{selection}}", "{{stream}} / {{partition}} {{selection}}"
    by = "selection, stream"
    return [
        graph(
            "FCP by stream",
            "Since each stream's start, over all its partitions and epochs.",
            "percentunit",
            {stream: q.fcp(q.BY_STREAM), ALPHA: q.alpha()},
        ),
        graph(
            "Recent FCP by stream",
            "The last 450 to 500 settlements of each partition. It wanders around α.",
            "percentunit",
            {stream: q.recent_fcp(q.BY_STREAM), ALPHA: q.alpha()},
        ),
        graph(
            "Worst case and bound",
            "The worst case counts each expired selection as an error. The bound is what the "
            "FCP cannot pass on any data; it is cut at 100%.",
            "percentunit",
            {
                "FCP {{selection}}": q.fcp(),
                "worst case {{selection}}": q.worst_case_fcp(),
                "bound {{selection}}": f"clamp_max({q.fcp_bound()}, 1)",
                ALPHA: q.alpha(),
            },
        ),
        graph(
            "Budget spent by stream",
            "Errors beyond α, as a share of those that the budget allows, in the stream's worst "
            "partition. As it rises the sets get fewer or wider, and at 100% they stop.",
            "percentunit",
            {stream: q.budget_spent(q.BY_STREAM)},
        ).span(24),
        graph(
            "Threshold",
            "One for each stream and partition, before the budget's brake. Errors raise it.",
            "short",
            {shard: q.shards("threshold")},
        ),
        graph(
            "Selection rate",
            "The share of events that get a set.",
            "percentunit",
            {stream: q.selection_rate()},
        ),
        graph(
            "Interval width",
            "The mean width of the intervals with two finite ends. Empty for other kinds of set.",
            "short",
            {stream: q.ratio(q.rate("interval_width_total", by), q.rate("bounded_sets_total", by))},
        ),
        graph(
            "Unbounded sets",
            "The share of sets that are the whole line: never wrong, and of no use.",
            "percentunit",
            {stream: q.ratio(q.rate("unbounded_sets_total", by), q.rate("selected_total", by))},
        ),
        graph("Epoch", "Each restart opens one.", "short", {shard: q.shards("epoch")}),
        graph(
            "Streams that do not select",
            "A silent stream has spent its budget, or is below the critical level, where no "
            "threshold reaches α with this model. A stream can be in several of these.",
            "short",
            {
                "warming up": q.flagged("warming_up"),
                "silent": q.flagged("silent"),
                "frozen": q.flagged("frozen"),
                "below the critical level": q.flagged("below_critical_level"),
            },
        ),
    ]


def join() -> list[Any]:
    return [
        graph(
            "Events and labels",
            "Committed work, a second.",
            "cps",
            {n: q.pace(f"{n}_total") for n in ("events", "labelled")}
            | {n + " {{selection}}": q.pace(f"{n}_total") for n in ("selected", "settled")},
        ),
        graph(
            "Waiting",
            "Pending events wait for a label, and parked labels for a covariate. All streams.",
            "short",
            {
                "pending events": q.summed(q.partitions("pending_events")),
                "parked labels": q.summed(q.partitions("parked_labels")),
            },
        ),
        graph(
            "Label delay",
            "From a decision to its settlement, on the join's clock. All streams.",
            "s",
            _quantiles("label_delay_seconds"),
        ),
        graph(
            "Expired",
            "Events whose label never came, since the start. Those that settled with "
            "join.missing_label are counted apart, for all streams.",
            "short",
            {
                "selected {{selection}}": q.total("expired_total"),
                "all": q.total("unlabelled_total"),
                "label assumed": q.summed(q.partitions("assumed_labels_total")),
            },
        ),
        graph(
            "Orphans and duplicates",
            "Records set aside, since the start. All streams.",
            "short",
            {
                name.replace("_", " "): q.summed(q.partitions(f"{name}_total"))
                for name in ("orphan_labels", "duplicate_covariates", "duplicate_labels", "evicted")
            },
        ),
        graph(
            "Dead letters",
            "By reason, since the start. All streams.",
            "short",
            {"{{reason}}": q.summed(q.partitions("dead_letters_total", "reason"), "reason")},
        ),
        graph(
            "Held back",
            "How long an input has waited behind a producer's open transaction, at worst.",
            "s",
            {"{{input}}": f"max by (input) ({q.partitions('held_back_seconds', 'input')})"},
        ).span(12),
        graph(
            "Streams",
            "Those in memory, and those dropped after limits.stream_idle since the start.",
            "short",
            {
                "kept": q.summed(q.partitions("streams")),
                "dropped": q.summed(q.partitions("dropped_streams_total")),
            },
        ).span(12),
    ]


def workers() -> list[Any]:
    def each(metric: str) -> str:
        return f"{metric}{{{q.JOB}}}"

    process = "{{instance}} {{worker}}"  # the second only under --workers
    return [
        graph(
            "Partitions by worker",
            "A worker shows none while it restores or waits.",
            "short",
            {"{{instance}}": each("onlinesci_partitions")},
        ),
        graph(
            "Lag",
            "Records not yet committed.",
            "short",
            {"{{input}}": q.summed(q.partitions("lag_records", "input"), "input")},
        ),
        graph(
            "End-to-end latency",
            "From a covariate's record timestamp to the commit of its set.",
            "s",
            _quantiles("latency_seconds"),
        ),
        graph("Commit time", "Of one transaction.", "s", _quantiles("commit_seconds")),
        graph(
            "Restore time",
            "Of each worker's last restore.",
            "s",
            {"{{instance}}": each("onlinesci_restore_seconds")},
        ),
        graph(
            "Checkpoint size",
            "What a restore of the partition reads.",
            "bytes",
            {"partition {{partition}}": q.partitions("checkpoint_bytes")},
        ),
        graph(
            "Aborted transactions",
            "Since the worker started. Their work is done again.",
            "short",
            {"{{instance}}": each("onlinesci_aborted_transactions_total")},
        ),
        graph(
            "Processor",
            "A worker near one core is at its limit: add workers, up to the partition count.",
            "percentunit",
            {process: f"rate({each('process_cpu_seconds_total')}[$__rate_interval])"},
        ),
        graph(
            "Memory",
            "It grows with the pending events.",
            "bytes",
            {process: each("process_resident_memory_bytes")},
        ),
    ]


def _quantiles(histogram: str) -> dict[str, str]:
    return {"median": q.quantile(0.5, histogram), "99%": q.quantile(0.99, histogram)}


def _choice(name: str, label: str, series: str) -> dashboard.QueryVariable:
    return (
        dashboard.QueryVariable(name)
        .label(label)
        .datasource(SOURCE)
        .query(f"label_values({series}, {name})")
        .refresh(models.VariableRefresh.ON_TIME_RANGE_CHANGED)
        .sort(models.VariableSort.ALPHABETICAL_ASC)
    )


def render() -> str:
    board = (
        dashboard.Dashboard("OnlineSCI")
        .uid("onlinesci")
        .tags(["onlinesci"])
        .time("now-30m", "now")
        .refresh("10s")
        .tooltip(models.DashboardCursorSync.CROSSHAIR)
        .with_variable(
            dashboard.DatasourceVariable("datasource").label("Source").type("prometheus")
        )
        .with_variable(_choice("job", "Deployment", "onlinesci_ready"))
        .with_variable(
            _choice("stream", "Stream", f"onlinesci_events_total{{{q.JOB}}}")
            .multi(True)
            .include_all(True)
            .all_value("(?s).*")  # before Prometheus 3, a dot alone misses a line break
            .current(models.VariableOption(text="All", value="$__all"))
        )
    )
    rows = {
        "Can I trust the sets right now?": trust(),
        "Calibration": calibration(),
        "The join": join(),
        "Workers": workers(),
    }
    for place, (title, panels) in enumerate(rows.items(), 1):
        board.with_row(dashboard.Row(title).id(100 * place))
        for panel_id, panel in enumerate(panels, 100 * place + 1):
            board.with_panel(panel.id(panel_id))
    document = json.dumps(
        board.build(), cls=JSONEncoder, indent=2, sort_keys=True, ensure_ascii=False
    )
    return document + "\n"


if __name__ == "__main__":
    FILE.write_text(render(), encoding="utf-8")
