"""docker-compose.yml and the Dockerfile: checked, and run as far as can be without an engine."""

import json
import os
import re

import pytest
import yaml
from confluent_kafka import KafkaException

from onlinesci.config import load_config
from tests.deploy.containers import (
    DOCKERFILE,
    SERVICES,
    Containers,
    instruction,
    interpolated,
    mounts,
)
from tests.deploy.grafana import DASHBOARD, query_of
from tests.support import broker as local_broker
from tests.support.deployment import onlinesci
from tests.support.prometheus import ROOT, Api, check, tool
from tests.support.topics import read_topic
from tests.support.waiting import free_port, wait_until


def read_yaml(path):
    return yaml.safe_load((ROOT / "deploy" / path).read_text())


def test_the_compose_file_fits_its_schema():
    check(
        "check-jsonschema", "--builtin-schema", "vendor.compose-spec", ROOT / "docker-compose.yml"
    )


def test_the_dockerfile_is_clean_is_not_root_and_copies_what_is_there():
    check("hadolint", "--failure-threshold", "style", ROOT / "deploy" / "Dockerfile")
    assert int(instruction("USER").partition(":")[0]) > 0
    copies = re.findall(r"^COPY (?!--from)(.+) \S+$", DOCKERFILE, re.MULTILINE)
    copied = set(" ".join(copies).split())
    assert copied == set(re.findall(r"^!(.+)", (ROOT / ".dockerignore").read_text(), re.MULTILINE))
    assert all((ROOT / name).exists() for name in copied)


def test_images_are_pinned_and_ports_stay_on_localhost():
    images = [service["image"] for service in SERVICES.values() if "build" not in service]
    for image in images + re.findall(r"^FROM (\S+)", DOCKERFILE, re.MULTILINE):
        assert re.search(r":v?\d+\.\d+\.\d+", image)
    assert SERVICES["kafka"]["image"].endswith(local_broker.KAFKA_VERSION)
    for service in SERVICES.values():
        for port in service.get("ports", ()):
            assert port.startswith("127.0.0.1:") and "healthcheck" in service
    assert not {"ports", "container_name"} & set(SERVICES["worker"]), "it could not be scaled"


def test_the_services_name_each_other_rightly():
    prometheus = read_yaml("prometheus/prometheus.yml")
    workers, alerts = prometheus["scrape_configs"]
    config = load_config(ROOT / "deploy" / "market.toml", {})
    (found,) = alerts["dns_sd_configs"]
    assert (found["names"], found["port"]) == (["alerts"], config.alerts.metrics_port)
    assert not alerts["job_name"].startswith("onlinesci"), "the rules would take it for a worker"
    (found,), port = workers["dns_sd_configs"], config.metrics.port
    assert (found["names"], found["port"], instruction("EXPOSE")) == (["worker"], port, str(port))

    (source,) = read_yaml("grafana/provisioning/datasources/prometheus.yml")["datasources"]
    assert source["url"] == "http://prometheus:9090"
    assert source["jsonData"]["timeInterval"] == prometheus["global"]["scrape_interval"]
    (provider,) = read_yaml("grafana/provisioning/dashboards/onlinesci.yml")["providers"]
    folder = provider["options"]["path"]
    (mounted,) = [source for source, target in mounts(SERVICES["grafana"]) if target == folder]
    home = SERVICES["grafana"]["environment"]["GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH"]
    assert json.loads((ROOT / home.replace(folder, mounted)).read_text("utf-8")) == DASHBOARD


def configured(service, path=ROOT / "deploy" / "market.toml", **shell):
    given = SERVICES[service]["environment"]
    return load_config(path, {name: interpolated(text, shell) for name, text in given.items()})


@pytest.mark.parametrize("service", ["worker", "alerts"])
@pytest.mark.parametrize(
    ("shell", "above", "below", "cooldown_s"),
    [
        ({}, 150, 0, 21_600),
        ({"ALERTS_ABOVE": "200", "ALERTS_COOLDOWN_S": "0"}, 200, 0, 0),
        ({"ALERTS_BELOW": "-5.5", "ALERTS_COOLDOWN_S": "90.5"}, 150, -5.5, 90.5),
    ],
)
def test_the_shells_limits_and_cool_down_are_the_selections(
    service, shell, above, below, cooldown_s
):
    config = configured(service, **shell)
    spike, negative = config.selections["spike"], config.selections["negative"]
    assert (spike.at_least, negative.at_most) == (above, below)
    assert spike.cooldown_ms == negative.cooldown_ms == 1000 * cooldown_s
    assert config.has_cooldown == bool(cooldown_s)
    own = f"{cooldown_s}s" if shell and service == "alerts" else None
    assert config.alerts.cooldown == own


def test_a_variable_that_is_not_set_leaves_the_file_as_it_is(tmp_path):
    path, url = tmp_path / "own.toml", "http://127.0.0.1/hook"
    path.write_text(f'task.kind = "regression"\nalerts.slack_url = "{url}"\n')
    config = configured("alerts", path, ALERTS_WEBHOOK_URL=f"{url}2")
    assert (config.alerts.slack_url, config.alerts.webhook_url) == (url, f"{url}2")
    assert not config.selections


def start_kafka(containers, own_kafka, monkeypatch):
    monkeypatch.setattr(local_broker, "PROPERTIES", {})  # the service's settings, and no others
    settings = containers.environment("kafka").items()
    kafka = own_kafka({k.removeprefix("KAFKA_").lower().replace("_", "."): v for k, v in settings})
    containers.install_kafka_tools(kafka.classpath)
    assert containers.is_healthy("kafka")
    containers.run("topics")


def start_prometheus(containers, ports):
    """With a list of the workers in place of Docker's DNS."""
    tool("prometheus")
    path = containers.root / "etc/prometheus/prometheus.yml"
    settings = yaml.safe_load(path.read_text())
    (job,) = settings["scrape_configs"] = settings["scrape_configs"][:1]
    del job["dns_sd_configs"]
    job["static_configs"] = [{"targets": [f"127.0.0.1:{port}" for port in ports]}]
    path.write_text(yaml.safe_dump(settings))
    containers.start("prometheus")
    wait_until(lambda: containers.is_healthy("prometheus"), "Prometheus to be healthy")
    return Api(containers.ports[9090])


def price_alerts(address):
    try:
        return [json.loads(message.value()) for message in read_topic(address, "price-alerts")]
    except KafkaException:  # the application has yet to create the topic
        return []


def test_the_services_run_as_local_processes(tmp_path, own_kafka, monkeypatch):
    ports = [free_port(), free_port()]
    with Containers(tmp_path) as containers:
        start_kafka(containers, own_kafka, monkeypatch)
        address = f"127.0.0.1:{containers.ports[9092]}"  # as a program outside would connect
        assert not containers.is_healthy("worker", {9464: ports[0]})
        workers = [containers.start("worker", ONLINESCI_METRICS__PORT=str(p)) for p in ports]

        # The market goes on from the last hour in its topic, which is also its seed. A few months
        # of it, at speed, take the streams past their warm-up.
        first = tmp_path / "first.csv"
        first.write_text("event_id,time,prediction,label\nfirst,2100-01-01T00:00:00Z,0,0\n")
        config = containers.local(instruction("CMD")[-1])
        onlinesci("publish", config, first, env=os.environ | containers.environment("market"))
        quick = containers.start("market", "--rate", "300", "--hours", "1500")

        prometheus = start_prometheus(containers, ports)
        wait_until(lambda: all(containers.is_healthy("worker", {9464: p}) for p in ports), "health")
        alerts = containers.start("alerts", ONLINESCI_ALERTS__METRICS_PORT=str(own := free_port()))
        assert quick.wait(120) == 0, containers.log(quick)
        market = containers.start("market")

        def eventually(condition, what):
            def holds():
                for process in (*workers, market, alerts):
                    assert process.poll() is None, containers.log(process)
                return condition()

            return wait_until(holds, what, 120)

        eventually(lambda: prometheus.values("onlinesci_partitions") == [2, 2], "two halves")
        eventually(lambda: prometheus.query("sum(onlinesci_events_total) > 4501"), "new hours")
        fcps = prometheus.values(query_of("FCP", "onlinesci"))
        assert len(fcps) == 2 and max(fcps) < 0.3
        unused = "onlinesci_dead_letters_total or onlinesci_duplicate_covariates_total"
        assert prometheus.values(f"sum({unused})") == [0]
        eventually(lambda: prometheus.query("stream:onlinesci_fcp:ratio"), "the rules to run")

        raised = eventually(lambda: price_alerts(address), "a price alert")
        claims = {(alert["selection"], alert["direction"], alert["limit"]) for alert in raised}
        assert claims <= {("spike", "above", 150), ("negative", "below", 0)}
        eventually(lambda: raised[0]["text"] in containers.log(alerts), "its sentence")
        eventually(lambda: containers.is_healthy("alerts", {9465: own}), "the alerts' health")

        for process in (market, *workers, alerts):
            process.terminate()
        for process in (market, *workers, alerts):
            assert process.wait(60) == 0, containers.log(process)
