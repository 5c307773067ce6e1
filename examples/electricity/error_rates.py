"""How often the alerts of a backtest would have been wrong, before and after a cool-down.

    onlinesci backtest examples/electricity/alerts.toml prices.csv --out out
    python examples/electricity/error_rates.py prices.csv out/sets.jsonl --above 50

The price file needs the columns event_id and label, and the sets need ISO 8601 times, in order.
"""

import argparse
import csv
import json
import math
from datetime import datetime
from pathlib import Path


def alerts_in(sets: Path, prices: dict[str, float], above: float, below: float) -> list[dict]:
    """Those with a known price. `missed`: it was outside the set. `false`: not beyond the limit."""
    alerts = []
    for emitted in map(json.loads, sets.read_text().splitlines()):
        ends, price = emitted["set"], prices.get(emitted["event_id"])
        lower = -math.inf if ends["lower"] is None else ends["lower"]
        upper = math.inf if ends["upper"] is None else ends["upper"]
        if emitted["probability"] is not None:  # by_prediction leaves the limit out of the set
            lower, upper = math.nextafter(lower, math.inf), math.nextafter(upper, -math.inf)
        if price is not None and (lower > above or upper < below):
            emitted["missed"] = not lower <= price <= upper
            emitted["false"] = price <= above if lower > above else price >= below
            alerts.append(emitted)
    return alerts


def cooled(alerts: list[dict], seconds: float) -> list[dict]:
    kept, last = [], {}
    for alert in alerts:
        time_s = datetime.fromisoformat(alert["time"]).timestamp()
        if time_s - last.get(alert["stream"], -math.inf) >= seconds:
            last[alert["stream"]] = time_s
            kept.append(alert)
    return kept


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("prices", type=Path)
    parser.add_argument("sets", type=Path)
    parser.add_argument("--above", type=float, default=math.inf)
    parser.add_argument("--below", type=float, default=-math.inf)
    parser.add_argument("--cooldown-s", type=float, default=21_600)
    given = parser.parse_args()
    try:
        with given.prices.open(encoding="utf-8-sig") as rows:
            prices = {r["event_id"]: float(r["label"]) for r in csv.DictReader(rows) if r["label"]}
        alerts = alerts_in(given.sets, prices, given.above, given.below)
        groups = {"no cool-down": alerts, "cool-down": cooled(alerts, given.cooldown_s)}
    except KeyError as error:
        parser.error(f"the column or field {error} is missing")
    except (OSError, ValueError, TypeError) as error:
        parser.error(str(error))
    for name, group in groups.items():
        counts = {kind: sum(alert[kind] for alert in group) for kind in ("missed", "false")}
        rates = [f"{n} {kind} ({n / len(group):.1%})" for kind, n in counts.items() if group]
        print(", ".join([f"{name}: {len(group)} alerts", *rates]))


if __name__ == "__main__":
    main()
