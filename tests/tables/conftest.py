import itertools
from typing import NamedTuple

import pytest

from onlinesci.config import make_config
from onlinesci.formats.tables import read_table
from onlinesci.records import Label, Rejected


class Result(NamedTuple):
    covariates: list
    labels: list
    lines: list

    @property
    def events(self):
        return self.covariates, self.labels

    @property
    def values(self):
        """Each label's value, the reason it was rejected, or `None`."""
        return [x.value if isinstance(x, Label) else x and x.reason for x in self.labels]

    def column(self, name):
        """An attribute of each covariate, or the reason it was rejected."""
        return [c.reason if isinstance(c, Rejected) else getattr(c, name) for c in self.covariates]


@pytest.fixture(scope="session")
def read(tmp_path_factory):
    """Read a path, or text or bytes through a file. Keywords are sections of the configuration."""
    folder, names = tmp_path_factory.mktemp("tables"), itertools.count()

    def read(content, **sections):
        path = content
        if isinstance(content, str | bytes):
            path = folder / str(next(names))
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        result = Result([], [], [])
        for rows in read_table(path, make_config({"task": {"kind": "regression"}} | sections)):
            assert len(rows.covariates) == len(rows.labels) == len(rows.lines) > 0
            result.covariates.extend(rows.covariates)
            result.labels.extend(rows.labels)
            result.lines.extend(rows.lines)
        return result

    return read


@pytest.fixture
def small_batches(monkeypatch):
    """A few rows a batch, so that small files cross many boundaries."""
    monkeypatch.setattr("onlinesci.formats.tables.source.BATCH_ROWS", 2)
