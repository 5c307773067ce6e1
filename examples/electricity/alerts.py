"""Price alerts set by variables, where `onlinesci alerts` has a file. See docs/alerts.md.

ALERTS_ABOVE=60 python examples/electricity/alerts.py worker -l info --without-web

ALERTS_ABOVE, ALERTS_BELOW    the price limits; give one or both
ALERTS_COOLDOWN_S             0: the least time between two alerts of a zone
ALERTS_WEBHOOK_URL            where to POST each alert
ALERTS_WEBHOOK_TIMEOUT_S      5: for one attempt
ALERTS_BROKER                 kafka://localhost:9092
ALERTS_SETS_TOPIC             prediction-sets
ALERTS_TOPIC                  price-alerts
ALERTS_APP_ID                 price-alerts: the consumer group, and the prefix of its own topics
ALERTS_DATA_DIR               APP_ID-data: Faust's working folder. The state is in Kafka
"""

import math
import os
import sys
from typing import NoReturn
from urllib.parse import urlsplit

from onlinesci.alerts.app import Alerts
from onlinesci.config import make_config
from onlinesci.errors import InputError


def refuse(message: str) -> NoReturn:
    print(f"error: {message}", file=sys.stderr)
    sys.exit(2)


def setting(name: str, default: str = "") -> str:
    return os.environ.get(f"ALERTS_{name}", "").strip() or default


def number(name: str, at_least: float = -math.inf) -> float | None:
    if not (text := setting(name)):
        return None
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        refuse(f"ALERTS_{name} is {text!r}, not a number")
    if value < at_least:
        refuse(f"ALERTS_{name} is {text}, and must be at least {at_least:g}")
    return value


APP_ID = setting("APP_ID", "price-alerts")
SETS_TOPIC = setting("SETS_TOPIC", "prediction-sets")
BROKER = setting("BROKER", "kafka://localhost:9092")
COOLDOWN_S = number("COOLDOWN_S", at_least=0)
section = {
    "quantity": "price",
    "app_id": APP_ID,
    "topic": setting("TOPIC", "price-alerts"),
    "above": number("ABOVE"),
    "below": number("BELOW"),
    "cooldown": f"{min(max(COOLDOWN_S, 0.001), 999_999_999):.3f}s" if COOLDOWN_S else None,
    "max_age": "9999w",
    "webhook_url": setting("WEBHOOK_URL"),
    "timeout_s": number("WEBHOOK_TIMEOUT_S", at_least=0.1) or 5,
    "attempts": 5,
}
if section["above"] is None and section["below"] is None:
    refuse("set a price limit: ALERTS_ABOVE, ALERTS_BELOW or both")
if section["topic"] == SETS_TOPIC:
    refuse("ALERTS_TOPIC and ALERTS_SETS_TOPIC must be different topics")
try:
    broker = urlsplit(BROKER)
    usable = broker.scheme == "kafka" and broker.hostname and broker.port != 0
except ValueError:
    usable = False
if not usable:
    refuse("ALERTS_BROKER must look like kafka://host:port")

WORKER = f"{APP_ID}-worker"  # its real names are not known here, and must clash with none
sections = {
    "task": {"kind": "regression"},
    "kafka": {"bootstrap_servers": broker.netloc, "group_id": WORKER},
    "topics": {"output": SETS_TOPIC, "covariates": WORKER, "labels": WORKER},
    "alerts": section,
}
try:
    app = Alerts(make_config(sections), datadir=setting("DATA_DIR", f"{APP_ID}-data")).app
except InputError as error:
    told = str(error)
    for key in ("webhook_url", "above", "below", "topic"):
        told = told.replace(f"alerts.{key}", f"ALERTS_{key.upper()}")
    refuse(told)

if __name__ == "__main__":
    app.main()
