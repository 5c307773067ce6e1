"""Local receivers that refuse what each service documents that it refuses.

Each also records the text that it would show, and whatever in the request would mention or link.
"""

import base64
import contextlib
import email
import email.policy
import html
import json
import re
import threading
import time
from collections import defaultdict
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from socketserver import StreamRequestHandler, ThreadingTCPServer

import jsonschema

SECRET = "hush4471hush"
ACTIVE = re.compile(
    r"<[!@#]|<at>|</?a\b|@\w|\]\(|\w://|mailto:|tel:|\w[.。．][a-z]{2}|\d\.\d+\.\d|\{\{|\\\\|&\w+;|\n"
)
"""What some client turns into a mention, a link or another line, even in plain text."""


def only(required, **properties):
    return {
        "type": "object", "required": required.split(), "properties": properties,
        "additionalProperties": False,
    }  # fmt: skip


def many(item, most=50):
    return {"type": "array", "items": item, "minItems": 1, "maxItems": most}


FLAG, TEXT = {"type": "boolean"}, {"type": "string", "minLength": 1}
_SLACK_TEXT = only(
    "type text",
    type={"enum": ["plain_text", "mrkdwn"]},
    text=TEXT | {"maxLength": 3000},
    emoji=FLAG,
)
SLACK = only(
    "text",
    text=TEXT | {"maxLength": 40_000},
    blocks=many(only("type text", type={"const": "section"}, text=_SLACK_TEXT)),
    **dict.fromkeys(("mrkdwn", "link_names", "unfurl_links", "unfurl_media"), FLAG),
)
_RUN = only("type text", type={"const": "TextRun"}, text=TEXT)  # the element with no Markdown
_CARD = only(
    "type version body",
    type={"const": "AdaptiveCard"},
    version={"enum": ["1.2", "1.3", "1.4", "1.5"]},
    body=many(only("type inlines", type={"const": "RichTextBlock"}, inlines=many(_RUN))),
    **{"$schema": TEXT},
)
_KIND = {"const": "application/vnd.microsoft.card.adaptive"}
_ATTACHMENT = only(
    "contentType content", contentType=_KIND, contentUrl={"type": "null"}, content=_CARD
)
TEAMS = only("type attachments", type={"const": "message"}, attachments=many(_ATTACHMENT))


def _document(request, body, schema):
    assert request.headers["Content-Type"] == "application/json"
    jsonschema.validate(document := json.loads(body), schema)
    return document


def slack(request, body):
    assert request.path == f"/slack/services/T0/B0/{SECRET}"
    message = _document(request, body, SLACK)
    shown = message["blocks"][0]["text"]
    assert shown["type"] == "plain_text" and message["mrkdwn"] is False
    assert not re.search("[<>]|&(?!amp;|lt;|gt;)", message["text"] + shown["text"])
    return 200, html.unescape(shown["text"])


def teams(request, body):
    assert request.path == f"/teams/invoke?sp=%2Ftriggers%2Fmanual%2Frun&sig={SECRET}"
    assert len(body) <= 28_000
    card = _document(request, body, TEAMS)["attachments"][0]["content"]
    return 202, card["body"][0]["inlines"][0]["text"]


def ntfy(request, body):
    """Its options are headers, and a body that is long or not UTF-8 becomes an attachment."""
    assert request.path == f"/ntfy/{SECRET}" and 0 < len(body) <= 4096
    assert request.headers["Authorization"] == f"Basic {base64.b64encode(b':tk_a/b').decode()}"
    assert request.headers["Content-Type"].startswith("text/plain")
    plain = "host accept accept-encoding user-agent content-type content-length authorization"
    assert {name.lower() for name in request.headers} <= set(plain.split())
    return 200, body.decode()


def webhook(request, body):
    alert = _document(request, body, {"type": "object"})
    assert request.headers["Idempotency-Key"] == alert["alert_id"]
    return 200, alert["text"]


class _Web(BaseHTTPRequestHandler):
    def do_POST(self):
        world, name = self.server.world, self.path.split("/")[1]
        body = self.rfile.read(int(self.headers["Content-Length"]))
        world.calls[name].append(time.monotonic())
        if world.script[name]:
            status, headers, answer = world.script[name].pop(0)
        else:
            try:
                status, text = globals()[name](self, body)
                world.shown[name].append(text)
                headers, answer = {}, "ok"
            except (AssertionError, ValueError, LookupError, jsonschema.ValidationError) as error:
                status, headers, answer = 400, {}, f"invalid_payload: {error!r}"
        self.send_response(status)
        for header in headers.items():
            self.send_header(*header)
        self.end_headers()
        self.wfile.write(answer.replace("PATH", self.path).encode())

    def log_message(self, *_):
        pass


class _Smtp(StreamRequestHandler):
    """Refuses a recipient whose name is a status. With `world.tls` it wants a login under it."""

    def say(self, text):
        self.connection.sendall(f"{text}\r\n".encode())

    def handle(self):
        world, recipients, is_private = self.server.world, [], False
        may_send = world.tls is None
        self.say("220 here")
        while line := self.rfile.readline().decode("ascii").strip():
            world.commands.append(verb := line.split()[0].upper())
            if verb == "EHLO":
                offer = "STARTTLS" if world.tls and not is_private else "AUTH PLAIN"
                self.say(f"250-here\r\n250 {offer}")
            elif verb == "STARTTLS":
                self.say("220 go on")
                try:
                    self.connection = world.tls.wrap_socket(self.connection, server_side=True)
                except OSError:
                    return
                self.rfile, is_private = self.connection.makefile("rb"), True
            elif verb == "AUTH":
                may_send = base64.b64decode(line.split()[2]) == f"\0ops\0{SECRET}".encode()
                self.say("235 welcome" if may_send else "535 wrong password")
            elif verb == "MAIL" and not may_send:
                self.say("530 log in first")
            elif verb == "RCPT" and (status := re.search(r"<(\d{3})@", line)):
                self.say(f"{status[1]} no such mailbox")
            elif verb == "DATA":
                self.say("354 go on")
                self.take(recipients)
            elif verb == "QUIT":
                return  # without the answer, as some servers do
            else:
                recipients += re.findall("<(.*)>", line) if verb == "RCPT" else []
                self.say("250 ok")

    def take(self, recipients):
        lines = list(iter(self.rfile.readline, b".\r\n"))
        data = b"".join(line.removeprefix(b".") for line in lines)
        message = email.message_from_bytes(data, policy=email.policy.default)
        is_sound = all(len(line) <= 1000 and line.endswith(b"\r\n") for line in lines)
        if not (is_sound and data.isascii() and message["Date"] and message["From"]):
            return self.say("554 not a message")
        self.server.world.mails.append((recipients, message))
        self.server.world.shown["mail"].append(message.get_content().rstrip("\r\n"))
        self.say("250 queued")


class World:
    """`script[name]` lists answers to give first: a status, headers and a body."""

    def __init__(self):
        self.shown, self.calls, self.script = (defaultdict(list) for _ in range(3))
        self.mails, self.commands, self.tls = [], [], None


@contextlib.contextmanager
def stand_ins():
    world, here = World(), ("127.0.0.1", 0)
    with ThreadingHTTPServer(here, _Web) as web, ThreadingTCPServer(here, _Smtp) as smtp:
        for server in (web, smtp):
            server.world, server.daemon_threads = world, True
            threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        host = f"127.0.0.1:{web.server_port}"
        world.section = {
            "webhook_url": f"http://{host}/webhook/hook?token={SECRET}",
            "slack_url": f"http://{host}/slack/services/T0/B0/{SECRET}",
            "teams_url": f"http://{host}/teams/invoke?sp=%2Ftriggers%2Fmanual%2Frun&sig={SECRET}",
            "ntfy_url": f"http://:tk_a%2Fb@{host}/ntfy/{SECRET}",
            "mail_url": f"smtp://127.0.0.1:{smtp.server_address[1]}",
            "mail_from": "Prices <alerts@example.com>",
            "mail_to": ["desk@example.com"],
        }
        try:
            yield world
        finally:
            web.shutdown()
            smtp.shutdown()
