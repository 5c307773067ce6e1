"""Running the demo: a broker, a worker and a feed, each on a thread, and a live screen."""

import json
import logging
import time
from collections import deque
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

from confluent_kafka import TopicPartition
from msgspec.structs import replace
from rich.console import Console
from rich.live import Live

from onlinesci.config.schema import FormatConfig, JoinConfig, KafkaConfig, TopicsConfig
from onlinesci.demo.embedded import EmbeddedBroker, EmbeddedCluster
from onlinesci.demo.scenario import Scenario
from onlinesci.demo.screen import grouped, percent, rates, screen
from onlinesci.engine.status import StreamStatus, ratio
from onlinesci.errors import OnlineSCIError
from onlinesci.formats.rows import make_setup
from onlinesci.kafka.clients import Clients
from onlinesci.kafka.publish import publish
from onlinesci.kafka.topics import topics_of
from onlinesci.kafka.worker import Worker
from onlinesci.offline.summary import summarise

_FEED_S = 15.0
_DEADLINE_S = 90.0


class Demo:
    def __init__(self, scenario: Scenario) -> None:
        logging.getLogger("onlinesci").setLevel(logging.ERROR)
        self._scenario = scenario
        self._broker = EmbeddedBroker()
        # Only the statistics of a user's configuration apply: never its brokers or registry.
        self._config = config = replace(
            scenario.config,
            kafka=KafkaConfig(self._broker.address),
            topics=TopicsConfig(),
            format=FormatConfig(),
            registry=None,
            join=JoinConfig(),
        )
        self._cluster = EmbeddedCluster(Clients(config), self._broker)
        self._setup = make_setup(config, compare=not scenario.baselines)
        self._worker = Worker(self._setup, self._cluster)
        self._latest: deque[dict[str, Any]] = deque(maxlen=5)

    def run(self, console: Console) -> None:
        alphas = {name: f"{spec.task.alpha:.0%}" for name, spec in self._config.specs().items()}
        target = ", ".join(f"{alpha} under {name}" for name, alpha in alphas.items())
        if len(set(alphas.values())) == 1:
            (target,) = set(alphas.values())
        console.print(self._scenario.story, markup=False, highlight=False)
        console.print(
            f"The target for the FCP, the share of those that are wrong, is {target}.\n",
            markup=False,
            highlight=False,
        )
        with ThreadPoolExecutor(2) as pool:
            working = pool.submit(self._worker.run)
            try:
                whole = self._watch(console, working, pool.submit(self._feed))
            finally:
                self._worker.stop.set()
        if not whole:
            console.print("\nTime is up, and the demo has stopped before the last row.")
        for text in summarise(list(self._worker.board.last_views.values()))["causes"].values():
            console.print(f"\nDo not trust this FCP. {text}", markup=False, highlight=False)
        for name, statuses in sorted((grouped(self._statuses()) or {"": []}).items()):
            console.print(self._ending(name, statuses, whole), markup=False, highlight=False)

    def _ending(self, name: str, statuses: list[StreamStatus], whole: bool) -> str:
        settled, fcp, aci = rates(statuses)
        if name not in self._scenario.baselines:
            ours = (
                f"\nOf {settled:,} selected{f' under {name}' if name else ''} and settled, "
                f"OnlineSCI was wrong on {percent(fcp)}."
            )
            if any(m.score.by_chance for m in self._setup.methods.values()):  # see `Digest`
                return ours
            return (
                f"{ours}\nCalibrating on all events (adaptive conformal inference) is wrong on "
                f"{percent(aci)}\nof the same selections, given the same centres and scales."
            )
        alerts, false = self._scenario.baselines[name]
        ours = f"\n{name}: of {settled:,} alerts, {percent(fcp)} were false."
        plain = f"{alerts:,} alerts, of which {percent(ratio(false, alerts))} are false"
        return f"{ours}\nBelieving the forecast gives {plain}." if whole else ours

    def _statuses(self) -> list[StreamStatus]:
        views = self._worker.board.last_views.copy().values()
        return [status for view in views for status in view.statuses]

    def _feed(self) -> None:
        stop = self._worker.stop
        while not (self._worker.board.ready or stop.wait(0.05)):
            pass
        lanes, rows = (
            (lane for lane in self._scenario.lanes if not stop.is_set()),
            self._scenario.rows,
        )
        publish(self._config, self._cluster, lanes, rows, False, max(rows / _FEED_S, 200))

    def _watch(self, console: Console, working: Future[None], feeding: Future[None]) -> bool:
        """Show the worker's progress, and return whether it took every record in time."""
        output = self._config.topics.output
        reader = self._cluster.clients.reader()
        reader.assign([TopicPartition(output, n, 0) for n in range(self._broker.create(output))])
        deadline, whole = time.monotonic() + _DEADLINE_S, False
        try:
            with Live(console=console, auto_refresh=False) as live:
                while not whole and time.monotonic() < deadline:
                    if working.done():
                        working.result()
                        raise OnlineSCIError("the demo's worker stopped early")
                    whole = feeding.done() and feeding.result() is None and self._caught_up()
                    messages = [m.value() for m in reader.consume(100_000, 0.2) if not m.error()]
                    self._latest.extend(json.loads(value or b"") for value in messages[-5:])
                    live.update(screen(self._statuses(), self._latest), refresh=True)
        finally:
            reader.close()
        return whole

    def _caught_up(self) -> bool:
        names, views = topics_of(self._config).inputs, dict(self._worker.board.views)
        ends = self._cluster.ends([(name, number) for name in names for number in views])
        return bool(views) and all(
            view.offsets == (ends[names[0], number], ends[names[1], number])
            for number, view in views.items()
        )
