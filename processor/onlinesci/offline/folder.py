"""An output folder whose files appear only once the run is whole."""

import contextlib
from pathlib import Path
from typing import Any, BinaryIO

import msgspec

from onlinesci.errors import InputError


class Folder:
    """A run that fails leaves the last run's files as they were, and no new folder."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._files: dict[str, BinaryIO] = {}
        try:
            self._made = [folder for folder in (path, *path.parents) if not folder.exists()]
            path.mkdir(parents=True, exist_ok=True)
            # Opened now, so that a long run does not find out at its end that it cannot write.
            self._summary, self._report = self.open("summary.json"), self.open("report.html")
        except OSError as error:
            cause = "it is a file" if isinstance(error, FileExistsError) else error.strerror
            raise InputError(f"cannot write the results to the folder {path}: {cause}") from None

    def open(self, name: str) -> BinaryIO:
        self._files[name] = (self.path / f".{name}.part").open("wb")
        return self._files[name]

    def finish(self, summary: dict[str, Any], report: bytes) -> None:
        self._summary.write(msgspec.json.format(msgspec.json.encode(summary), indent=2) + b"\n")
        self._report.write(report)
        for file in self._files.values():
            file.close()
        for name, file in self._files.items():
            Path(file.name).replace(self.path / name)

    def close(self) -> None:
        for file in self._files.values():
            with contextlib.suppress(OSError):  # a full disk has been reported already
                file.close()
            Path(file.name).unlink(missing_ok=True)
        for folder in self._made:
            with contextlib.suppress(OSError):  # it holds results
                folder.rmdir()
