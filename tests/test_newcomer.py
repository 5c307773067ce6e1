"""A newcomer's two ways in: the README and the tutorial from a clone, and pip from a git URL."""

import json
import re
import shutil
import sys
import sysconfig
from importlib import metadata

import pytest

from onlinesci.demo.scenario import simulated
from tests.support import unavailable
from tests.support.clone import ROOT, Terminal, clone, empty_environment, lend
from tests.support.deployment import onlinesci
from tests.support.topics import unique
from tests.support.waiting import free_port, wait_until

PAGES = "README.md", "docs/tutorial.md"
GERMANY = "data/germany_spot_2019_2023.csv.gz"
ON_GERMANY = f"onlinesci backtest deploy/market.toml {GERMANY} --label-batch 1d --out out"
RUN_ELSEWHERE = {
    "make test": "it is this run",
    "docker compose up --build": "tests/deploy/test_compose.py runs its services",
    "python examples/electricity/fetch_prices.py data": "tests/test_fetch_prices.py, offline",
    ON_GERMANY: "below, where the real data is at hand",
}
NO_METRICS_PORTS = {"ONLINESCI_METRICS__PORT": "0", "ONLINESCI_ALERTS__METRICS_PORT": "0"}


def commands(page):
    """Each command, with the lines that the page says it prints."""
    found = []
    for kind, block in re.findall(r"^ *```(.*)\n((?s:.*?))```", (ROOT / page).read_text(), re.M):
        assert kind in ("sh", "console", "toml"), f"what is a {kind!r} block to this test?"
        for line in block.splitlines() if kind != "toml" else ():
            if kind == "sh" or line.startswith("$ "):
                found.append((line.removeprefix("$ ").partition(" #")[0].strip(), []))
            else:
                found[-1][1].append(line)
    return found


def check(shown, printed):
    """Each line that is shown was printed. `...` stands for any text."""
    for line in shown:
        pattern = re.escape(line).replace(re.escape("..."), ".*")
        assert re.search(f"^{pattern}$", printed, re.M), f"{line}\nis not in\n{printed[-3000:]}"


def check_the_demo(printed):
    """It is live, so a day's prices can reach it a little early or late."""
    ours = re.findall(r"(\w+): of (\d+) alerts, ([\d.]+)% were false", printed)
    assert [name for name, _, _ in ours] == ["negative", "spike"], printed
    backtest = re.findall(r"^(\w+) .* (\d+) settled, (\d+) e", (ROOT / PAGES[0]).read_text(), re.M)
    for (_, alerts, false), (_, settled, errors) in zip(ours, sorted(backtest), strict=True):
        assert int(alerts) == pytest.approx(int(settled), rel=0.1)
        assert float(false) == pytest.approx(100 * int(errors) / int(settled), abs=2)


def install_as_make_would(project):
    """But with our own packages, so that no index is asked. `onlinesci` is the clone's."""
    for name in (".venv", ".venv-demo"):
        site = empty_environment(project / name)
        paths = project / "processor", sysconfig.get_path("purelib"), sysconfig.get_path("platlib")
        (site / "lent.pth").write_text("".join(f"{path}\n" for path in paths))
        script = project / name / "bin" / "onlinesci"
        script.write_text(f'#!/bin/sh\nexec "{script.parent}/python" -m onlinesci "$@"\n')
        script.chmod(0o755)
        (project / name / "installed").touch()


def test_every_command_of_the_readme_and_the_tutorial_prints_what_they_show(tmp_path):
    if missing := [tool for tool in ("git", "make", "java", "mvn") if not shutil.which(tool)]:
        unavailable(f"the tutorial needs {', '.join(missing)}")
    project, port = clone(tmp_path / "clone"), free_port()
    install_as_make_would(project)
    address = {"ONLINESCI_KAFKA__BOOTSTRAP_SERVERS": f"127.0.0.1:{port}"}
    done = {}
    with Terminal(project, tmp_path, **address, **NO_METRICS_PORTS) as terminal:
        # The two that take long start first, and are looked at in their turn.
        demo = terminal.start("make demo")
        kafka = terminal.start("make kafka", ARGS=f"--port {port}")
        for page in PAGES:
            activate = ""
            for command, shown in commands(page):
                if command in RUN_ELSEWHERE:
                    done[command] = ""
                    continue
                if command == "make demo":
                    done[command] = ""
                elif command == "make kafka":
                    wait_until(
                        lambda: "ready" in terminal.printed(kafka) or kafka.poll(), "Kafka", 240
                    )
                    done[command] = terminal.printed(kafka).replace(str(port), "9092")
                elif command.startswith(". "):
                    activate = f"{command}; "
                    done[command] = terminal.run(command)
                elif command not in done:  # the pages share two
                    done[command] = terminal.run(activate + command)
                check(shown, done[command])
        check_the_demo(terminal.finish(demo))
    assert {*RUN_ELSEWHERE, "make demo", "make kafka"} <= set(done)

    tutorial = (ROOT / PAGES[1]).read_text()
    (alerts,) = (text for command, text in done.items() if command.startswith("onlinesci alerts"))
    assert f"two of {alerts.count(': price expected ')}." in tutorial
    assert (project / "out" / "report.html").exists()


def test_the_tutorial_quotes_its_configuration_and_the_plain_forecasts_record():
    tutorial = (ROOT / PAGES[1]).read_text()
    (quoted,) = re.findall(r"```toml\n(.*?)```", tutorial, re.S)
    assert quoted in (ROOT / "deploy" / "market.toml").read_text()
    spike, negative = (false / alerts for alerts, false in simulated().baselines.values())
    assert f"of which {spike:.0%} and {negative:.0%} are false" in tutorial


def test_the_tutorials_backtest_of_real_prices(tmp_path, data_dir):
    (tmp_path / "data").symlink_to(data_dir)
    (tmp_path / "deploy").symlink_to(ROOT / "deploy")
    printed = onlinesci(*ON_GERMANY.split()[1:], cwd=tmp_path).stdout
    check(dict(commands(PAGES[1]))[ON_GERMANY], printed)


def test_a_wheel_from_a_git_url_runs_the_demo_a_backtest_and_the_alerts(broker, tmp_path):
    """It can import only what it declares: with no extra, and for the alerts with `faust`."""
    source, home = clone(tmp_path / "source"), tmp_path / "home"
    site = empty_environment(home)
    shutil.copy(source / "deploy" / "market.toml", home)
    name = unique("newcomer")
    places = {
        "KAFKA__BOOTSTRAP_SERVERS": broker,
        "KAFKA__GROUP_ID": name,
        "ALERTS__APP_ID": f"{name}-alerts",
        **{f"TOPICS__{k}": f"{name}-{k}" for k in ("COVARIATES", "LABELS", "OUTPUT", "OUTCOMES")},
    }
    variables = {f"ONLINESCI_{key}": value for key, value in places.items()}
    with Terminal(home, tmp_path, **variables, **NO_METRICS_PORTS) as terminal:
        pip = f"'{sys.executable}' -m pip --python bin/python --disable-pip-version-check"
        built = terminal.run(f"{pip} install --no-deps --no-compile 'git+{source.as_uri()}'")
        assert re.search(r"onlinesci-\S+-py3-none-any\.whl", built)
        shutil.rmtree(source)
        (installed,) = metadata.distributions(path=[str(site)])
        lend(installed.requires, "", site)
        where = terminal.run("bin/python -c 'import onlinesci; print(onlinesci.__file__)'")
        assert where.strip() == str(site / "onlinesci" / "__init__.py")
        assert terminal.start("bin/python -c 'import faust'").wait() == 1

        demo = terminal.start("bin/onlinesci demo")
        terminal.run("bin/onlinesci simulate --out prices.csv --hours 1200")
        terminal.run("bin/onlinesci backtest market.toml prices.csv --label-batch 1d --out out")
        assert "--ours:" in (home / "out" / "report.html").read_text()  # its style is a data file
        terminal.run("bin/onlinesci publish market.toml prices.csv --label-batch 1d")
        terminal.run("bin/onlinesci run market.toml --until-caught-up")
        extra = lend(installed.requires, "faust", tmp_path / "faust")
        said = terminal.run("bin/onlinesci alerts market.toml --until-caught-up", PYTHONPATH=extra)
        selected = json.loads((home / "out" / "summary.json").read_text())["selected"]
        assert said.count(": price expected ") == selected > 10
        check_the_demo(terminal.finish(demo))
