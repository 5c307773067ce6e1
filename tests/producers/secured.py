"""A private broker with SASL_SSL and the authorizer, and the ACLs that the manual lists."""

import re
import shutil
import subprocess
from pathlib import Path

from confluent_kafka import admin as kafka

from onlinesci.kafka.topics import topics_of
from tests.support import unavailable
from tests.support.broker import KafkaUnavailable, LocalKafka
from tests.support.waiting import wait_until

PASSWORD = "correct-horse-4471"
_MANUAL = Path(__file__).parents[2] / "docs" / "deployment.md"
_KINDS = {"Topic": "TOPIC", "Group": "GROUP", "TransactionalId": "TRANSACTIONAL_ID"}


def documented(section, config):
    """Each (resource, name, operation) in the table under a heading."""
    text = _MANUAL.read_text().partition(f"### {section}\n")[2].partition("\n#")[0]
    topics = topics_of(config)
    known = vars(topics) | dict(zip(("covariates", "labels"), topics.sources, strict=True))

    def resolve(name):
        role = name.removeprefix("topics.")
        return known[role] if role != name else name.replace("GROUP", config.kafka.group_id)

    return [
        (kind, resolve(name), operation)
        for kind, names, operations in re.findall(r"^\| (\w+) \| (`.*`) \| (.*) \|$", text, re.M)
        for name in re.findall("`(.*?)`", names)
        for operation in operations.split(", ")
    ]


class SecuredKafka:
    """The plain listener is the administrator's; users come in by the other."""

    def __init__(self, folder):
        if not shutil.which("openssl"):
            unavailable("openssl is not on the PATH")
        self.certificate, key = folder / "broker.pem", folder / "broker.key"
        command = [
            "openssl",
            "req",
            "-x509",
            "-newkey",
            "rsa:2048",
            "-nodes",
            "-subj",
            "/CN=broker",
        ]
        command += [
            "-addext",
            "subjectAltName=IP:127.0.0.1",
            "-keyout",
            key,
            "-out",
            self.certificate,
        ]
        subprocess.run(command, check=True, capture_output=True)
        properties = {
            "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
            "super.users": "User:ANONYMOUS",
            "sasl.enabled.mechanisms": "SCRAM-SHA-512",
            "listener.name.users.scram-sha-512.sasl.jaas.config": (
                "org.apache.kafka.common.security.scram.ScramLoginModule required;"
            ),
            "ssl.keystore.type": "PEM",
            "ssl.keystore.key": key.read_text(),
            "ssl.keystore.certificate.chain": self.certificate.read_text(),
        }
        try:
            self.server = LocalKafka(properties, {"USERS": "SASL_SSL"})
        except KafkaUnavailable as error:
            unavailable(f"there is no private Kafka broker: {error}")

    def user(self, name, acls):
        """Create a user with these ACLs, and give the sections that log in."""
        admin = kafka.AdminClient({"bootstrap.servers": self.server.address})
        scram = kafka.ScramCredentialInfo(kafka.ScramMechanism.SCRAM_SHA_512, 4096)
        secret = kafka.UserScramCredentialUpsertion(name, scram, PASSWORD.encode())
        admin.alter_user_scram_credentials([secret])[name].result()
        bindings = [_binding(name, *acl) for acl in acls]
        for created in admin.create_acls(bindings).values():
            created.result()
        # The broker applies changes in order, so the last one vouches for all.
        last = _binding(name, *acls[-1], kafka.AclBindingFilter)
        wait_until(lambda: admin.describe_acls(last).result(), "the ACLs")
        client = {
            "security.protocol": "SASL_SSL",
            "sasl.mechanism": "SCRAM-SHA-512",
            "sasl.username": name,
            "sasl.password": PASSWORD,
            "ssl.ca.location": str(self.certificate),
        }
        return {"kafka": {"bootstrap_servers": self.server.addresses["USERS"], "client": client}}


def _binding(user, kind, name, operation, make=kafka.AclBinding):
    pattern = "PREFIXED" if name.endswith("*") else "LITERAL"
    where = _KINDS[kind], name.removesuffix("*"), pattern
    return make(*where, f"User:{user}", "*", operation.upper(), "ALLOW")
