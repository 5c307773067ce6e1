import contextlib
from pathlib import Path
from typing import Annotated

import typer

from onlinesci.cli.common import ConfigFile, connect, progress_bar, quiet_collector
from onlinesci.cli.whatif import Alphas, Also, print_summaries, variants
from onlinesci.config import Config
from onlinesci.engine import checkpoint
from onlinesci.errors import InputError, OnlineSCIError
from onlinesci.formats.rows import make_setup
from onlinesci.formats.statefile import check_writable, write_state
from onlinesci.kafka.replay import by_time
from onlinesci.kafka.replay.audit import Audit, Verdict
from onlinesci.kafka.replay.feed import locate
from onlinesci.kafka.replay.ledger import Difference
from onlinesci.kafka.replay.output import OutputTopic
from onlinesci.kafka.replay.span import find_span, partitions_in
from onlinesci.kafka.topics import topics_of
from onlinesci.offline.comparison import Comparison

_POINT = "an ISO 8601 time, an offset, or two offsets as COVARIATES,LABELS."


def replay(
    config_file: ConfigFile,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="The folder for the results.")
    ] = None,
    start: Annotated[
        str | None, typer.Option("--from", metavar="POINT", help=f"Begin at {_POINT}")
    ] = None,
    stop: Annotated[
        str | None, typer.Option("--to", metavar="POINT", help=f"Stop before {_POINT}")
    ] = None,
    output_topic: Annotated[
        str | None, typer.Option(metavar="NAME", help="Also send the sets to this topic.")
    ] = None,
    save_state: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Save the end, for `state import`.")
    ] = None,
    verify: Annotated[
        bool,
        typer.Option("--verify", help="Recompute the live run, and check its output topic."),
    ] = False,
    also: Also = None,
    alphas: Alphas = None,
) -> None:
    """Run the engine over the topics as they are now, and leave the live deployment alone.

    A time is on the join's clock, and stands for each partition's first record
    at or after it. `publish` stamps records with the present, so to choose by a
    table's own times, set join.clock = "field". Events whose label lies past
    --to stay unsettled. Variants must share the input topics and the clock.
    Under join.repartition, a worker must have made the copies.

    --verify starts from the journal's oldest copy of the state whose inputs
    remain. It needs a temporary file of about twice the size of the output.
    Workers may be running.
    """
    if verify and any((start, stop, output_topic, save_state, also, alphas)):
        raise InputError("--verify recomputes the whole run as it was, and takes only --out")
    configs = variants(config_file, also, alphas)
    if verify:
        return _verify(configs, out)
    if out is None:
        raise InputError("name the folder for the results with --out DIR")
    if len(configs) > 1 and (output_topic or save_state):
        raise InputError("--output-topic and --save-state take one configuration and one alpha")
    if save_state and save_state.parent.resolve() != out.resolve():
        check_writable(save_state)
    by_time.check_comparable(configs)
    setups = {name: make_setup(c, outcomes=True, compare=True) for name, c in configs.items()}
    config = next(iter(configs.values()))
    cluster = connect(config)
    span = find_span(cluster, topics_of(config), start, stop)
    topic = (
        None if output_topic is None else OutputTopic(cluster, output_topic, partitions_in(span))
    )
    quiet_collector()
    with Comparison(out, setups, locate) as comparison, progress_bar("Replaying") as progress:
        runs = [(setups[name], results) for name, results in comparison.results.items()]
        ended = by_time.replay(cluster, span, runs, topic.emit if topic else None, progress)
        frames = [[checkpoint.snapshot(*end)] if save_state else [] for end in ended]
        if topic:
            topic.finish()
        summaries = comparison.finish()
    if save_state:
        write_state(save_state, frames)
    print_summaries(summaries)


def _verify(configs: dict[str, Config], out: Path | None) -> None:
    [(name, config)] = configs.items()
    setup = make_setup(config, outcomes=out is not None, compare=out is not None)
    audit = Audit(connect(config), setup)
    quiet_collector()
    with contextlib.ExitStack() as opened:
        comparison = out and opened.enter_context(Comparison(out, {name: setup}, locate))
        progress = opened.enter_context(progress_bar("Verifying"))
        verdict = audit.run(comparison.results[name] if comparison else None, progress)
        if comparison:
            comparison.finish()
    if verdict.first is not None:
        raise OnlineSCIError(_describe(verdict, verdict.first, config.topics.output))
    topic, found = repr(config.topics.output), f"{verdict.matched:,} sets"
    made = f"recomputed from {verdict.commits:,} commits"
    if verdict.altered or verdict.beyond_retention:
        print(f"Verified in part: {topic} holds the {found} {made}.")
    else:
        print(f"Verified: {topic} holds exactly the {found} {made}.")
    if verdict.altered:
        print(_altered(verdict))
    if verdict.beyond_retention:
        print(f"Not checked: {verdict.beyond_retention:,} older sets, whose records are gone.")


def _altered(verdict: Verdict) -> str:
    faults = sorted({fault for one in verdict.altered for fault in one.faults})
    upgraded = all(one.upgraded for one in verdict.altered)
    return (
        f"Not checked: {verdict.altered_sets:,} sets of the first release, from where a fault "
        f"that has been corrected since altered its run: {'; '.join(faults)}. "
        + ("The run is checked again from the upgrade on." if upgraded else "Upgrade the workers.")
    )


def _describe(verdict: Verdict, first: Difference, topic: str) -> str:
    made = f"recomputed from {first.origin} as {_text(first.recomputed)}"
    found = f"published in {first.place} as {_text(first.published)}"
    if first.published is None:
        detail = f"is missing; it was {made}"
    elif first.recomputed is None:
        detail = f"is one too many; it was {found}"
    else:
        detail = f"differs; it was {made}, and {found}"
    return (
        f"{topic!r} is not what the run gives: {verdict.matched:,} sets match, "
        f"{verdict.missing:,} are missing and {verdict.stray:,} do not belong. "
        f"First, the set of event {first.event_id!r} {detail}"
    )


def _text(value: bytes | None) -> str:
    return (value or b"")[:2000].decode(errors="backslashreplace")
