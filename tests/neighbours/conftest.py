"""The systems that a worker runs between. Each starts when a test first asks for it."""

import pytest

from tests.support.apicurio import Apicurio
from tests.support.broker import LocalKafka
from tests.support.connect import Connect
from tests.support.postgres import Postgres
from tests.support.servers import on_java


@pytest.fixture(scope="package")
def kafka():
    """The address of a private broker, where the manual's names of topics are free."""
    with on_java("private Kafka broker"):
        server = LocalKafka()
    with server:
        yield server.address


@pytest.fixture(scope="package")
def postgres():
    with Postgres() as server:
        yield server


@pytest.fixture(scope="package")
def connect(kafka):
    with Connect(kafka) as server:
        yield server


@pytest.fixture(scope="package")
def apicurio():
    with Apicurio() as server:
        yield server
