"""Run the worker beside its peers on a local Kafka broker, and hold it to its targets.

The status is 1 if a contender failed or gave wrong output. A missed target is only reported.
"""

import argparse
import contextlib
import shlex
import shutil
import signal
import sys
import tempfile
from dataclasses import asdict
from pathlib import Path

from msgspec import structs

from benchmarks.bench import Bench, say
from benchmarks.contenders import Worker
from benchmarks.report import Report, Section, describe_machine
from benchmarks.scenarios import (
    backlog,
    growth,
    latency,
    rebalance,
    recovery,
    sizes,
    throughput,
    variants,
)
from benchmarks.scenarios.attempt import attempt
from tests.support.broker import KafkaUnavailable, LocalKafka

SCENARIOS = {
    "throughput": throughput,
    "growth": growth,
    "latency": latency,
    "backlog": backlog,
    "recovery": recovery,
    "rebalance": rebalance,
    "sizes": sizes,
    "variants": variants,
}
# Kafka's own pace of housekeeping, in place of the tests' hurried one.
BROKER = {
    "log.cleaner.backoff.ms": 15_000,
    "log.retention.check.interval.ms": 300_000,
    "log.segment.delete.delay.ms": 0,
}
BROKER_JVM = ("-Xms1g", "-Xmx1g", "-Dorg.slf4j.simpleLogger.log.state.change.logger=warn")


def parse_options():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    add = parser.add_argument
    add("scenarios", nargs="*", metavar="SCENARIO", help=f"{', '.join(SCENARIOS)}; default: all")
    add("--scale", type=float, default=1.0, help="of every workload; 0.02 is a smoke run")
    add("--runs", type=int, default=3, help="behind each median (default: 3)")
    add(
        "--onlinesci",
        action="append",
        metavar="[NAME=]PATH",
        help="an executable to measure; throughput takes each one given, the rest take the first",
    )
    add("--without", action="append", default=[], choices=throughput.PEERS, help="skip this peer")
    add("--out", type=Path, default=Path("out/benchmark"), help="for results.json and results.md")
    options = parser.parse_args()
    if unknown := [name for name in options.scenarios if name not in SCENARIOS]:
        parser.error(f"there is no scenario {unknown[0]!r}; choose from {', '.join(SCENARIOS)}")
    if not 0 < options.scale <= 10 or options.runs < 1:
        parser.error("--scale must be above 0 and at most 10, and --runs at least 1")
    options.workers = []
    for given in options.onlinesci or [str(Path(sys.executable).with_name("onlinesci"))]:
        name, _, path = given.rpartition("=")
        if not (executable := shutil.which(path)):
            parser.error(f"{path} is not an executable")
        name = f"OnlineSCI ({name})" if name else "OnlineSCI"
        options.workers.append(Worker(name, Path(executable).absolute()))
    if len({worker.name for worker in options.workers}) < len(options.workers):
        parser.error("give each --onlinesci a name of its own, as NAME=PATH")
    try:
        options.out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"cannot write to {options.out}: {error.strerror}")
    return options


def run(options):
    with (
        LocalKafka(BROKER, jvm_options=BROKER_JVM) as kafka,
        tempfile.TemporaryDirectory(prefix="onlinesci-benchmark-") as folder,
        contextlib.closing(Bench(kafka.address, Path(folder), options)) as bench,
    ):
        command = shlex.join(["python", "-m", "benchmarks", *sys.argv[1:]])
        report = Report(command, options.scale, describe_machine())
        for name in dict.fromkeys(options.scenarios or SCENARIOS):
            say(f"== {name}")
            section = Section(name.capitalize(), " ".join(SCENARIOS[name].__doc__.split()))
            report.sections.append(section)
            with attempt(section):
                SCENARIOS[name].run(bench, section)
            report.runs = [
                {"contender": contender, "workload": asdict(workload), **structs.asdict(one)}
                for (contender, workload), runs in bench.runs.items()
                for one in runs
            ]
            report.save(options.out)
            print(section.markdown(), flush=True)
    return report


def main():
    options = parse_options()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        report = run(options)
    except KafkaUnavailable as error:
        sys.exit(str(error))
    except KeyboardInterrupt:
        sys.exit(f"Interrupted. The scenarios that had ended are in {options.out}.")
    print(report.summary())
    say(f"the results are in {options.out}")
    sys.exit(any(section.failures for section in report.sections))


if __name__ == "__main__":
    main()
