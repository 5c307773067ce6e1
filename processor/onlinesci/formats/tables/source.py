"""A path to bytes or to lines of text, whatever its compression, encoding and line ends."""

import codecs
import gzip
import io
import os
import re
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from itertools import count, repeat
from pathlib import Path
from typing import IO, NamedTuple, cast

from onlinesci import limits
from onlinesci.errors import InputError

BATCH_ROWS = 1024  # more is slower: the cells of a batch then leave the processor's cache
UNDECODED = re.compile("[\udc80-\udcff]")
"""What stands in the text for a byte that the encoding does not have."""
FRAME_ROAD = "Or load it with pandas or Polars, and call onlinesci.backtest(frame, config)"

_BLOCK_CHARACTERS = 1024 * 1024
_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    "utf-8": (codecs.BOM_UTF8,),
}
_OTHER_FORMATS = {
    rb"\xd0\xcf\x11\xe0": "an old (xls) or encrypted Excel workbook: save it as xlsx or CSV",
    rb"BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd|7z\xbc\xaf": "compressed, and not with gzip: unpack it",
    rb"(?s).{257}ustar[ \0][ 0]": "a tar archive: unpack it",
    rb"(?i)\s*<(!doctype html|html|\?xml)": "a web page or XML, not a table",
}


class Block(NamedTuple):
    """What lines that were read together have in common."""

    characters_before: int
    share: float  # of the file, read so far
    undecoded: bool


class Source:
    """A file that can be read from its start any number of times."""

    def __init__(self, path: Path, encoding: str | None, cleanup: ExitStack) -> None:
        self.path, self._cleanup, self._zipped = path, cleanup, False
        if path.is_dir():
            raise InputError("this is a folder: name a file in it")
        if not path.is_file():  # a pipe can be read only once
            self.path = self._copy(self.scratch())
        self._zipped = self._head().startswith(b"\x1f\x8b")
        head = self._head()
        self.is_parquet = bool(re.match(rb"PAR1[^ -~\t\n\r]", head))  # and not a column "PAR1"
        self.is_zip = head.startswith(b"PK\x03\x04")
        if self._zipped and (self.is_parquet or self.is_zip):
            self.path, self._zipped = self._copy(self.scratch()), False
        elif self._zipped:
            self._copy(Path(os.devnull))  # for its size, before any work is done
        for signature, what in _OTHER_FORMATS.items():
            if re.match(signature, head):
                raise InputError(f"this is {what}. {FRAME_ROAD}")
        marked = (name for name, marks in _MARKS.items() if head.startswith(marks))
        self.encoding = next(marked, encoding) or _unmarked_encoding(head)
        self._line_length = len(head) // (max(head.count(b"\n"), head.count(b"\r")) + 1) + 1

    @contextmanager
    def open(self) -> Iterator[tuple[IO[bytes], IO[bytes]]]:
        """The content, and the file that it comes from."""
        try:
            with self.path.open("rb") as raw:
                yield cast("IO[bytes]", gzip.GzipFile(fileobj=raw)) if self._zipped else raw, raw
        except (EOFError, gzip.BadGzipFile, zlib.error) as error:
            raise InputError(f"the gzip file is cut short or damaged ({error})") from None
        except OSError as error:
            raise InputError(f"cannot read the file: {error.strerror or error}") from None

    def lines(self) -> Iterator[tuple[int, str, Block]]:
        """Each with its number and its block, of about `BATCH_ROWS`. One too long is cut."""
        size, line, done = min(self._line_length * BATCH_ROWS, _BLOCK_CHARACTERS), 1, 0
        with (
            self.open() as (content, raw),
            io.TextIOWrapper(content, self.encoding, "surrogateescape") as stream,
        ):
            total = max(self.path.stat().st_size, 1)
            try:
                while text := stream.read(size):
                    text += "" if text.endswith("\n") else _rest_of_line(stream)
                    undecoded = not text.isascii() and bool(UNDECODED.search(text))
                    block = Block(done, min(raw.tell() / total, 1), undecoded)
                    lines = text.replace("\ufeff", "").split("\n")[:-1]
                    yield from zip(count(line), lines, repeat(block))
                    line, done = line + len(lines), done + len(text)
            except UnicodeError:
                raise InputError(
                    f"the text after line {line} is not {self.encoding}: the file is cut short, "
                    "or table.encoding must name its encoding"
                ) from None

    def scratch(self) -> Path:
        return Path(self._cleanup.enter_context(tempfile.TemporaryDirectory())) / "table"

    def _head(self) -> bytes:
        with self.open() as (content, _):
            return content.read(64 * 1024)

    def _copy(self, path: Path) -> Path:
        most, ratio = limits.UNPACKED_BYTES, limits.UNPACKED_RATIO
        with self.open() as (content, raw), path.open("wb") as target:
            while target.write(content.read(_BLOCK_CHARACTERS)):
                if self._zipped and content.tell() > max(most, ratio * raw.tell()):
                    limit = f"the limit of {most >> 20} MiB and {ratio} times its size"
                    raise InputError(f"the gzip file unpacks to more than {limit}: unpack it first")
        return path


def _rest_of_line(stream: IO[str]) -> str:
    rest = piece = stream.readline(limits.RECORD_BYTES + 1)
    while piece and not piece.endswith("\n"):
        piece = stream.readline(_BLOCK_CHARACTERS)
    return rest.removesuffix("\n") + "\n"


def _unmarked_encoding(head: bytes) -> str:
    """UTF-16 without a byte-order mark shows in its zero bytes, which all fall on one side."""
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > max(len(head) // 8, 10 * min(even, odd)):
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"
