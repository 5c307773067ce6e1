"""One attempt to hand an alert to a webhook, Slack, Teams, ntfy or a mail server.

Apprise 2.4 was tried and left. It gives back a failure's status and body only as log lines, and
ignores `Retry-After` for these services. It turns `<at>` into a Teams mention, and in Slack's
Markdown it restores `<!channel>` after escaping it. It also adds 27 MB to the install, where
aiohttp comes with Faust and smtplib with Python.

Requests go straight to the receiver: `HTTPS_PROXY` is not read, and no redirect is followed.
"""

import asyncio
import base64
import contextlib
import html
import json
import math
import os
import re
import smtplib
import ssl
import time
from collections.abc import Callable
from dataclasses import dataclass
from email.message import EmailMessage
from email.utils import formatdate, getaddresses, parsedate_to_datetime
from typing import Any, Protocol
from urllib.parse import SplitResult, quote, unquote, urlsplit

import aiohttp
from yarl import URL

from onlinesci.alerts.alert import Alert
from onlinesci.config.alerts import AlertsConfig
from onlinesci.errors import InputError

_READ_BYTES = 65_536
_ANSWER_LENGTH = 2000


@dataclass(frozen=True)
class Failure:
    reason: str
    answer: str = ""  # the receiver's own words, without the secrets of its URL
    passing: bool = True  # another attempt may do better
    wait_s: float = 0.0  # as the receiver asks


class Receiver(Protocol):
    async def send(self, alert: Alert) -> Failure | None: ...


def receivers_of(alerts: AlertsConfig) -> dict[str, Receiver]:
    found: dict[str, Receiver] = {}
    for name, payload in _PAYLOADS.items():
        if url := getattr(alerts, f"{name}_url").strip():
            found[name] = _Http(name, url, payload, alerts.timeout_s)
    if alerts.mail_url.strip():
        found["mail"] = _Mail(alerts)
    return found


_Request = tuple[bytes, dict[str, str]]
"""A body and its headers. No header holds users' text."""


def _json(payload: Any, **headers: str) -> _Request:
    return json.dumps(payload).encode(), {"Content-Type": "application/json", **headers}


def _webhook(alert: Alert) -> _Request:
    return _json(alert, **{"Idempotency-Key": alert["alert_id"]})


def _slack(alert: Alert) -> _Request:
    """The block is what the channel shows, and `text` what a notification does."""
    text = html.escape(alert["text"], quote=False)
    plain = {"type": "plain_text", "text": text[:3000], "emoji": False}
    off = dict.fromkeys(("mrkdwn", "link_names", "unfurl_links", "unfurl_media"), False)
    return _json({"text": text, "blocks": [{"type": "section", "text": plain}], **off})


def _teams(alert: Alert) -> _Request:
    """An Adaptive Card, as Workflows want. A `TextRun` has no Markdown, and a `TextBlock` has."""
    run = {"type": "TextRun", "text": alert["text"]}
    card = {
        "$schema": "http://adaptivecards.io/schemas/adaptive-card.json",
        "type": "AdaptiveCard",
        "version": "1.2",
        "body": [{"type": "RichTextBlock", "inlines": [run]}],
    }
    kind = "application/vnd.microsoft.card.adaptive"
    attachment = {"contentType": kind, "contentUrl": None, "content": card}
    return _json({"type": "message", "attachments": [attachment]})


def _ntfy(alert: Alert) -> _Request:
    """A title or a priority can go in the URL's query."""
    return alert["text"].encode(), {"Content-Type": "text/plain; charset=utf-8"}


_PAYLOADS = {"webhook": _webhook, "slack": _slack, "teams": _teams, "ntfy": _ntfy}
_IN_THE_BODY = re.compile(r"Microsoft Teams endpoint returned HTTP error (\d{3})")


class _Http:
    def __init__(
        self, name: str, url: str, payload: Callable[[Alert], _Request], timeout_s: float
    ) -> None:
        parts = _split(url, f"alerts.{name}_url", ("https", "http"))
        if name == "ntfy" and not re.search(r"/[\w-]{1,64}$", parts.path, re.ASCII):
            raise InputError("alerts.ntfy_url must end in the topic: https://ntfy.sh/TOPIC")
        bare = parts._replace(netloc=parts.netloc.rpartition("@")[2]).geturl()
        # A signed URL must arrive as it was written.
        self._url = URL(bare, encoded=bool(re.fullmatch(r"[!-~]+", bare)))
        self._headers = {"Authorization": f"Basic {_basic(parts)}"} if "@" in parts.netloc else {}
        self._name, self._parts, self._payload = name, parts, payload
        self._timeout = aiohttp.ClientTimeout(total=timeout_s)

    async def send(self, alert: Alert) -> Failure | None:
        body, headers = self._payload(alert)
        try:
            async with (
                aiohttp.ClientSession(timeout=self._timeout, headers=self._headers) as session,
                session.post(self._url, data=body, headers=headers, allow_redirects=False) as reply,
            ):
                status, said = reply.status, await _body(reply)
        except (aiohttp.ClientError, OSError, ValueError) as error:
            return _unreached(error)
        if self._name == "teams" and (hidden := _IN_THE_BODY.search(said)):
            status = int(hidden[1])  # the older connectors answer 200 all the same
        if 200 <= status < 300:
            return None
        passing = status >= 500 or status in (408, 429)
        wait_s = _retry_after(reply.headers.get("Retry-After", "")) if passing else 0.0
        return Failure(f"HTTP {status}", _scrubbed(said, self._parts), passing, wait_s)


async def _body(reply: aiohttp.ClientResponse) -> str:
    """As much as comes: the status stands even if the rest is cut off."""
    data = b""
    with contextlib.suppress(aiohttp.ClientError, OSError):
        while len(data) < _READ_BYTES and (more := await reply.content.read(_READ_BYTES)):
            data += more
    return data.decode(errors="replace")


def _retry_after(text: str) -> float:
    try:
        seconds = float(text)
    except ValueError:
        try:
            seconds = parsedate_to_datetime(text).timestamp() - time.time()
        except (ValueError, OverflowError):
            return 0.0
    return max(seconds, 0.0) if math.isfinite(seconds) else 0.0


class _Mail:
    """`smtps://` is TLS from the start. `smtp://` demands STARTTLS with a login or on port 587."""

    def __init__(self, alerts: AlertsConfig) -> None:
        self._parts = _split(alerts.mail_url.strip(), "alerts.mail_url", ("smtp", "smtps"))
        to = [alerts.mail_to] if isinstance(alerts.mail_to, str) else alerts.mail_to
        self._from, self._to = alerts.mail_from, ", ".join(to)
        self._domain = _addresses(self._from, "alerts.mail_from")[0].rpartition("@")[2]
        _addresses(self._to, "alerts.mail_to")
        if not unquote(self._parts.netloc).isascii():
            raise InputError("alerts.mail_url: the login must be in ASCII")
        self._timeout_s = alerts.timeout_s

    async def send(self, alert: Alert) -> Failure | None:
        message = EmailMessage()
        message["From"], message["To"] = self._from, self._to
        message["Subject"], message["Date"] = alert["text"], formatdate()
        message["Message-ID"] = f"<{alert['alert_id']}@{self._domain}>"
        message["Auto-Submitted"] = "auto-generated"
        message.set_content(alert["text"], cte="quoted-printable")
        try:
            refused = await asyncio.to_thread(self._post, message)
        except smtplib.SMTPRecipientsRefused as error:
            return self._refusal(error.recipients, may_repeat=True)
        except smtplib.SMTPResponseException as error:
            return self._refusal({"": (error.smtp_code, error.smtp_error)}, may_repeat=True)
        except smtplib.SMTPNotSupportedError as error:
            return Failure(type(error).__name__, str(error), passing=False)
        except (OSError, ValueError) as error:
            return _unreached(error)
        return self._refusal(refused, may_repeat=False) if refused else None  # the others have it

    def _post(self, message: EmailMessage) -> dict[str, tuple[int, bytes]]:
        parts, tls = self._parts, ssl.create_default_context
        host, timeout_s = parts.hostname or "", self._timeout_s
        server: smtplib.SMTP
        if parts.scheme == "smtps":
            port = parts.port or 465
            server = smtplib.SMTP_SSL(host, port, self._domain, timeout=timeout_s, context=tls())
        else:
            port = parts.port or (587 if parts.username else 25)
            server = smtplib.SMTP(host, port, self._domain, timeout_s)
        with contextlib.closing(server):
            if parts.scheme == "smtp" and (parts.username or port == 587):
                server.starttls(context=tls())
            if parts.username:
                server.login(unquote(parts.username), unquote(parts.password or ""))
            refused = server.send_message(message)
            with contextlib.suppress(OSError):  # it is sent, and must not be sent again
                server.quit()
            return refused

    def _refusal(self, answers: dict[str, Any], may_repeat: bool) -> Failure:
        code = min(code for code, _ in answers.values())
        said = "; ".join(
            f"{to} {text.decode(errors='replace') if isinstance(text, bytes) else text}".strip()
            for to, (_, text) in answers.items()
        )
        return Failure(f"SMTP {code}", _scrubbed(said, self._parts), may_repeat and code < 500)


def _addresses(text: str, key: str) -> list[str]:
    found = [address for _, address in getaddresses([text])]
    fits = all(re.fullmatch(r"[!-?A-~]+@[\w.-]+", one, re.ASCII) for one in found)
    if not (found and fits and text.isprintable()):
        raise InputError(f"{key} is {text!r}; alerts.mail_url needs an address there")
    return found


def _split(url: str, key: str, schemes: tuple[str, ...]) -> SplitResult:
    with contextlib.suppress(ValueError):
        parts = urlsplit(url)
        URL(f"//{parts.netloc.rpartition('@')[2]}")  # it refuses hosts that `urlsplit` takes
        if parts.scheme in schemes and parts.hostname and parts.port != 0:
            return parts
    raise InputError(f"{key} must look like {schemes[0]}://host:port")  # its value is a secret


def _basic(parts: SplitResult) -> str:
    login = f"{unquote(parts.username or '')}:{unquote(parts.password or '')}"
    return base64.b64encode(login.encode()).decode()


def _unreached(error: Exception) -> Failure:
    """Without the error's text, which can hold the URL."""
    cause = getattr(error, "certificate_error", None) or getattr(error, "os_error", error)
    if isinstance(cause, ssl.SSLError):
        said = getattr(cause, "verify_message", None) or getattr(cause, "reason", "")
    else:
        number = getattr(cause, "errno", None) or 0
        said = os.strerror(number) if number > 0 else getattr(cause, "strerror", "")
    return Failure(type(error).__name__, str(said or ""))


def _scrubbed(answer: str, parts: SplitResult) -> str:
    """A receiver may quote the request. Any part of a URL but its host can be the secret."""
    steps = parts.path.split("/")
    values = [pair.partition("=")[2] or pair for pair in parts.query.split("&")]
    secrets = {parts.query, parts.password or parts.username or ""}
    secrets |= {one for one in (parts.path, steps[-1], *values) if len(one) >= 4}
    secrets |= {step for step in steps if len(step) >= 9}
    secrets |= {_basic(parts)} if "@" in parts.netloc else set()
    secrets |= {unquote(one) for one in secrets}
    for spell in (html.escape, lambda s: quote(s, safe=""), lambda s: s.replace("/", "\\/")):
        secrets |= set(map(spell, secrets))
    if longest_first := sorted(filter(None, secrets), key=len, reverse=True):
        answer = re.sub("|".join(map(re.escape, longest_first)), "[secret]", answer)
    return answer.strip()[:_ANSWER_LENGTH]
