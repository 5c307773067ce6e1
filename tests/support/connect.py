"""Kafka Connect, standalone, with Debezium's PostgreSQL source and JDBC sink, and Avro."""

import zipfile
from pathlib import Path

from confluent_kafka import KafkaException

from tests.support.broker import KAFKA_VERSION, LIGHT_JVM, LOGGING, maven_classpath
from tests.support.servers import Server, ask, on_java
from tests.support.topics import end_offsets

JSON_CONVERTER = "org.apache.kafka.connect.json.JsonConverter"
AVRO_CONVERTER = "io.apicurio.registry.utils.converter.AvroConverter"

_RUNTIME = (
    *(f"org.apache.kafka:connect-{n}:{KAFKA_VERSION}" for n in ("runtime", "json", "transforms")),
    *LOGGING,
)
_PLUGINS = {
    "postgres": "io.debezium:debezium-connector-postgres:3.7.1.Final",
    "jdbc": "io.debezium:debezium-connector-jdbc:3.3.1.Final",
    "avro": "io.apicurio:apicurio-registry-utils-converter:2.6.13.Final",
}
_THE_RUNTIMES_OWN = ("kafka-clients-", "connect-", "slf4j-", "jackson-")


class Connect(Server):
    """Its converters are the defaults of Kafka's own `connect-standalone.properties`."""

    name = "Kafka Connect"

    def __init__(self, broker):
        super().__init__()
        self._broker = broker
        self._url = f"http://127.0.0.1:{self.port}"
        with on_java(self.name):
            self._classpath = maven_classpath(_RUNTIME)
            self._jars = {name: maven_classpath((it,)) for name, it in _PLUGINS.items()}

    def command(self):
        plugins = self.directory / "plugins"
        for name, classpath in self._jars.items():
            (plugins / name).mkdir(parents=True)
            for jar in Path(classpath).parent.iterdir():
                if not jar.name.startswith(_THE_RUNTIMES_OWN):
                    (plugins / name / jar.name).symlink_to(jar)
        # The converter has no manifest. Given one, Connect need not scan every class at its start.
        with zipfile.ZipFile(plugins / "avro" / "manifest.jar", "w") as jar:
            jar.writestr(
                "META-INF/services/org.apache.kafka.connect.storage.Converter", AVRO_CONVERTER
            )
        settings = {
            "bootstrap.servers": self._broker,
            "listeners": self._url,
            "key.converter": JSON_CONVERTER,
            "value.converter": JSON_CONVERTER,
            "offset.storage.file.filename": self.directory / "offsets",
            "plugin.path": plugins,
            "plugin.discovery": "service_load",
        }
        path = self.directory / "connect.properties"
        path.write_text("".join(f"{key}={value}\n" for key, value in settings.items()))
        java = ["java", *LIGHT_JVM, "-Djava.net.preferIPv4Stack=true", "-cp", self._classpath]
        return [*java, "org.apache.kafka.connect.cli.ConnectStandalone", path]

    def is_ready(self):
        return ask(f"{self._url}/health") is not None

    def add(self, name, settings):
        ask(f"{self._url}/connectors/{name}/config", "PUT", settings)

    def remove(self, name):
        ask(f"{self._url}/connectors/{name}", "DELETE")

    def wait_on(self, name, condition, what):
        """Wait for what a connector should bring about, and no longer than it lives."""

        def holds():
            status = ask(f"{self._url}/connectors/{name}/status")
            for part in (status["connector"], *status["tasks"]) if status else ():
                assert part["state"] != "FAILED", part["trace"]
            return condition()

        return self.wait_for(holds, what)

    def wait_for_records(self, name, topic, count):
        def written():
            try:
                return sum(end_offsets(self._broker, topic).values()) >= count
            except KafkaException:  # the connector has yet to create it
                return False

        self.wait_on(name, written, f"{count} records in {topic}")
