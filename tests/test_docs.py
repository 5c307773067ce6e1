"""The manual's size, links, configurations and Python sessions hold."""

import doctest
import re
import tomllib
from pathlib import Path

import msgspec
import pytest

from onlinesci import OnlineSCI
from onlinesci.config import make_config
from onlinesci.formats.codecs import CODECS
from onlinesci.formats.decode import Decoder
from onlinesci.formats.encode import Encoders
from onlinesci.formats.registry import open_registry
from onlinesci.method.rules import RULES
from onlinesci.method.scores import INTERVAL_SCORES
from onlinesci.records import REASONS, Covariate, Interval, PredictionSet
from tests.method.streams import noisy
from tests.producers.support import EVERY_EVENT, Record
from tests.support.deployment import merged
from tests.support.engines import Run, interleave
from tests.support.registry import Registry

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def anchors(page):
    titles = re.findall(r"^#+ (.*)", page.read_text(), flags=re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", title).lower().replace(" ", "-") for title in titles}


def test_the_manual_is_at_most_15000_words_on_14_pages():
    words = {page.name: len(page.read_text("utf-8").split()) for page in PAGES}
    assert len(words) <= 14, list(words)
    assert sum(words.values()) <= 15_000, words


def test_every_figure_is_shown():
    shown = re.findall(r"!\[.*?\]\(.*?figures/(.*?)\)", "".join(p.read_text() for p in PAGES))
    assert {figure.name for figure in (ROOT / "docs" / "figures").iterdir()} == set(shown)


def test_pages_that_code_and_deployment_files_name_exist():
    folders = [ROOT / name for name in ("processor", "deploy", "examples")]
    files = [*ROOT.glob("*.yml"), *(file for folder in folders for file in folder.rglob("*.*"))]
    texts = [f.read_text("utf-8") for f in files if f.suffix in (".py", ".yml", ".yaml", ".toml")]
    named = set(re.findall(r"(docs/\w+\.md)#?([\w-]*)", "\n".join(texts)))
    assert named
    for page, anchor in named:
        assert (ROOT / page).exists(), page
        assert not anchor or anchor in anchors(ROOT / page), f"{page}#{anchor}"


@each_page
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists(), file
        assert not anchor or anchor in anchors(target), f"{file}#{anchor}"


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text()
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []


@each_page
def test_configurations_are_valid(page):
    for text in re.findall(r"```toml\n(.*?)```", page.read_text(), flags=re.DOTALL):
        make_config(merged({"task": {"kind": "regression"}}, tomllib.loads(text)))


def test_the_python_session_gives_what_it_shows():
    results = doctest.testfile(str(ROOT / "docs" / "models.md"), module_relative=False)
    assert results.attempted and not results.failed


def test_the_rule_of_the_manual_selects(tmp_path, monkeypatch):
    section = (ROOT / "docs" / "models.md").read_text().partition("## Your own rule")[2]
    code = re.findall(r"```python\n(.*?)```", section, flags=re.DOTALL)[0]
    (tmp_path / "manual_rules.py").write_text(code)
    monkeypatch.syspath_prepend(tmp_path)
    fixed = {"task": {"kind": "regression", "scale": 1.0}, "threshold": {"initial": 1.0}}
    sci = OnlineSCI(fixed | {"select": {"rule": "manual_rules:jump"}})
    assert sci.decide("first", prediction=90.0) is None
    sci.settle("first", 50.0)
    assert sci.decide("near", prediction=60.0) is None
    assert sci.decide("far", prediction=70.0).set == Interval(69.0, 71.0)


def test_each_reason_for_a_dead_letter_is_explained():
    text = (ROOT / "docs" / "messages.md").read_text()
    assert [reason for reason in REASONS if f"`{reason}`" not in text] == []


@pytest.fixture
def added():
    """What the guide's Python blocks define."""
    guide, names = (ROOT / "docs" / "contributing.md").read_text(), {}
    for code in re.findall(r"```python\n(.*?)```", guide, flags=re.DOTALL):
        exec(code, names)
    return names


def test_the_rule_and_the_score_of_the_guide_work_with_one_line_each(added, monkeypatch):
    monkeypatch.setitem(RULES, "jump", added["Jump"])
    monkeypatch.setitem(INTERVAL_SCORES, "laplace", added["Laplace"])
    task = {"kind": "regression", "score": "laplace"}
    run = Run({"task": task, "select": {"rule": "jump", "at_least": 1}})
    status = run.feed(*interleave(noisy([1] * 5000))).crash().status
    assert status.selected == pytest.approx(0.317 * 5000, rel=0.1)
    assert status.fcp == pytest.approx(0.1, abs=0.015)


def test_the_codec_of_the_guide_works_both_ways_with_one_line(added, monkeypatch):
    monkeypatch.setitem(CODECS, "msgpack", added["MessagePack"]())
    made = PredictionSet("a", "s", 5, Interval(1.0, None), 1.5, None, 0.5, 0.1, 0, None)
    with Registry() as registry:
        sections = {"registry": {"url": registry.url}, "format": {"output": "msgpack"}}
        config = make_config(EVERY_EVENT | sections)
        data = Encoders(config, "sets", None).sets(made)
        assert msgspec.msgpack.decode(data[5:], type=dict) == msgspec.to_builtins(made)
        records = [Record(data), Record(data[:-1])]
        decoder = Decoder(config, False, open_registry(config))
        whole, cut = decoder.decode([record.data for record in records], records)
    assert whole == Covariate("a", "s", 5, 1.5)
    assert cut.reason == "malformed"
