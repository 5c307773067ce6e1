"""The tables of docs/metrics.md. `python -m tests.monitoring.reference` writes them again."""

import re

from onlinesci.monitoring.catalogue import METRICS
from tests.support.prometheus import ROOT

PAGE = ROOT / "docs" / "metrics.md"
_GENERATED = re.compile(r"(?<=<!-- catalogue -->\n).*(?=<!-- end of catalogue -->)", re.DOTALL)


def tables():
    sections = {}
    for metric in METRICS:
        owner = metric.labels[0] if metric.labels else "worker"
        owner = owner.replace("selection", "stream, for each selection")
        labels = ", ".join(f"`{label}`" for label in metric.labels)
        row = f"| `{metric.name}` | {metric.kind} | {labels} | {metric.help} |\n"
        sections.setdefault(owner, []).append(row)
    head = "| metric | type | labels | meaning |\n|---|---|---|---|\n"
    return (
        "".join(f"\n### Of a {k}\n\n{head}{''.join(rows)}" for k, rows in sections.items()) + "\n"
    )


def current_page():
    text, places = _GENERATED.subn(lambda _: tables(), PAGE.read_text())
    assert places == 1
    return text


if __name__ == "__main__":
    PAGE.write_text(current_page())
