"""What is checked before any client is made."""

import pytest

from onlinesci.config import make_config
from onlinesci.errors import OnlineSCIError
from onlinesci.kafka import clients

CONFIG = make_config({"task": {"kind": "regression"}})


@pytest.mark.parametrize("version", [("2.13.0", 0x020D00FF), ("1.9.2", 0x010902FF)])
def test_a_library_that_skips_records_is_refused(monkeypatch, version):
    monkeypatch.setattr(clients, "libversion", lambda: version)
    with pytest.raises(OnlineSCIError, match=rf"librdkafka {version[0]} .* 2\.13\.2 or later"):
        clients.Clients(CONFIG)


@pytest.mark.parametrize("version", [("2.13.2", 0x020D02FF), ("3.0.0", 0x030000FF)])
def test_a_mended_library_is_taken(monkeypatch, version):
    monkeypatch.setattr(clients, "libversion", lambda: version)
    assert clients.Clients(CONFIG).config is CONFIG
