"""OAUTHBEARER tokens, from AWS's signer or from a function that the configuration names."""

import os
import re
import threading
import time
from collections import deque
from collections.abc import Callable
from typing import Any

from onlinesci.config.schema import KafkaConfig
from onlinesci.errors import InputError, OnlineSCIError
from onlinesci.monitoring import logs
from onlinesci.section import import_object

MSK = "aws-msk-iam"

Token = tuple[Any, ...]
"""The text and its expiry in epoch seconds; then, if given, a principal and SASL extensions."""

_KEY = "kafka.token_source"
_BEARER = re.compile(r"[\w.~+/-]+=*", re.ASCII)  # RFC 7628
_MSK_REGION = re.compile(r"\.kafka(?:-serverless)?\.([a-z0-9-]+)\.amazonaws\.com")
_LIKE_A_TOKEN = re.compile(r"[\w.~+=-]{24,}")
_LATEST_S = 1e11  # an expiry past this is in milliseconds
_recent: deque[str] = deque(maxlen=16)


def without_tokens(text: str) -> str:
    for token in tuple(_recent):
        text = text.replace(token, "[secret]")
    return text


class Tokens:
    """One token serves all clients for half of its life. Any thread may ask."""

    def __init__(self, kafka: KafkaConfig) -> None:
        if kafka.token_source is None:
            raise InputError(f"{_KEY} is not set")
        self._name = kafka.token_source
        self._source = _signer(kafka) if self._name == MSK else import_object(self._name, _KEY)
        if not callable(self._source):
            raise InputError(f"{_KEY}: {self._name!r} is not a function")
        given = kafka.client
        self.settings = {"security.protocol": "SASL_SSL", "sasl.mechanism": "OAUTHBEARER"}
        for key in ("sasl.mechanism", "sasl.mechanisms", "security.protocol"):
            fits = ("SASL_SSL", "SASL_PLAINTEXT") if "protocol" in key else ("OAUTHBEARER",)
            if str(given.get(key, fits[0])).upper() not in fits:
                raise InputError(f"{_KEY} needs {key} = {fits[0]!r} under [kafka.client], or none")
        self._lock = threading.Lock()
        self._token: Token = ("", 0.0)
        self._renew_s = 0.0

    def get(self) -> Token:
        """While the source fails, the last token serves until it expires."""
        with self._lock:
            if (now_s := time.time()) >= self._renew_s:
                try:
                    self._token = self._fetch()
                    self._renew_s = (now_s + self._token[1]) / 2
                except OnlineSCIError as error:
                    if logs.is_configured() and self._token[0]:
                        logs.throttled("token", "the token was not renewed", detail=str(error))
                    if self._token[1] < time.time() + 1:
                        raise
            return self._token

    def serve(self, _: str) -> Token:
        """librdkafka's callback, which it calls from a thread of its own.

        An exception would be left in that thread. An expired token makes it ask again in 10 s.
        """
        try:
            return self.get()
        except OnlineSCIError:
            return "expired", 1.0

    def _fetch(self) -> Token:
        try:
            found = self._source()
        except Exception as error:
            said = _LIKE_A_TOKEN.sub("[secret]", without_tokens(logs.scrub(str(error))))
            cause = f"{type(error).__name__}: {said[:300]}"
            raise OnlineSCIError(f"{_KEY}: {self._name!r} raised {cause}") from None
        match found:
            case (str(text), int() | float() as expiry_s, *more) if _are_extras(more):
                _recent.append(text)
            case _:
                raise InputError(f"{_KEY}: {self._name!r} must return (token, expiry in seconds)")
        if not _BEARER.fullmatch(text):
            raise InputError(f"{_KEY}: the token is empty, or has a space or another stray sign")
        if not time.time() < expiry_s < _LATEST_S:
            raise InputError(f"{_KEY}: the expiry {expiry_s} is no future time in epoch seconds")
        return text, float(expiry_s), *more


def _are_extras(more: list[Any]) -> bool:
    match more:
        case [] | [str()]:
            return True
        case [str(), dict(extensions)]:
            return all(isinstance(part, str) for pair in extensions.items() for part in pair)
    return False


def _signer(kafka: KafkaConfig) -> Callable[[], Token]:
    try:
        from aws_msk_iam_sasl_signer import MSKAuthTokenProvider
    except ImportError:
        raise InputError(f"{_KEY} = {MSK!r} needs: pip install 'onlinesci[msk]'") from None
    named = _MSK_REGION.search(kafka.bootstrap_servers)
    region = kafka.aws_region or (named and named[1])
    region = region or os.environ.get("AWS_REGION") or os.environ.get("AWS_DEFAULT_REGION")
    if not region:
        raise InputError("set kafka.aws_region: the brokers' names do not give the region")

    def sign() -> Token:
        try:
            token, expiry_ms = MSKAuthTokenProvider.generate_auth_token(region)
        except AttributeError:  # how the signer fails on finding none
            raise LookupError("no AWS credentials were found") from None
        return token, expiry_ms / 1000

    return sign
