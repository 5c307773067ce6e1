"""Write the fixtures of the present checkpoint format: `python -m tests.engine.record_fixtures`.

What each must go on to give is taken from the run that wrote it, which was never restored.
"""

import json
from pathlib import Path

import msgspec

from onlinesci.engine.frame import VERSION
from onlinesci.formats.statefile import write_state
from onlinesci.records import Covariate, Label
from tests.engine.configurations import case
from tests.support.engines import Run, lane_of

NAMES = (
    "always", "beyond", "by_prediction", "quantiles", "class_sets", "testing",
    "freezing", "selections", "grouped", "assumed", "times as ids", "wrong clocks", "idle streams",
    "autoregressive",
)  # fmt: skip


PACKED = ("selections", "autoregressive")


def record(name, folder, packed=False):
    sections, timed = case(name, 400)
    run, stem = Run(sections), name.replace(" ", "_") + "_packed" * packed
    for start in range(0, 600, 50):
        part = timed[start : start + 50]
        run.feed_lane(lane_of([item for _, item in part], [clock for clock, _ in part]))
        (run.pack(2) if packed else run).save(full=start <= 450)
    write_state(folder / f"{stem}.osci", [run.whole()])
    assert run.packed.count or not packed
    then = [item for _, item in timed[600:680] if isinstance(item, Covariate | Label)]
    run.sets = []
    run.feed(*then, at_ms=run.engine.join.clock.now_ms)
    expected = {
        "configuration": sections,
        "offsets": [0, 0],
        "then": [
            {k: v for k, v in one.items() if v is not None} for one in msgspec.to_builtins(then)
        ],
        "sets": [[made.event_id, made.threshold, made.prediction] for made in run.sets],
        "streams": msgspec.to_builtins(run.engine.status()),
    }
    (folder / f"{stem}.json").write_text(json.dumps(expected) + "\n")


if __name__ == "__main__":
    made = Path(__file__).parent / "fixtures" / f"format-{VERSION}"
    made.mkdir()  # those of a format that exists stand for what users have stored
    for one in NAMES:
        record(one, made)
    for one in PACKED:
        record(one, made, packed=True)
