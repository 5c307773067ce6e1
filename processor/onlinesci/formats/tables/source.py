"""A path to bytes or to lines of text, whatever its compression, encoding and line ends."""

import codecs
import gzip
import io
import re
import shutil
import tempfile
import zlib
from collections.abc import Generator, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, NamedTuple, cast

from onlinesci import limits
from onlinesci.errors import InputError

BATCH_ROWS = 1024  # more is slower: the cells of a batch then leave the processor's cache
UNDECODED = re.compile("[\udc80-\udcff]")
"""What stands in the text for a byte that the encoding does not have."""

_HEAD_BYTES = 64 * 1024
_BLOCK_CHARACTERS = 1024 * 1024
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_OTHER_FORMATS = {
    rb"PK\x03\x04": "an Excel workbook (xlsx) or a zip archive: save it as CSV, or unpack it",
    rb"\xd0\xcf\x11\xe0": "an Excel workbook (xls): save it as CSV",
    rb"BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd|7z\xbc\xaf": "compressed, and not with gzip: unpack it",
    rb"(?s).{257}ustar[ \0][ 0]": "a tar archive: unpack it",
    rb"(?i)\s*<(!doctype html|html|\?xml)": "a web page or XML, not a table",
}


class Block(NamedTuple):
    """Whole lines, each ending in a line feed."""

    text: str
    first_line: int
    lines: int
    share: float  # of the file, read so far


class Source:
    """A file that can be read from its start any number of times."""

    def __init__(self, path: Path, encoding: str | None, cleanup: ExitStack) -> None:
        self._path, self._cleanup, self._zipped = path, cleanup, False
        if path.is_dir():
            raise InputError("this is a folder: name a file in it")
        if not path.is_file():  # a pipe can be read only once
            self._copy()
        if self._head().startswith(b"\x1f\x8b"):
            self._zipped = True
        head = self._head()
        self.is_parquet = bool(re.match(rb"PAR1[^ -~\t\n\r]", head))  # and not a column "PAR1"
        if self.is_parquet and self._zipped:
            self._copy()
        for signature, what in _OTHER_FORMATS.items():
            if re.match(signature, head):
                raise InputError(f"this is {what}")
        self.encoding = _marked_encoding(head) or encoding or _unmarked_encoding(head)
        self._line_length = len(head) // (max(head.count(b"\n"), head.count(b"\r")) + 1) + 1

    @contextmanager
    def open(self) -> Iterator[tuple[IO[bytes], IO[bytes]]]:
        """The content, and the file that it comes from."""
        try:
            with self._path.open("rb") as raw:
                yield cast("IO[bytes]", gzip.GzipFile(fileobj=raw)) if self._zipped else raw, raw
        except (EOFError, gzip.BadGzipFile, zlib.error) as error:
            raise InputError(f"the gzip file is cut short or damaged ({error})") from None
        except OSError as error:
            raise InputError(f"cannot read the file: {error.strerror or error}") from None

    def blocks(self) -> Generator[Block, None, None]:
        """About `BATCH_ROWS` lines at a time. A line that is too long is cut, and stays so."""
        size, line = min(self._line_length * BATCH_ROWS, _BLOCK_CHARACTERS), 1
        with (
            self.open() as (content, raw),
            io.TextIOWrapper(content, self.encoding, "surrogateescape") as stream,
        ):
            total = max(self._path.stat().st_size, 1)
            try:
                while text := stream.read(size):
                    if not text.endswith("\n"):
                        text += _rest_of_line(stream)
                    lines = text.count("\n")
                    yield Block(text.replace("\ufeff", ""), line, lines, min(raw.tell() / total, 1))
                    line += lines
            except UnicodeError:
                raise InputError(
                    f"the text after line {line} is not {self.encoding}: the file is cut short, "
                    "or table.encoding must name its encoding"
                ) from None

    def _head(self) -> bytes:
        with self.open() as (content, _):
            return content.read(_HEAD_BYTES)

    def _copy(self) -> None:
        copy = Path(self._cleanup.enter_context(tempfile.TemporaryDirectory())) / "table"
        with self.open() as (content, _), copy.open("wb") as target:
            shutil.copyfileobj(content, target)
        self._path, self._zipped = copy, False


def _rest_of_line(stream: IO[str]) -> str:
    rest = piece = stream.readline(limits.RECORD_BYTES + 1)
    while piece and not piece.endswith("\n"):
        piece = stream.readline(_BLOCK_CHARACTERS)
    return rest.removesuffix("\n") + "\n"


def _marked_encoding(head: bytes) -> str | None:
    return next((name for mark, name in _MARKS if head.startswith(mark)), None)


def _unmarked_encoding(head: bytes) -> str:
    """UTF-16 without a byte-order mark shows in its zero bytes, which all fall on one side."""
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > max(len(head) // 8, 10 * min(even, odd)):
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"
