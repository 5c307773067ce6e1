"""SASL_SSL and the authorizer, on a real broker, with the ACLs of `docs/deployment.md`."""

import re
from concurrent.futures import ThreadPoolExecutor

import pytest

from onlinesci.cli.common import connect
from onlinesci.config import make_config
from onlinesci.errors import OnlineSCIError
from onlinesci.formats.rows import make_setup
from onlinesci.kafka.doctor import examine
from onlinesci.kafka.doctor.access import naming_denials
from onlinesci.kafka.topics import topics_of
from onlinesci.kafka.worker import Worker
from tests.producers.secured import PASSWORD, SecuredKafka, documented
from tests.producers.support import EVERY_EVENT
from tests.support.deployment import Deployment
from tests.support.registry import Registry
from tests.support.topics import create_topics


@pytest.fixture(scope="module")
def secured(tmp_path_factory):
    kafka = SecuredKafka(tmp_path_factory.mktemp("tls"))
    with kafka.server:
        yield kafka


def deployment(secured, folder, repartition=False):
    """With every topic made beforehand, 20 events and one bad record."""
    d = Deployment(secured.server.address, folder, EVERY_EVENT)
    d.configure({"topics": {"outcomes": f"{d.name}-outcomes"}})
    d.configure({"join": {"repartition": repartition}})
    topics = topics_of(d.config)
    plain = {topics.output, topics.outcomes, topics.dead_letters, topics.journal, *topics.inputs}
    create_topics(d.address, dict.fromkeys(plain - set(topics.sources), 1))
    compacted = [topics.state, *[f"{d.name}-repartition-offsets"] * repartition]
    create_topics(d.address, dict.fromkeys(compacted, 1), {"cleanup.policy": "compact"})
    d.send(d.labels, b"not json")
    for n in range(20):
        d.send(d.covariates, {"event_id": n, "prediction": 1})
        d.send(d.labels, {"event_id": n, "label": 2})
    d.flush()
    return d


def test_the_listed_acls_are_enough_and_no_secret_gets_out(secured, tmp_path):
    with deployment(secured, tmp_path) as d, Registry("ann:registry-9313") as registry:
        as_worker = secured.user("worker", documented("The worker", d.config))
        as_reader = secured.user("reader", documented("Readers", d.config))
        d.configure({"registry": {"url": registry.url.replace("//", "//ann:registry-9313@")}})
        d.configure(as_worker)
        verbose = {
            "ONLINESCI_LOG__LEVEL": "debug",
            "ONLINESCI_KAFKA__CLIENT__DEBUG": "security,conf",
        }
        worker = d.start(environment=verbose)
        worker.wait_metric("settled_total", 20)
        texts = [worker.get("/metrics")[1]]
        worker.stop()
        assert "SCRAM" in worker.log
        assert (len(d.sets()), len(d.read(d.dead_letters))) == (20, 1)
        done = [d.command("doctor")]

        d.configure(as_reader)
        out = tmp_path / "out"
        done.append(d.command("replay", "--verify", "--out", out))
        done.append(d.command("state export", out / "state"))
        d.configure(as_worker)
        done.append(d.command("state import", out / "state", "--replace"))

        texts += [worker.log, *(command.stdout + command.stderr for command in done)]
        written = [text.encode() for text in texts] + [path.read_bytes() for path in out.iterdir()]
        written += [m.value() or b"" for t in (d.state, f"{d.name}-journal") for m in d.read(t)]
        assert (out / "summary.json").exists()
        for secret in (PASSWORD, "registry-9313"):
            assert not any(secret.encode() in data for data in written)


def test_the_listed_acls_are_enough_to_repartition(secured, tmp_path):
    with deployment(secured, tmp_path, repartition=True) as d:
        acls = documented("The worker", d.config) + documented(
            "A worker that repartitions", d.config
        )
        d.configure(secured.user("copier", acls))
        d.catch_up()
        assert len(d.sets()) == 20


def test_each_listed_acl_is_needed_and_its_lack_is_named(secured, tmp_path):
    def check_without(index):
        d = deployment(secured, tmp_path)
        acls = documented("The worker", d.config)
        kind, name, operation = acls[index]
        acls[index] = kind, name, "Describe"  # so that only the operation itself can fail
        d.configure(secured.user(d.name, acls))
        expected = f"this user lacks {operation} on the {kind.lower()} {name!r}"
        if kind == "TransactionalId":
            expected = f"cannot use the transactional id '{d.name}-0'"
        cluster = connect(d.config)
        with pytest.raises(OnlineSCIError, match=re.escape(expected)), naming_denials(cluster):
            for _ in ("a first run", "one that reads its checkpoint"):
                Worker(make_setup(d.config), cluster).run(until_caught_up=True)

    count = len(documented("The worker", make_config(EVERY_EVENT)))
    assert count == 10
    with ThreadPoolExecutor(count) as pool:
        list(pool.map(check_without, range(count)))


def test_a_wrong_password_or_authority_is_one_message(secured, tmp_path):
    d = Deployment(secured.server.address, tmp_path, EVERY_EVENT)
    login = secured.user("careless", [("Topic", d.covariates, "Read")])
    d.configure(login)
    lacking = f"this user lacks Read on the topic {d.labels!r}"
    [message] = d.catch_up(status=1).stderr.splitlines()
    assert lacking in message and f"Write on the topic {d.output!r}" in message
    assert lacking in [finding.text for finding in examine(connect(d.config), 100)]

    d.configure({"kafka": {"connect_timeout_s": 5, "client": {"sasl.password": "mistaken-8812"}}})
    [message] = d.catch_up(status=1).stderr.splitlines()
    assert "invalid credentials" in message and "mistaken-8812" not in message
    [finding] = examine(connect(d.config), 100)
    assert "sasl.password" in finding.remedy and "mistaken-8812" not in finding.text

    del d.sections["kafka"]["client"]["ssl.ca.location"]
    [finding] = examine(connect(d.config), 100)
    assert "certificate verify failed" in finding.text and "ssl.ca.location" in finding.remedy


def test_the_alerts_log_in_as_the_worker_does_and_name_a_group_that_they_may_not_join(
    secured, tmp_path
):
    with deployment(secured, tmp_path) as d:
        Worker(make_setup(d.config), connect(d.config)).run(True)
        own, topics = f"{d.name}-alerts", topics_of(d.config)
        acls = [("Topic", name, "Describe") for name in topics.sources]
        acls += [("Topic", name, "Read") for name in (topics.output, topics.outcomes)]
        acls += [("Topic", f"{own}*", operation) for operation in ("Read", "Write", "Create")]
        d.configure(secured.user("outsider", acls) | {"alerts": {"metrics_port": 0}})
        assert f"not allowed to use the group {own!r}" in d.command("alerts", status=1).stderr
        d.configure(secured.user("alerts", [*acls, ("Group", own, "Read")]))
        done = d.command("alerts", "--until-caught-up")
        assert len(done.stdout.splitlines()) == 20 and " of the last 19 " in done.stdout
        assert PASSWORD not in done.stderr
