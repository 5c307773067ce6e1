"""The fixtures that every test may use: a broker, private brokers, and the real data."""

import contextlib
import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from tests.support import unavailable
from tests.support.broker import KAFKA_VERSION, PROPERTIES, KafkaUnavailable, LocalKafka
from tests.support.waiting import free_port

settings.register_profile(
    "onlinesci",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("onlinesci")

# What waits on servers goes first, so that a parallel run ends on short files with no core idle.
_FIRST = (
    "neighbours/", "faults/", "test_newcomer", "deploy/", "faust_apps/", "alerts/", "producers/",
    "kafka/", "released/", "test_", "experiments/", "method/", "engine/", "models/",
)  # fmt: skip
_SHARING = {
    "servers": ("neighbours/",),
    "released-topics": ("released/test_deployments", "formats/test_logical"),  # of fixed names
}


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    """In a parallel run, a file stays in one process, with those that it shares anything with."""
    if not hasattr(config, "workerinput"):
        return

    def file_of(item):
        return item.nodeid.removeprefix("tests/").partition("::")[0]

    def rank(item):
        return next((n for n, s in enumerate(_FIRST) if file_of(item).startswith(s)), len(_FIRST))

    items.sort(key=rank)
    for item in items:
        file = file_of(item)
        group = next((name for name, files in _SHARING.items() if file.startswith(files)), file)
        item.add_marker(pytest.mark.xdist_group(group))


@pytest.fixture(scope="session")
def broker():
    """The address of a real Kafka, shared between tests: give topics and groups unique names."""
    with any_broker() as address:
        yield address


@pytest.fixture
def own_kafka():
    """Start private brokers, to restart or reconfigure. Takes the arguments of `LocalKafka`."""
    with contextlib.ExitStack() as brokers:

        def start(*args, **kwargs):
            try:
                return brokers.enter_context(LocalKafka(*args, **kwargs))
            except KafkaUnavailable as error:
                unavailable(f"there is no private Kafka broker: {error}")

        yield start


@pytest.fixture(scope="session")
def data_dir():
    """The folder of real data sets, which are not part of the repository."""
    beside = Path(__file__).resolve().parents[2] / "shared" / "data"
    folder = Path(os.environ.get("ONLINESCI_DATA") or beside)
    if not folder.is_dir():
        reason = f"there is no real data in {folder}; set ONLINESCI_DATA to its folder"
        if os.environ.get("ONLINESCI_DATA"):
            pytest.fail(reason, pytrace=False)
        if beside.parent.is_dir():  # it is meant to be there
            unavailable(reason)
        pytest.skip(f"NOT TESTED: {reason}")
    return folder.resolve()


@contextlib.contextmanager
def any_broker():
    """The address of the first to be had: the one given, one in Docker, one on the local JDK."""
    if given := os.environ.get("ONLINESCI_TEST_KAFKA"):
        yield given
    elif _docker_answers():
        with _in_docker() as address:
            yield address
    else:
        try:
            kafka = LocalKafka()
        except KafkaUnavailable as error:
            unavailable(
                "there is no Kafka broker: ONLINESCI_TEST_KAFKA is not set, "
                f"no Docker engine answers, and {error}"
            )
        with kafka:
            yield kafka.address


def _docker_answers():
    from docker.errors import DockerException
    from testcontainers.core.docker_client import DockerClient

    try:
        return DockerClient(timeout=5).client.ping()
    except (DockerException, OSError):
        return False


@contextlib.contextmanager
def _in_docker():
    from testcontainers.core.container import DockerContainer
    from testcontainers.core.wait_strategies import LogMessageWaitStrategy

    port = free_port()
    # Given any setting, the image drops all of its own defaults.
    properties = {
        **PROPERTIES,
        "controller.quorum.voters": "1@localhost:9093",
        "listeners": "CLIENTS://:9092,CONTROLLER://:9093,PLAINTEXT://:9094",
        "advertised.listeners": f"CLIENTS://127.0.0.1:{port},PLAINTEXT://localhost:9094",
        "listener.security.protocol.map": (
            "CLIENTS:PLAINTEXT,CONTROLLER:PLAINTEXT,PLAINTEXT:PLAINTEXT"
        ),
        "log.dirs": "/var/lib/kafka/data",
    }
    container = DockerContainer(f"apache/kafka:{KAFKA_VERSION}")
    container.ports["9092"] = ("127.0.0.1", port)  # with_bind_ports opens every interface
    for key, value in properties.items():
        container.with_env("KAFKA_" + key.upper().replace(".", "_"), str(value))
    container.waiting_for(LogMessageWaitStrategy("Kafka Server started"))
    with container:
        yield f"127.0.0.1:{port}"
