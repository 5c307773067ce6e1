from collections import Counter
from typing import Annotated

import typer

from onlinesci.cli.common import ConfigFile, connect, read_config
from onlinesci.formats.rows import make_setup
from onlinesci.kafka.doctor import examine
from onlinesci.monitoring.logs import printable, scrub


def doctor(
    config_file: ConfigFile,
    records: Annotated[
        int,
        typer.Option(
            min=1, metavar="N", help="Sample the last N covariates, and a twentieth as many labels."
        ),
    ] = 100_000,
) -> None:
    """Check the connection, permissions, topics and records, and say what to fix. It only reads.

    It exits with 1 if it finds a problem, and with 0 on warnings alone. It does
    not try the transactional ids, which would interrupt a running worker, and
    reads no checkpoint.
    """
    config = read_config(config_file)
    setup = make_setup(config)
    levels: Counter[str] = Counter()
    for finding in examine(connect(config), records, setup):
        levels[finding.level] += 1
        print(f"{finding.level:<8} {printable(scrub(finding.text))}", flush=True)
        if finding.remedy:
            print(f"{'':<8} fix: {printable(scrub(finding.remedy))}", flush=True)
    print(f"\nProblems: {levels['problem']}. Warnings: {levels['warning']}.")
    if levels["problem"]:
        raise typer.Exit(1)
