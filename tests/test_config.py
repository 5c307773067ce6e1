"""The configuration: overrides, messages, Windows editors, and its page in the manual."""

import re
from pathlib import Path

import msgspec
import pytest

from onlinesci.config import Config, load_config, make_config
from onlinesci.errors import InputError

ROOT = Path(__file__).parents[1]
TEXT = '[task]\nkind = "testing"\npositive = "café"\n'


@pytest.fixture
def load(tmp_path):
    def load(text, **environment):
        path = tmp_path / "config.toml"
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return load_config(path, environment)

    return load


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_a_file_from_a_windows_editor_reads_the_same(load, encoding):
    assert load(TEXT.replace("\n", "\r\n").encode(encoding)) == load(TEXT)


def test_a_file_pasted_from_a_page_reads_the_same(load):
    text = (
        "# it's\n[task]\nkind = 'testing'\npositive = 'Big\xa0Cat'\n[model]\nkind = 'naive_bayes'"
    )
    pasted = f"```toml\n{text}\n```\n".replace(" ", "\xa0").replace("testing", "Testing")
    config = load(pasted.replace("naive_bayes", "NAIVE_BAYES"))
    assert config == load(text)
    assert config.task.positive == "Big\xa0Cat"


def test_the_environment_overrides_any_key(load):
    config = load(
        TEXT,
        ONLINESCI_TASK__ALPHA="0.05",
        ONLINESCI_KAFKA__GROUP_ID="007",
        ONLINESCI_KAFKA__CLIENT__SASL_PASSWORD="12",
        ONLINESCI_RESTART__ON_FREEZE="false",
        ONLINESCI_FIELDS__ID='["zone", "hour"]',
    )
    assert (config.task.alpha, config.restart.on_freeze) == (0.05, False)
    assert (config.kafka.group_id, config.kafka.client) == ("007", {"sasl.password": "12"})
    assert config.fields.id == ["zone", "hour"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "task.kind is required"),
        (TEXT + "alhpa = 0.1", "did you mean task.alpha?"),
        (TEXT + "[treshold]", "did you mean threshold?"),
        (TEXT + "port = 1", "did you mean metrics.port?"),
        (TEXT + "alpha = 1", "task.alpha: expected float < 1"),
        (TEXT + "alpha = nan", "task.alpha"),
        (TEXT + "alpha = 0,1", "write decimals with a point"),
        ("[task]\nkind = “testing”", "curly quotes"),
        ('[task]\nkind = "regresion"', "use one of 'regression'"),
        (TEXT + "scale = 2", "task.scale applies to regression"),
        (TEXT + "[threshold]\ninitial = 1.5", "below the score's bound"),
        (TEXT + '[join]\nlabel_timeout = "soon"', "give a duration"),
        ('[task]\nkind = "regression"\n[select]\nrule = "prediction"', "needs select.at_least"),
    ],
)
def test_a_mistake_is_named(load, text, message):
    with pytest.raises(InputError, match=re.escape(message)):
        load(text)


def test_a_misspelt_variable_is_named(load):
    with pytest.raises(InputError, match=r"ONLINESCI_TASK__ALFA: .*task\.alpha"):
        load(TEXT, ONLINESCI_TASK__ALFA="0.1")


def test_secrets_stay_out_of_its_repr():
    sections = {"kafka": {"client": {"sasl.password": "hush"}}, "registry": {"url": "//a:hush@b"}}
    assert "hush" not in repr(make_config({"task": {"kind": "testing"}} | sections))


def test_the_manual_lists_every_key():
    """`[model]` and `[table]` have pages of their own."""
    pages = {"model": "models.md", "table": "backtest.md", "alerts": "alerts.md"}
    for section in msgspec.structs.fields(Config):
        text = (ROOT / "docs" / pages.get(section.name, "configuration.md")).read_text()
        kind = getattr(section.type, "__args__", [section.type])[section.name == "selections"]
        if section.name == "selections":
            assert all(
                f"`selections.NAME.{key}`" in text for key in ("alpha", "threshold", "budget")
            )
            continue
        for key in kind.__struct_fields__:
            assert f"`{section.name}.{key}`" in text or (section.name in pages and key in text), key
