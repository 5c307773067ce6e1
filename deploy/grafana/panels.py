"""The kinds of panel, with the looks that they share."""

from typing import Any

from grafana_foundation_sdk.builders import common, dashboard, prometheus, stat, timeseries
from grafana_foundation_sdk.models import common as looks
from grafana_foundation_sdk.models import dashboard as models

from deploy.grafana import trust

SOURCE = models.DataSourceRef(type_val="prometheus", uid="${datasource}")
ALPHA = "α {{selection}}"
_ALSO = 100  # added to the code of a doubt, where the errors are too many as well


def number(title: str, about: str, query: str, unit: str = "short", warn: float = 0) -> Any:
    """A present value. With `warn`, it is green below that and orange from it."""
    steps = [models.Threshold(None, "green" if warn else "text")]
    steps += [models.Threshold(warn, "orange")] if warn else []
    return (
        stat.Panel()
        .title(title)
        .description(about)
        .datasource(SOURCE)
        .with_target(
            prometheus.Dataquery().ref_id("A").expr(query).legend_format("{{selection}}").instant()
        )
        .reduce_options(common.ReduceDataOptions().calcs(["lastNotNull"]))
        .thresholds(dashboard.ThresholdsConfig().mode(models.ThresholdsMode.ABSOLUTE).steps(steps))
        .graph_mode(looks.BigValueGraphMode.NONE)
        .unit(unit)
        .no_value("none yet")
        .span(4)
        .height(4)
    )


def answer(title: str, about: str) -> Any:
    """The words and the colour of the first query of `trust` that returns anything."""
    results = {"0": models.ValueMappingResult("No worker", "red")}
    doubts, findings = [], []
    for code, (words, case) in enumerate(trust.doubts().items(), 1):
        results[str(code)] = models.ValueMappingResult(f"Unknown: {words}", "orange")
        both = f"No: {words}, and the errors are too many"
        results[str(code + _ALSO)] = models.ValueMappingResult(both, "red")
        doubts.append(f"{code} * group({case})")
    for code, (look, case) in enumerate(trust.findings().items(), len(doubts) + 1):
        results[str(code)] = models.ValueMappingResult(*look)
        findings.append(f"{code} * group({case})")
    also = f"{_ALSO} * group({trust.too_many_errors()}) or vector(0)"
    first = "\nor ".join(doubts)
    query = "\nor ".join([f"0 * group({trust.no_worker()})", f"({first})\n+ ({also})", *findings])
    return (
        number(title, about, query)
        .mappings([models.ValueMap(options=results)])
        .color_mode(looks.BigValueColorMode.BACKGROUND)
        .span(8)
    )


def graph(title: str, about: str, unit: str, queries: dict[str, str]) -> Any:
    """Values over time, from `{legend: query}`. The line named α is dashed."""
    panel = (
        timeseries.Panel()
        .title(title)
        .description(about)
        .datasource(SOURCE)
        .legend(
            common.VizLegendOptions()
            .show_legend(True)
            .display_mode(looks.LegendDisplayMode.LIST)
            .placement(looks.LegendPlacement.BOTTOM)
        )
        .tooltip(
            common.VizTooltipOptions()
            .mode(looks.TooltipDisplayMode.MULTI)
            .sort(looks.SortOrder.DESCENDING)
        )
        .show_points(looks.VisibilityMode.NEVER)
        .axis_soft_min(0)
        .unit(unit)
        .span(8)
        .height(8)
    )
    for letter, (legend, query) in zip("ABCDEFGH", queries.items(), strict=False):
        panel.with_target(
            prometheus.Dataquery().ref_id(letter).expr(query).legend_format(legend).range()
        )
    if ALPHA in queries:
        dashed = models.DynamicConfigValue("custom.lineStyle", {"fill": "dash", "dash": [10, 10]})
        red = models.DynamicConfigValue("color", {"mode": "fixed", "fixedColor": "red"})
        panel.override_by_regexp("^α( .*)?$", [dashed, red])
    return panel
