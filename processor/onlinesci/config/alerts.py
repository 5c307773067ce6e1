"""The `[alerts]` section. Only `onlinesci alerts` reads it, and checks what its values mean."""

from typing import Annotated

from msgspec import Meta, field

from onlinesci.section import Name, Number, Positive, Section


class AlertsConfig(Section, frozen=True):
    quantity: Annotated[Name, Meta(max_length=60)] = "value"
    unit: Annotated[str, Meta(max_length=30)] = ""
    decimals: Annotated[int, Meta(ge=0, le=12)] | None = None
    timezone: Name | None = None
    timezones: dict[str, Name] = field(default_factory=dict)  # by stream

    above: Number | None = None
    below: Number | None = None
    cooldown: str | None = None
    max_age: str = "1d"

    webhook_url: str = ""
    slack_url: str = ""
    teams_url: str = ""
    ntfy_url: str = ""
    mail_url: str = ""
    mail_from: str = ""
    mail_to: str | list[str] = ""
    timeout_s: Positive = 10.0
    attempts: Annotated[int, Meta(ge=1, le=100)] = 8

    app_id: Name | None = None
    topic: Name | None = None
    metrics_port: Annotated[int, Meta(ge=0, le=65535)] = 9465

    def __repr__(self) -> str:
        return "AlertsConfig(...)"  # the URLs are secrets
