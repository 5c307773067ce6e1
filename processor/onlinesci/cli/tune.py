import sys
from typing import Annotated

import typer

from onlinesci.cli.common import ConfigFile, TableFile, read_config
from onlinesci.offline import tune as tuning


def tune(
    config_file: ConfigFile,
    table: TableFile,
    stream: Annotated[
        str | None, typer.Option(metavar="NAME", help="Use this stream alone. Default: all.")
    ] = None,
    selection: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="The selection to tune, if there are several."),
    ] = None,
) -> None:
    """Choose a threshold's parameters on a labelled table. The output is TOML.

    It runs the paper's procedure on the last 20,000 labelled rows of each
    stream. With the section that it prints there is no warm-up, and the budget
    and the correction are off unless you enable them. So give a model that
    learns a holdout too.
    """
    config = tuning.one_selection(read_config(config_file), selection)
    [(name, spec)] = config.specs().items()
    alpha = spec.task.alpha
    section = f"selections.{name}" if name.isascii() else f'selections."{name}"'
    found = tuning.tune(config, table, stream)
    plan = found.trials[0].plan
    tidy = float(f"{plan.initial:.12g}")
    print(f"[{section}.threshold]" if name else "[threshold]")
    print(f"initial = {tidy if tidy < found.bound else plan.initial}\nstep = {plan.step:.6g}")
    print(f"decay = {plan.decay:g}\nclock = {plan.clock}\n")
    for line in _evidence(found, alpha):
        print(f"# {line}".rstrip())
    if not found.informative and plan.initial > 0.999 * found.bound > 1:
        print(
            f"warning: these errors need a threshold above task.bound = {found.bound:g}, so "
            "intervals will be unbounded. Raise task.bound or task.scale.",
            file=sys.stderr,
        )
    if found.critical_level is not None:
        print(
            f"warning: alpha = {alpha:g} is below the critical level of this model, about "
            f"{found.critical_level:.2g}: no threshold meets it on these events. "
            f"Raise {section if name else 'task'}.alpha, or improve the model.",
            file=sys.stderr,
        )


def _evidence(found: tuning.Tuning, alpha: float) -> list[str]:
    pooled = f", pooled over {found.streams:,} streams" if found.streams > 1 else ""
    lines = [f"Tuned for alpha = {alpha:g} on {found.events:,} labelled events{pooled}."]
    if found.rejected:
        lines.append(f"{found.rejected:,} records could not be used; a backtest lists them.")
    power = "correct" if found.informative else "mean threshold"
    lines += ["", f"{'step':>10} {'decay':>6} {'selected':>9} {'FCP':>7} {power:>14}"]
    for place, one in enumerate(found.trials):
        remark = "  froze" * one.froze + "  <- kept" * (place == 0)
        lines.append(
            f"{one.plan.step:>10.4g} {one.plan.decay:>6g} {one.selected:>9,} {one.fcp:>7.4f} "
            f"{abs(one.power):>14.6g}{remark}"
        )
    lines.append("")
    if found.informative:
        lines.append(
            f"Chance of freezing: {found.freezing:.1%} of {tuning.RUNS} resampled runs of "
            f"{tuning.RUN_EVENTS:,} events, with no restart."
        )
    else:
        lines.append("Chance of freezing: none, as this rule does not depend on the threshold.")
    if found.critical_level is not None:
        lines.append(f"Alpha is below the critical level, about {found.critical_level:.2g}.")
    return lines
