"""The `[table]` section: how to read a file, where the file itself does not say."""

from typing import Literal
from zoneinfo import ZoneInfo

from onlinesci.section import Name, Section


class TableConfig(Section, frozen=True):
    encoding: Name | None = None
    delimiter: str | None = None
    decimal: Literal[".", ","] | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    timezone: Name | None = None
    serial_dates: bool | None = None
    hour_ending: bool = False
    sheet: Name | None = None

    def __post_init__(self) -> None:
        try:
            "a".encode(self.encoding or "utf-8")
        except (LookupError, ValueError):
            raise ValueError(
                f"table.encoding is {self.encoding!r}; give a name such as 'cp1252' or 'gbk'"
            ) from None
        if self.delimiter is not None and (len(self.delimiter) != 1 or self.delimiter in '"\r\n'):
            raise ValueError(
                f'table.delimiter is {self.delimiter!r}; give one character, such as ";" or "\\t"'
            )
        if self.timezone is not None:
            try:
                ZoneInfo(self.timezone)
            except (LookupError, ValueError, OSError):
                raise ValueError(
                    f"table.timezone is {self.timezone!r}; give a name such as 'Europe/Paris'"
                ) from None
