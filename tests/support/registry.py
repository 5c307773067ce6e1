"""A loopback server that speaks the part of the Schema Registry's REST API that clients use."""

import base64
import json
import threading
import uuid
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, unquote, urlsplit

from tests.support.waiting import free_port


class Registry:
    """Entering starts it. `stop` and `resume` keep its port and its schemas."""

    def __init__(self, user_info=None):
        """`user_info` is the `name:password` that it asks for."""
        self._port = free_port()
        self.url = f"http://127.0.0.1:{self._port}"
        self.subjects = {}  # the ids of each one's versions
        self.requests = []  # (method, path)
        self.failing = None  # a status to answer everything with, or "hang"
        self.refusing = None  # a status to answer registrations with
        self.contexts = {}  # another registry for a subject, whose ids need that subject
        self._user_info = user_info
        self._schemas = []
        self._lock = threading.Lock()
        self._stopped = threading.Event()
        self._server = None

    def resume(self):
        self.failing = None
        if self._server is None:
            self._stopped.clear()
            self._server = ThreadingHTTPServer(("127.0.0.1", self._port), _Handler)
            self._server.registry = self
            threading.Thread(target=self._server.serve_forever, args=(0.02,), daemon=True).start()
        return self

    def stop(self):
        """Refuse connections."""
        if self._server is not None:
            self._stopped.set()
            self._server.shutdown()
            self._server.server_close()
            self._server = None

    def __enter__(self):
        return self.resume()

    def __exit__(self, *_):
        self.stop()

    def answer(self, method, path, body, authorization, subject=None):
        """The status and the document, or `None` for no answer."""
        self.requests.append((method, path))
        if self.failing == "hang":
            self._stopped.wait(60)
            return None
        if self.failing:
            return _error(self.failing, "The registry is failing")
        if self._user_info:
            expected = "Basic " + base64.b64encode(self._user_info.encode()).decode()
            if authorization != expected:
                return _error(401, "Unauthorized")
        if subject in self.contexts:
            return self.contexts[subject].answer(method, path, body, None)
        with self._lock:
            return self._route(method, [unquote(part) for part in path.split("/")[1:]], body)

    def _route(self, method, parts, body):
        match method, parts:
            case "GET", ["subjects"]:
                return 200, list(self.subjects)
            case "GET", ["schemas", "types"]:
                return 200, ["JSON", "PROTOBUF", "AVRO"]
            case "GET", ["schemas", "ids" | "guids" as by, wanted]:
                found = [s for s in self._schemas if str(s[by[:-1]]) == wanted]
                return (200, found[0]) if found else _error(40403, "Schema not found")
            case "POST", ["subjects", subject, "versions"]:
                return self._register(subject, body)
            case _, ["subjects", subject, *_] if subject not in self.subjects:
                return _error(40401, "Subject not found")
            case "POST", ["subjects", subject]:
                found = self._find(body)
                if found is None or found["id"] not in self.subjects[subject]:
                    return _error(40403, "Schema not found")
                return self._version(subject, self.subjects[subject].index(found["id"]) + 1)
            case "GET", ["subjects", subject, "versions", version]:
                latest = len(self.subjects[subject])
                return self._version(subject, latest if version == "latest" else int(version))
        return _error(404, "HTTP 404 Not Found")

    def _register(self, subject, body):
        if self.refusing:
            return _error(self.refusing, "The schema is refused")
        if (found := self._find(body)) is None:
            number = len(self._schemas) + 1
            found = {**_content(body), "id": number, "guid": str(uuid.uuid4())}
            self._schemas.append(found)
        versions = self.subjects.setdefault(subject, [])
        if found["id"] not in versions:
            versions.append(found["id"])
        return self._version(subject, versions.index(found["id"]) + 1)

    def _find(self, body):
        return next((s for s in self._schemas if _content(s) == _content(body)), None)

    def _version(self, subject, version):
        if not 0 < version <= len(self.subjects[subject]):
            return _error(40402, "Version not found")
        schema = self._schemas[self.subjects[subject][version - 1] - 1]
        return 200, {**schema, "subject": subject, "version": version}


def _content(body):
    """The registry leaves out the type of an Avro schema, and an empty list of references."""
    keys = ("schema", "schemaType", "references")
    return {key: body[key] for key in keys if body.get(key) and body[key] != "AVRO"}


def _error(code, message):
    return int(str(code)[:3]), {"error_code": code, "message": message}


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        sent = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        answer = self.server.registry.answer(
            self.command,
            urlsplit(self.path).path,
            json.loads(sent) if sent else None,
            self.headers.get("Authorization"),
            dict(parse_qsl(urlsplit(self.path).query)).get("subject"),
        )
        if answer is not None:
            data = json.dumps(answer[1]).encode()
            self.send_response(answer[0])
            self.send_header("Content-Type", "application/vnd.schemaregistry.v1+json")
            self.send_header("Content-Length", str(len(data)))
            self.end_headers()
            self.wfile.write(data)

    do_POST = do_GET

    def log_message(self, *_):
        """`Registry.requests` has them."""
