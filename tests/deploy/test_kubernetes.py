"""The manifests: checked against their schemas, and their pod run as a local process."""

import yaml

from onlinesci.config import load_config
from tests.deploy.containers import PATH, instruction
from tests.support.deployment import Deployment, WorkerProcess
from tests.support.prometheus import ROOT, check

FILES = sorted((ROOT / "deploy" / "kubernetes").glob("*.yaml"))
OBJECTS = {each["kind"]: each for path in FILES for each in yaml.safe_load_all(path.read_text())}
TEMPLATE = OBJECTS["Deployment"]["spec"]["template"]
POD = TEMPLATE["spec"]
(CONTAINER,) = POD["containers"]


def test_the_manifests_fit_their_schemas_and_each_other():
    assert check("kubernetes-validate", "--strict", *FILES).count("passed") == len(OBJECTS)
    labels = TEMPLATE["metadata"]["labels"]
    assert OBJECTS["Service"]["spec"]["selector"] == labels
    for kind in ("Deployment", "PodDisruptionBudget"):
        assert OBJECTS[kind]["spec"]["selector"]["matchLabels"] == labels
    assert instruction("USER").startswith(f"{POD['securityContext']['runAsUser']}:")


def test_the_pod_answers_its_probes_and_stops_within_its_grace_period(broker, tmp_path):
    settings = OBJECTS["ConfigMap"]
    (volume,) = [v for v in POD["volumes"] if "configMap" in v]
    assert volume["configMap"]["name"] == settings["metadata"]["name"]
    (mount,) = [m["mountPath"] for m in CONTAINER["volumeMounts"] if m["name"] == volume["name"]]
    for name, text in settings["data"].items():
        (tmp_path / name).write_text(text)
    arguments = [word.replace(mount, str(tmp_path)) for word in CONTAINER["args"]]
    environment = {variable["name"]: variable["value"] for variable in CONTAINER["env"]}
    metrics = load_config(tmp_path / "config.toml", environment).metrics
    ports = {port["name"]: port["containerPort"] for port in CONTAINER["ports"]}
    assert metrics.host == "0.0.0.0"

    with Deployment(broker, tmp_path) as d:
        places = {
            "KAFKA__BOOTSTRAP_SERVERS": broker,
            "KAFKA__GROUP_ID": d.name,
            "METRICS__HOST": "127.0.0.1",
            **{f"TOPICS__{role.upper()}": name for role, name in d.sections["topics"].items()},
        }
        environment |= {f"ONLINESCI_{key}": value for key, value in places.items()}
        command = [*instruction("ENTRYPOINT"), *arguments]
        pod = WorkerProcess(command, tmp_path / "pod.log", {**environment, "PATH": PATH})
        d.workers.append(pod)
        for kind in ("startup", "readiness", "liveness"):
            probe = CONTAINER[f"{kind}Probe"]["httpGet"]
            assert ports[probe["port"]] == metrics.port
            pod.wait_for(lambda path=probe["path"]: pod.get(path)[0] == 200, f"the {kind} probe")
        pod.process.terminate()
        assert pod.process.wait(POD["terminationGracePeriodSeconds"]) == 0, pod.log
