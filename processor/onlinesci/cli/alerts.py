import sys
import threading
from typing import Annotated

import typer

from onlinesci.cli.common import ConfigFile, read_config, stop_on_signals
from onlinesci.errors import InputError
from onlinesci.monitoring import logs


def alerts(
    config_file: ConfigFile,
    until_caught_up: Annotated[
        bool,
        typer.Option("--until-caught-up", help="Exit once the sets written so far are dealt with."),
    ] = False,
) -> None:
    """Send the worker's sets as sentences: to a webhook, Slack, Teams, ntfy, mail or here."""
    config = read_config(config_file)
    if config.log.format == "json":  # a failure to start is then JSON too
        logs.configure(config)
    try:
        from onlinesci.alerts.run import run_alerts
    except ModuleNotFoundError as error:
        if error.name not in ("faust", "aiokafka", "aiohttp", "yarl"):
            raise
        raise InputError("alerts need the faust extra: pip install 'onlinesci[faust]'") from None
    stop = threading.Event()
    stop_on_signals(stop)
    run_alerts(config, _show, stop, until_caught_up)


def _show(sentence: str) -> None:
    encoding = sys.stdout.encoding or "utf-8"
    print(sentence.encode(encoding, "replace").decode(encoding), flush=True)
