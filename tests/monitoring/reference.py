"""The tables of docs/monitoring.md. `python -m tests.monitoring.reference` writes them again."""

import re

from onlinesci.monitoring.catalogue import METRICS
from tests.support.prometheus import ROOT

PAGE = ROOT / "docs" / "monitoring.md"
_GENERATED = re.compile(r"(?<=<!-- catalogue -->\n).*(?=<!-- end of catalogue -->)", re.DOTALL)


def tables():
    """One for each first label. A row names a metric's further labels, and a histogram."""
    groups = {}
    for metric in METRICS:
        groups.setdefault(metric.labels[:1], []).append(metric)
    text = ""
    for metrics in groups.values():
        shared = metrics[0].labels
        title = f"By {_listed(shared)}" if shared else "Of a worker"
        text += f"\n### {title}\n\n| metric | meaning |\n|---|---|\n"
        for metric in metrics:
            own = metric.labels[len(shared) :]
            notes = [f"by {_listed(own)}"] * bool(own) + ["histogram"] * (
                metric.kind == "histogram"
            )
            text += f"| {', '.join([f'`{metric.name}`', *notes])} | {metric.help} |\n"
    return text + "\n"


def _listed(labels):
    return ", ".join(f"`{label}`" for label in labels)


def current_page():
    text, places = _GENERATED.subn(lambda _: tables(), PAGE.read_text())
    assert places == 1
    return text


if __name__ == "__main__":
    PAGE.write_text(current_page())
