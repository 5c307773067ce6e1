"""Small seeded tables."""

import json
import random


def write_prices(path, rows=2000, streams=("default",), seed=0):
    """Forecasts and prices that wander around 20, so that the paper's rule selects about half."""
    rng = random.Random(seed)
    level = 20.0
    lines = ["event_id,stream,prediction,label"]
    for row in range(rows):
        level += 0.2 * (20 - level) + rng.gauss(0, 3)
        lines.append(f"e{row},{rng.choice(streams)},{level:.2f},{level + rng.gauss(0, 4):.2f}")
    path.write_text("\n".join(lines) + "\n")
    return path


def read_results(folder):
    """The sets and the summary that `--out` holds."""
    sets = [json.loads(line) for line in (folder / "sets.jsonl").read_text().splitlines()]
    return sets, json.loads((folder / "summary.json").read_text())
