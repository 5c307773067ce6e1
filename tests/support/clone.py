"""The project as a newcomer gets it: its tracked files, an environment, and a terminal."""

import contextlib
import os
import shutil
import signal
import subprocess
import sysconfig
import venv
from importlib import metadata
from pathlib import Path

from packaging.requirements import Requirement

from tests.support.broker import tied_to_this_process

ROOT = Path(__file__).parents[2]


def clone(folder):
    """A repository of the tracked files as they stand, committed or not."""
    git = ["git", "-c", "user.name=test", "-c", "user.email=test@localhost", "-C", folder]
    subprocess.run(["git", "init", "--quiet", folder], check=True)
    # A source archive has no repository, and holds only what was tracked.
    asking = ["git"] if (ROOT / ".git").exists() else [*git, "--work-tree", ROOT]
    kinds = [] if (ROOT / ".git").exists() else ["--others", "--exclude-standard"]
    listed = subprocess.check_output([*asking, "ls-files", "-z", *kinds], cwd=ROOT, text=True)
    for name in listed.split("\0"):
        if (ROOT / name).is_file():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy2(ROOT / name, folder / name)
    subprocess.run([*git, "add", "--all"], check=True)
    subprocess.run([*git, "commit", "--quiet", "--no-gpg-sign", "--message", "All"], check=True)
    return folder


def empty_environment(folder):
    """Returns its site-packages."""
    venv.create(folder, symlinks=True)
    return Path(sysconfig.get_path("purelib", "venv", {"base": folder}))


def lend(requirements, extra, folder):
    """Link into `folder` what pip would install for these, and no more, from our environment."""
    folder.mkdir(exist_ok=True)
    wanted, seen = [(text, extra) for text in requirements], set()
    while wanted:
        text, extra = wanted.pop()
        needed = Requirement(text)
        if (text, extra) in seen or (
            needed.marker and not needed.marker.evaluate({"extra": extra})
        ):
            continue
        seen.add((text, extra))
        if needed.name == "onlinesci":  # one extra brings another
            wanted += [(one, more) for one in requirements for more in needed.extras]
            continue
        found = metadata.distribution(needed.name)
        assert needed.specifier.contains(found.version, prereleases=True), text
        for name in {file.parts[0] for file in found.files} - {"..", "__pycache__"}:
            if not (folder / name).is_symlink():
                (folder / name).symlink_to(found.locate_file(name))
        wanted += [(one, more) for one in found.requires or () for more in {"", *needed.extras}]
    return folder


class Terminal:
    """Runs shell commands in a folder, with none of our own settings. It ends what it started."""

    def __init__(self, folder, logs, **variables):
        ours = ("ONLINESCI_", "PYTHON", "MAKE", "MFLAGS", "ARGS", "VIRTUAL_ENV")
        self.variables = {k: v for k, v in os.environ.items() if not k.startswith(ours)} | variables
        folders = self.variables["PATH"].split(os.pathsep)
        self.variables["PATH"] = os.pathsep.join(f for f in folders if not _has_onlinesci(f))
        self._folder, self._logs, self._started = folder, logs, {}

    def start(self, command, **variables):
        log = self._logs / f"{len(self._started)}.log"
        with log.open("w") as file:
            process = subprocess.Popen(
                tied_to_this_process(["bash", "-ec", command]),
                cwd=self._folder,
                env=self.variables | {key: str(value) for key, value in variables.items()},
                stdin=subprocess.DEVNULL,
                stdout=file,
                stderr=file,
                start_new_session=True,
            )
        self._started[process] = log
        return process

    def printed(self, process):
        return self._started[process].read_text()

    def finish(self, process):
        assert process.wait(240) == 0, self.printed(process)
        return self.printed(process)

    def run(self, command, **variables):
        return self.finish(self.start(command, **variables))

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for process in self._started:
            for number in (signal.SIGTERM, signal.SIGKILL):
                if process.poll() is None:
                    os.killpg(process.pid, number)
                    with contextlib.suppress(subprocess.TimeoutExpired):
                        process.wait(30)


def _has_onlinesci(folder):
    return shutil.which("onlinesci", path=folder) is not None
