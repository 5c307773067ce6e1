"""The committed dashboard, read as Grafana would read it."""

import json
import re

from tests.support.prometheus import ROOT

DASHBOARD = json.loads((ROOT / "deploy/grafana/dashboards/onlinesci.json").read_text("utf-8"))
PANELS = {panel["title"]: panel for panel in DASHBOARD["panels"] if panel["type"] != "row"}
VARIABLES = {variable["name"]: variable for variable in DASHBOARD["templating"]["list"]}


def filled(expression, job, stream=None):
    """With the variables' values in place. No `stream` stands for the choice "All"."""
    values = {
        "job": job,
        "stream": json.dumps(re.escape(stream))[1:-1]
        if stream
        else VARIABLES["stream"]["allValue"],
        "__rate_interval": "2m",
    }
    return re.sub(r"\$(\w+)", lambda found: values[found[1]], expression)


def query_of(title, job, stream=None):
    return filled(PANELS[title]["targets"][0]["expr"], job, stream)


def choices(prometheus, name, job=None):
    """What a variable offers."""
    query = filled(VARIABLES[name]["query"], job)
    series, label = re.fullmatch(r"label_values\((.+), (\w+)\)", query).groups()
    return set(prometheus.get(f"label/{label}/values", **{"match[]": series}))


def verdict_code(words):
    (mapping,) = PANELS["Trust the sets?"]["fieldConfig"]["defaults"]["mappings"]
    return next(int(code) for code, look in mapping["options"].items() if look["text"] == words)
