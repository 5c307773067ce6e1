"""The `[table]` section: how to read a file, where the file itself does not say."""

from onlinesci.config.section import Section


class TableConfig(Section, frozen=True):
    encoding: str | None = None
