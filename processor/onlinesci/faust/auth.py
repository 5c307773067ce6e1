"""The security settings under `[kafka]`, for a Faust app."""

import asyncio
import ssl
import tempfile
from pathlib import Path

from aiokafka.abc import AbstractTokenProvider
from faust.auth import Credentials, OAuthCredentials, SASLCredentials, SSLCredentials

from onlinesci.config import Config
from onlinesci.errors import InputError
from onlinesci.kafka.auth import Tokens

_WITH_PASSWORDS = ("PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512")


def credentials(config: Config) -> Credentials | None:
    """The app's `broker_credentials`, from librdkafka's settings. What has no match is refused."""
    if config.kafka.token_source:
        return token_credentials(config)
    client = _client(config)
    protocol = client.get("security.protocol", "PLAINTEXT").upper()
    if not protocol.startswith("SASL"):
        return SSLCredentials(_tls(client)) if protocol == "SSL" else None
    mechanism = client.get("sasl.mechanism", client.get("sasl.mechanisms", "GSSAPI")).upper()
    if mechanism not in _WITH_PASSWORDS:
        raise InputError(
            f"kafka.client: under Faust, sasl.mechanism is one of {', '.join(_WITH_PASSWORDS)}, "
            f"not {mechanism}. For OAUTHBEARER, set kafka.token_source"
        )
    return SASLCredentials(
        username=client.get("sasl.username"),
        password=client.get("sasl.password"),
        ssl_context=_tls(client) if protocol == "SASL_SSL" else None,
        mechanism=mechanism,
    )


def token_credentials(config: Config) -> OAuthCredentials:
    """The app's `broker_credentials` under `kafka.token_source`. TLS follows `[kafka.client]`."""
    client = _client(config)
    is_plain = client.get("security.protocol", "").upper() == "SASL_PLAINTEXT"
    context = None if is_plain else _tls(client)
    return OAuthCredentials(oauth_cb=_Provider(Tokens(config.kafka)), ssl_context=context)


def _client(config: Config) -> dict[str, str]:
    return {key: str(value) for key, value in config.kafka.client.items()}


def _tls(client: dict[str, str]) -> ssl.SSLContext:
    if "ssl.keystore.location" in client:
        raise InputError(
            "kafka.client: Faust reads no keystore: use ssl.certificate.location, ssl.key.location"
        )
    where = client.get("ssl.ca.location", "probe")
    kind = "capath" if Path(where).is_dir() else "cafile"
    authorities = {} if where in ("", "probe") else {kind: where}
    try:
        context = ssl.create_default_context(cadata=client.get("ssl.ca.pem"), **authorities)  # type: ignore[arg-type]
        with tempfile.TemporaryDirectory() as folder:  # Python takes a key from a file alone
            files = {}
            for part in ("certificate", "key"):
                files[part] = client.get(f"ssl.{part}.location")
                if pem := client.get(f"ssl.{part}.pem"):
                    (Path(folder) / part).write_text(pem)
                    files[part] = str(Path(folder) / part)
            if certificate := files["certificate"]:
                password = client.get("ssl.key.password", "")
                context.load_cert_chain(certificate, files["key"], password)
        if revoked := client.get("ssl.crl.location"):
            context.load_verify_locations(revoked)
            context.verify_flags |= ssl.VERIFY_CRL_CHECK_LEAF
    except OSError as error:
        raise InputError(f"kafka.client: cannot use the TLS files: {error}") from None
    if client.get("ssl.endpoint.identification.algorithm", "").lower() == "none":
        context.check_hostname = False
    if client.get("enable.ssl.certificate.verification", "").lower() in ("false", "0"):
        context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    return context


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
