"""Questions to the Schema Registry, with each failure sorted: the record's fault, or an outage."""

import re
from collections.abc import Callable
from typing import Any, TypeVar
from uuid import UUID

import msgspec
from confluent_kafka.schema_registry import Schema, SchemaRegistryClient
from confluent_kafka.schema_registry.error import SchemaRegistryError

from onlinesci.config.schema import RegistryConfig
from onlinesci.errors import InputError, OnlineSCIError, UnusableError
from onlinesci.formats.documents import RegistryUnavailableError

Answer = TypeVar("Answer")

# The callers retry, and stay responsive meanwhile.
_DEFAULTS = {"timeout": 5.0, "max.retries": 0}
_NUMBERS = re.compile(r"timeout|max\.retries|cache\..*|retries\..*")
_DENIED = (401, 403)
_NO_SUCH_SCHEMA = 40403


class RegistryClient:
    def __init__(self, config: RegistryConfig) -> None:
        self.address = re.sub(r"(?<=//)[^/]*@", "", config.url)  # without a password
        settings: dict[str, Any] = _DEFAULTS | config.client | {"url": config.url}
        try:
            for key in filter(_NUMBERS.fullmatch, settings):  # the environment gives text
                settings[key] = msgspec.convert(settings[key], float, strict=False)
            if not re.match(r"https?://", config.url):
                raise ValueError("registry.url must begin with http:// or https://")
            self._client = SchemaRegistryClient(settings)
        except Exception as error:
            raise InputError(f"[registry]: {error}") from None

    def check(self) -> None:
        self._ask(self._client.get_schema_types, lambda error: None)

    def schema(
        self, identifier: int | UUID, subject: str | None = None
    ) -> tuple[str, str, dict[str, str]]:
        """Its kind, its text, and the texts that it refers to by name, each before its user."""

        def ask() -> tuple[str, str, dict[str, str]]:
            if isinstance(identifier, UUID):
                schema = self._client.get_schema_by_guid(str(identifier))
            else:
                schema = self._by_id(identifier, subject)
            if schema.schema_str is None:
                raise ValueError("its answer has no schema")
            kind = schema.schema_type or "AVRO"
            return kind, schema.schema_str, {} if kind == "JSON" else self._referred(schema)

        def judge(error: SchemaRegistryError) -> None:
            if error.http_status_code == 404:
                if error.error_code != _NO_SUCH_SCHEMA:
                    self.check()  # a proxy, or a wrong URL, says 404 to everything
                raise UnusableError("malformed", f"the Schema Registry has no schema {identifier}")

        return self._ask(ask, judge)

    def register(self, subject: str, kind: str, text: str) -> int:
        """The schema's id. One that is registered already needs no permission to write."""
        schema = Schema(text, kind)

        def ask() -> int:
            try:
                return int(self._client.lookup_schema(subject, schema).schema_id or 0)
            except SchemaRegistryError as error:
                if error.http_status_code != 404:
                    raise
            return int(self._client.register_schema(subject, schema))

        def judge(error: SchemaRegistryError) -> None:
            if error.http_status_code in (*_DENIED, 404, 409, 422):
                remedy = (
                    "The subject holds another schema: use another topic, or delete the subject"
                    if error.http_status_code == 409
                    else "Check registry.url, the credentials and their permissions"
                )
                raise OnlineSCIError(
                    f"the Schema Registry at {self.address} refuses the schema of {subject!r}: "
                    f"{str(error)[:300]}. {remedy}"
                )

        return self._ask(ask, judge)

    def _by_id(self, number: int, subject: str | None) -> Schema:
        """Only a subject leads into another context, but a producer may use another subject."""
        try:
            if subject is not None:
                return self._client.get_schema(number, subject)
        except SchemaRegistryError as error:
            if error.http_status_code not in (*_DENIED, 404):
                raise
        self._client.clear_caches()  # it would answer with the same id of another context
        return self._client.get_schema(number)

    def _referred(self, schema: Schema) -> dict[str, str]:
        texts: dict[str, str] = {}
        for reference in schema.references or ():
            found = self._client.get_version(reference.subject or "", reference.version or 0, True)
            texts |= self._referred(found.schema)
            texts[reference.name or ""] = found.schema.schema_str or ""
        return texts

    def _ask(
        self, question: Callable[[], Answer], judge: Callable[[SchemaRegistryError], None]
    ) -> Answer:
        """`judge` raises for a refusal that is final. Any other failure is an outage."""
        try:
            return question()
        except SchemaRegistryError as error:
            judge(error)
            cause = str(error)[:300]
            if error.http_status_code in _DENIED:
                cause += ": check the credentials under [registry.client]"
        except Exception as error:  # the HTTP library differs between releases of the client
            cause = f"{type(error).__name__}: {error}"
        raise RegistryUnavailableError(f"cannot use the Schema Registry at {self.address}: {cause}")
