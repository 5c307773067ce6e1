"""Every bound on input and memory. Those under `[limits]` in the configuration are defaults."""

from typing import Final

# One record.
RECORD_BYTES: Final = 4 * 1024 * 1024
RECORD_VALUES: Final = RECORD_BYTES // 4  # that a binary record unfolds to
NESTING: Final = 100
TEXT_LENGTH: Final = 1024  # an id, a stream's name, a class or a time, in characters
MAGNITUDE: Final = 1e100  # keeps every product and sum of two inputs finite
FEATURES: Final = 10_000
CLASSES: Final = 10_000  # that a model learns

# One file.
COLUMNS: Final = 50_000
UNPACKED_BYTES: Final = 256 * 1024 * 1024  # gzip may go past this or the next, but not past both
UNPACKED_RATIO: Final = 100
WORKBOOK_BYTES: Final = 100 * 1024 * 1024  # unpacked
WORKBOOK_CELLS: Final = 5_000_000  # from A1 to a sheet's last row and column
CONFIG_BYTES: Final = 4 * 1024 * 1024
CONFIG_NESTING: Final = 20

# One partition: `[limits]`.
STREAMS: Final = 100_000
PENDING: Final = 2_000_000
PARKED: Final = 500_000
DUPLICATE_WINDOW: Final = 50_000
METRIC_STREAMS: Final = 200
EXPIRED_AT_ONCE: Final = 50_000  # so that a commit can come between them and the next
YOUNG: Final = 20_000  # `cache.in_memory`: waiting events that are not packed

# One worker.
BATCH_RECORDS: Final = 5_000  # taken from the consumer at a time
BUFFERED_RECORDS: Final = 60_000  # of one input partition, while it waits for the other
BUFFERED_BYTES: Final = 16 * 1024 * 1024  # the same, in bytes
CHUNK_BYTES: Final = 512 * 1024  # one record of the state topic
