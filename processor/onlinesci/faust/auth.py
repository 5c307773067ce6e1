"""`kafka.token_source`, for a Faust app."""

import asyncio
import ssl

from aiokafka.abc import AbstractTokenProvider
from faust.auth import OAuthCredentials

from onlinesci.config import Config
from onlinesci.kafka.auth import Tokens


def token_credentials(config: Config) -> OAuthCredentials:
    """The app's `broker_credentials`. TLS follows `[kafka.client]`: its protocol and its CA."""
    client, context = config.kafka.client, None
    if str(client.get("security.protocol")).upper() != "SASL_PLAINTEXT":
        context = ssl.create_default_context(cafile=str(client.get("ssl.ca.location", "")) or None)
    return OAuthCredentials(oauth_cb=_Provider(Tokens(config.kafka)), ssl_context=context)


class _Provider(AbstractTokenProvider):  # type: ignore[misc]
    """aiokafka asks at each connection, and again before the broker ends its session."""

    def __init__(self, tokens: Tokens) -> None:
        self._tokens = tokens
        self._extensions: dict[str, str] = {}

    async def token(self) -> str:
        text, _, *more = await asyncio.to_thread(self._tokens.get)
        self._extensions = more[1] if len(more) == 2 else {}
        return str(text)

    def extensions(self) -> dict[str, str]:
        return self._extensions
