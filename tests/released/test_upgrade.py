"""A deployment of the first release is upgraded while it runs, one worker at a time."""

import io
import os
import subprocess
import tarfile
from pathlib import Path

from tests.kafka.test_changes import Fed
from tests.support import unavailable
from tests.support.waiting import wait_until

FIRST_RELEASE = "426b9b2"


def first_release(folder):
    """The environment in which `python -m onlinesci` is that release."""
    command = ["git", "archive", FIRST_RELEASE, "processor"]
    done = subprocess.run(command, capture_output=True, cwd=Path(__file__).parents[2])
    if done.returncode:
        unavailable(f"this checkout lacks the commit {FIRST_RELEASE}")
    with tarfile.open(fileobj=io.BytesIO(done.stdout)) as archive:
        archive.extractall(folder, filter="data")
    return {"PYTHONPATH": str(folder / "processor")}


def test_three_workers_are_replaced_with_labels_pending_and_none_fails(broker, tmp_path):
    old = first_release(tmp_path / "first")
    with Fed(broker, tmp_path, 4) as d:
        d.configure({"topics": {"outcomes": f"{d.name}-outcomes"}})
        workers = [d.start(environment=old) for _ in range(3)]
        d.add(25)
        d.settle(*workers)
        for new_first in (False, True, False):
            if new_first:
                workers.append(d.start())
                d.settle(*workers)
            leaving = workers.pop(0)
            leaving.stop()
            assert "restored=" not in leaving.log  # only later releases say so
            d.settle(*workers)
            if not new_first:
                workers.append(d.start())
                d.settle(*workers)

        for number in range(d.sent):
            d.send(d.labels, {"event_id": number, "label": 0}, partition=number % 4)
        d.flush()
        wait_until(
            lambda: sum(w.metric("settled_total") or 0 for w in workers) == d.sent, "the labels"
        )
        assert d.emitted() == list(range(d.sent))
        assert sorted(int(m.key()) for m in d.read(f"{d.name}-outcomes")) == list(range(d.sent))
        assert d.read(d.dead_letters) == []
        d.command("replay", "--verify")


def test_the_first_release_goes_on_from_its_export(broker, tmp_path):
    old = {"env": os.environ | first_release(tmp_path / "first")}
    with Fed(broker, tmp_path, 1) as d:
        d.add(3)
        d.catch_up(**old)
        d.command("state export", tmp_path / "copy", **old)
        d.add(2)
        d.catch_up()
        assert "written by a newer release" in d.catch_up(status=1, **old).stderr
        d.command("state import", tmp_path / "copy", "--replace", **old)
        d.catch_up(**old)
        assert d.emitted() == [0, 1, 2, 3, 3, 4, 4]
