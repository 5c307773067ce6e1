"""Inflict a long, seeded series of faults on real workers and three brokers, and judge each run.

The seed fixes the inputs and the series. Which deployment takes a fault, and where in its inputs,
depends on timing. Ctrl-C abandons the soak; SIGTERM ends it as --minutes does.

There are two copies each of four deployments: self-tuned, two selections, a ridge model and
repartitioning. A fault counts only once each partition has gone on with unread input after it.
Under repartitioning the order depends on timing, so messages are counted, and not compared with
another run's. Allow about three seconds for a worker's fault, and more for a broker's.
"""

import argparse
import math
import random
import shutil
import signal
import sys
import tempfile
from pathlib import Path

from tests.faults.kinds import SHARES, deal
from tests.faults.round import Ledger, play
from tests.faults.target import DEPLOYMENTS
from tests.support.cluster import QUICK_FAILOVER, LocalCluster

_FAULTS_A_RUN = 45  # of one deployment, whose messages the checker holds in memory
_LEAST_ROUND_S = 90
# Three brokers with many partitions may have two cores: fewer threads, and less housekeeping.
_BROKERS = QUICK_FAILOVER | {
    "num.network.threads": 1,
    "num.io.threads": 3,
    "log.cleaner.backoff.ms": 2000,
    "log.retention.check.interval.ms": 60_000,
}


def soak(ledger, deployments, seed, folder):
    """Play rounds until the ledger's plan or its time has run out."""
    with LocalCluster(_BROKERS, proxied="cut_connections" in ledger.plan) as cluster:
        try:
            for number in range(1, sys.maxsize):
                rounds = math.ceil(len(ledger.plan) / (_FAULTS_A_RUN * len(deployments)))
                hand = ledger.plan[: math.ceil(len(ledger.plan) / rounds)]
                (logs := folder / f"round-{number}").mkdir()
                play(cluster, ledger, hand, deployments, f"{seed} {number}", logs)
                if not ledger.plan or ledger.left_s < _LEAST_ROUND_S:
                    break
        finally:
            for node in cluster:
                shutil.copy(node.log_file, folder / f"broker-{node.id}.log")


def summary(ledger, seed):
    names = [name for name in DEPLOYMENTS if any(name == found for _, found in ledger.done)]
    rows = [["fault", *names, "all"]]
    for kind in SHARES:
        counts = [ledger.done[kind, name] for name in names]
        rows.append([kind.replace("_", " "), *counts, sum(counts)])
    verdict, count = ledger.verdict, ledger.done.total()
    return "\n".join(
        [
            *verdict.problems,
            *(f"{first:20}" + "".join(f"{cell:>15}" for cell in cells) for first, *cells in rows),
            f"{'passed' if has_passed(ledger) else 'FAILED'}: {count} faults"
            + (f" of {count + len(ledger.plan)} planned" if ledger.plan else "")
            + f", seed {seed}, "
            + "".join(f"{size:,} {what}, " for what, size in ledger.sizes.items())
            + f"{verdict.lost} lost, {verdict.doubled} doubled, {ledger.elapsed_s:.0f} s",
        ]
    )


def has_passed(ledger):
    return ledger.done.total() > 0 and not ledger.verdict.problems


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--faults", type=int, default=100)
    add("--seed", type=int, default=1)
    add("--minutes", type=float, default=math.inf, help="begin no fault after this, and judge")
    add("--deployments", nargs="+", choices=DEPLOYMENTS, default=list(DEPLOYMENTS))
    add("--copies", type=int, default=2, help="of each deployment, side by side (default: 2)")
    add("--kinds", nargs="+", choices=SHARES, default=list(SHARES), metavar="KIND",
        help=f"only these: {', '.join(SHARES)}")  # fmt: skip
    options = parser.parse_args()
    if min(options.faults, options.copies) < 1 or not options.minutes > 0:
        parser.error("--faults and --copies must be at least 1, and --minutes above 0")
    plan = deal(options.faults, options.kinds, random.Random(options.seed))
    ledger = Ledger(plan, options.minutes)
    signal.signal(signal.SIGTERM, lambda *_: ledger.stop.set())
    folder = Path(tempfile.mkdtemp(prefix="onlinesci-soak-"))
    print(f"The logs are in {folder}, which is kept if the soak fails.", flush=True)
    try:
        soak(ledger, options.deployments * options.copies, options.seed, folder)
    except BaseException as error:
        ledger.verdict.problems.append(f"the soak broke off before all was judged: {error!r}")
        raise
    finally:
        print(summary(ledger, options.seed))
    if not has_passed(ledger):
        sys.exit(1)
    shutil.rmtree(folder)


if __name__ == "__main__":
    main()
