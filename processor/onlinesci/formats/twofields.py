"""A message's time, which `fields.time` may name as a date and an hour."""

from typing import Any

from onlinesci.config.table import TableConfig
from onlinesci.errors import UnusableError, shown
from onlinesci.formats import values
from onlinesci.formats.hours import WallClock, apart, date_and_hour
from onlinesci.formats.paths import Find
from onlinesci.formats.tables.dates import take_apart
from onlinesci.records import Time


def find_time(find: Find, field: str | list[str], config: TableConfig) -> Time:
    """Two fields are read as a table's two columns are, but with no other row to go by."""
    if isinstance(field, str):
        return values.to_time(find(field), field)
    if (text := date_and_hour(*map(find, field))) is None:
        return None
    why = "in the calendar"
    if written := take_apart(text):
        order = config.date_order or ("dmy" if written.dotted else None)
        readings = {written.dates[one]: one for one in ("dmy", "mdy") if one in written.dates}
        try:
            if order is None and len(readings) > 1:
                raise LookupError("that can be read in one way: set table.date_order")
            wall = written.wall(order or next(iter(readings.values()), None))
            moment = WallClock(config).utc(*wall, written.offset, written.again, None)
            return values.to_time(f"{moment.isoformat()}{written.fraction}Z", "time")
        except LookupError as error:
            why = str(error)
        except (ValueError, OverflowError):
            pass
    raise UnusableError("bad_time", f"{' and '.join(field)} is {shown(text)}, not a time {why}")


def time_fields(time: Any, field: str | list[str], config: TableConfig) -> dict[str, Any]:
    """The values in which `find_time` finds this time."""
    if isinstance(field, str):
        return {field: time}
    return dict(zip(field, apart(values.to_time(time, "time"), config), strict=True))
