from collections import Counter
from datetime import UTC, datetime
from typing import Annotated

import typer

from onlinesci.cli.common import ConfigFile, connect, progress_bar, read_config, warn
from onlinesci.errors import InputError, shown
from onlinesci.formats.rows import make_setup
from onlinesci.kafka.redrive import Choice, Plan, Redrive
from onlinesci.monitoring.logs import printable, scrub
from onlinesci.records import REASONS

_TIME = "this ISO 8601 time; UTC if it has no offset."


def redrive(
    config_file: ConfigFile,
    reasons: Annotated[
        list[str] | None,
        typer.Option("--reason", metavar="REASON", help="Only this reason. May be repeated."),
    ] = None,
    start: Annotated[
        str | None, typer.Option("--from", metavar="TIME", help=f"Only those refused from {_TIME}")
    ] = None,
    stop: Annotated[
        str | None, typer.Option("--to", metavar="TIME", help=f"Only those refused before {_TIME}")
    ] = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Say what would be sent, and write nothing.")
    ] = False,
    again: Annotated[
        bool, typer.Option("--again", help="Also those that were sent back, and refused anew.")
    ] = False,
    max_records: Annotated[
        int, typer.Option(min=1, metavar="N", help="Refuse to hold more than N in memory.")
    ] = 500_000,
) -> None:
    """Send dead letters back to their topics, once, and say which cannot succeed.

    Each letter is first tried on a copy of the last checkpoint. It stays if it
    is still refused, truncated, too large, a repeat, a corrected label, or the
    label of an expired event. The others return to their partition with their
    key and headers.
    """
    for reason in set(reasons or ()) - REASONS.keys():
        raise InputError(f"--reason {shown(reason)} is not one of {', '.join(REASONS)}")
    from_ms, to_ms = _time_ms("--from", start), _time_ms("--to", stop)
    if from_ms is not None and to_ms is not None and from_ms >= to_ms:
        raise InputError("--from must be before --to")
    config = read_config(config_file)
    job = Redrive(make_setup(config), connect(config), dry_run)
    plan = job.plan(Choice(frozenset(reasons or ()), from_ms, to_ms, again, max_records))
    _print_obstacles(plan)
    if not dry_run:
        with progress_bar("Sending", len(plan.ready)) as advance:
            job.send(plan.ready, advance)
    counts = Counter(letter.reason for letter in plan.ready).most_common()
    kinds = ", ".join(f"{count:,} {printable(reason)}" for reason, count in counts)
    print(
        f"{'Would send' if dry_run else 'Sent'}: {len(plan.ready):,}{kinds and f' ({kinds})'}. "
        f"Cannot succeed: {len(plan.hopeless):,}. Sent before: {plan.sent_before:,}."
    )


def _print_obstacles(plan: Plan) -> None:
    examples = {why: (letter, detail) for letter, (why, detail) in reversed(plan.hopeless)}
    for why, count in Counter(why for _, (why, _) in plan.hopeless).most_common():
        letter, detail = examples[why]
        where = f"{shown(letter.source)}, partition {letter.partition}, offset {letter.offset}"
        print(f"{count:,} cannot succeed: {why}")
        print(printable(scrub(f"    such as {where}{detail and f': {detail}'}")))
    if plan.foreign:
        warn(f"{plan.foreign:,} records of the topic lack a dead letter's headers, and are left")
    if plan.expiring and plan.ready:
        warn(f"sending moves the join's clock on, and {plan.expiring:,} waiting events time out")


def _time_ms(flag: str, text: str | None) -> int | None:
    if text is None:
        return None
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        raise InputError(f"{flag} {shown(text)} is not a time such as 2025-11-03T02:00Z") from None
    return round(moment.replace(tzinfo=moment.tzinfo or UTC).timestamp() * 1000)
