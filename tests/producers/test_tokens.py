"""`kafka.token_source`: a function on an OAUTHBEARER broker, and AWS's signer offline."""

import asyncio
import base64
import os
import time
from pathlib import Path
from urllib.parse import parse_qs, urlsplit

import faust
import pytest

from onlinesci.cli.common import connect
from onlinesci.config import make_config
from onlinesci.errors import OnlineSCIError
from onlinesci.faust.auth import token_credentials
from onlinesci.faust.topics import prepare
from onlinesci.kafka.auth import Tokens
from onlinesci.kafka.clients import Clients
from tests.producers import tokens
from tests.producers.support import EVERY_EVENT
from tests.support.deployment import Deployment, merged
from tests.support.waiting import wait_until

OAUTH = {
    "sasl.enabled.mechanisms": "OAUTHBEARER",
    "listener.name.users.oauthbearer.sasl.jaas.config": (
        "org.apache.kafka.common.security.oauthbearer.OAuthBearerLoginModule required "
        'unsecuredLoginStringClaim_sub="broker";'
    ),
    "connections.max.reauth.ms": 60_000,  # so that a session ends with its token
}


def configured(**kafka):
    return make_config(merged(EVERY_EVENT, {"kafka": {"bootstrap_servers": "127.0.0.1:1"} | kafka}))


def outlive_an_outage_of_the_issuer(d, monkeypatch):
    """With an admin client, which nobody polls."""
    calls = []

    def failing_once():
        calls.append(time.time())
        if len(calls) == 2:
            raise ConnectionError("the issuer is down")
        return tokens.short_lived(2 if len(calls) == 1 else 60)

    monkeypatch.setattr(tokens, "short_lived_once", failing_once, raising=False)
    source = {"token_source": "tests.producers.tokens:short_lived_once", "connect_timeout_s": 30}
    sections = merged(d.sections, {"kafka": source})
    cluster = connect(make_config(sections))
    wait_until(lambda: len(calls) > 2, "a renewal after the failed one")
    assert cluster.partitions([d.labels]) == {d.labels: 1}


def test_every_client_renews_its_token_and_none_is_logged(own_kafka, tmp_path, monkeypatch):
    kafka, noted = own_kafka(OAUTH, {"USERS": "SASL_PLAINTEXT"}), tmp_path / "tokens"
    monkeypatch.setenv("TOKENS", str(noted))
    monkeypatch.chdir(Path(__file__).parents[2])
    login = {
        "bootstrap_servers": kafka.addresses["USERS"],
        "token_source": "tests.producers.tokens:short_lived",
        "client": {"security.protocol": "SASL_PLAINTEXT", "debug": "security,conf"},
    }
    with Deployment(kafka.address, tmp_path, EVERY_EVENT) as d:

        def join(number):
            d.send(d.covariates, {"event_id": number, "prediction": 1})
            d.send(d.labels, {"event_id": number, "label": 1})
            d.flush()
            worker.wait_metric("settled_total", number)

        d.configure({"kafka": login, "join": {"repartition": True}})
        report = d.command("doctor").stdout  # and the cluster is new: it has no coordinator yet
        worker = d.start(environment={"ONLINESCI_LOG__LEVEL": "debug"})
        join(1)
        all_expired_s = time.time() + tokens.LIFE_S
        outlive_an_outage_of_the_issuer(d, monkeypatch)
        worker.wait_for(lambda: time.time() > all_expired_s, "the tokens in use to expire")
        join(2)
        worker.stop()
        assert len(d.sets()) == 2
        assert "REAUTH" in worker.log and "Authentication failure" not in worker.log
        assert not any(t.split(".")[1] in worker.log + report for t in noted.read_text().split())

        async def from_faust():
            credentials = token_credentials(d.config)
            address = f"kafka://{kafka.addresses['USERS']}"
            app = faust.App(d.name, broker=address, broker_credentials=credentials)
            return await prepare(app, d.config, f"{d.name}-changelog")

        assert asyncio.run(from_faust()).partitions == 1


@pytest.mark.parametrize(
    ("function", "client", "cause"),
    [
        ("leaking", {}, r"raised ValueError: the issuer said: \[secret\]$"),
        ("in_milliseconds", {}, "no future time in epoch seconds"),
        ("bare", {}, r"must return \(token, expiry in seconds\)$"),
        ("missing", {}, "cannot import"),
        ("bare", {"sasl.mechanism": "PLAIN"}, "needs sasl.mechanism = 'OAUTHBEARER'"),
        ("bare", {"security.protocol": "SSL"}, "needs security.protocol = 'SASL_SSL'"),
    ],
)
def test_a_faulty_source_is_named_before_any_connection(function, client, cause):
    config = configured(token_source=f"tests.producers.tokens:{function}", client=client)
    with pytest.raises(OnlineSCIError, match=cause):
        Clients(config).admin()


def test_the_aws_signer_signs_for_the_region_of_the_brokers(monkeypatch, tmp_path):
    """No client is made, and signing needs no network."""
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    monkeypatch.setenv("AWS_CONFIG_FILE", str(tmp_path / "none"))
    monkeypatch.setenv("AWS_SHARED_CREDENTIALS_FILE", str(tmp_path / "none"))
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", "MADEUP")
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "made-up")
    brokers = "boot-x.c1.kafka-serverless.eu-west-3.amazonaws.com.invalid:9098"
    for given, region in [({}, "eu-west-3"), ({"aws_region": "us-east-2"}, "us-east-2")]:
        config = configured(token_source="aws-msk-iam", bootstrap_servers=brokers, **given)
        token, expiry_s = Tokens(config.kafka).get()
        query = parse_qs(urlsplit(base64.urlsafe_b64decode(token + "==").decode()).query)
        key, _, *scope = query["X-Amz-Credential"][0].split("/")
        assert (key, *scope) == ("MADEUP", region, "kafka-cluster", "aws4_request")
        assert query["Action"] == ["kafka-cluster:Connect"]
        assert expiry_s - time.time() == pytest.approx(900, abs=60)
    with pytest.raises(OnlineSCIError, match=r"set kafka\.aws_region"):
        Tokens(configured(token_source="aws-msk-iam").kafka)
