"""A PostgreSQL of its own for the tests, with logical replication on."""

import json
import os
import secrets
import shutil
import signal
import subprocess
from pathlib import Path

from tests.support import unavailable
from tests.support.servers import PATIENCE_S, Server


def _programs():
    """The folder of the server's programs. Debian keeps them off the PATH."""
    debian = Path("/usr/lib/postgresql").glob("*/bin/initdb")
    initdb = shutil.which("initdb") or max(debian, key=lambda p: float(p.parts[-3]), default=None)
    if initdb is None:
        unavailable("there is no PostgreSQL: initdb is not on the PATH or in /usr/lib/postgresql")
    return Path(initdb).resolve().parent


class Postgres(Server):
    name = "PostgreSQL"
    user = database = "postgres"

    def __init__(self):
        super().__init__()
        self._programs = _programs()
        self.password = secrets.token_hex(8)

    def account(self):
        if os.geteuid():
            return {}
        import pwd

        nobody = pwd.getpwnam("nobody")  # it refuses to run as root
        return {"user": nobody.pw_uid, "group": nobody.pw_gid, "extra_groups": []}

    def command(self):
        data, password = self.directory / "data", self.directory / "password"
        password.write_text(self.password)
        if account := self.account():
            for path in (self.directory, password):
                os.chown(path, account["user"], account["group"])
        create = [self._programs / "initdb", data, "--no-sync", "--no-locale", "--encoding=UTF8"]
        create += [f"--username={self.user}", f"--pwfile={password}", "--auth=scram-sha-256"]
        self._run(create, **account)
        settings = {
            "listen_addresses": "127.0.0.1",
            "port": self.port,
            "unix_socket_directories": "",
            "wal_level": "logical",
            "timezone": "UTC",
            "fsync": "off",
        }
        return [
            self._programs / "postgres",
            "-D",
            data,
            *(f"--{k}={v}" for k, v in settings.items()),
        ]

    def is_ready(self):
        command = [self._programs / "pg_isready", "-q", "-h", "127.0.0.1", "-p", str(self.port)]
        return subprocess.run(command).returncode == 0

    def end(self):
        self._process.send_signal(signal.SIGQUIT)  # at once, and its children with it

    def execute(self, sql):
        """Each statement is a transaction of its own."""
        command = [self._programs / "psql", "-XAtq", "-v", "ON_ERROR_STOP=1", "-h", "127.0.0.1"]
        command += ["-p", str(self.port), self.database, self.user]
        return self._run(command, input=sql, env={"PGPASSWORD": self.password})

    def rows(self, query):
        return json.loads(self.execute(f"select coalesce(json_agg(r), '[]') from ({query}) r"))

    def columns(self, table):
        """`{name: type}`, which is empty while there is no such table."""
        found = self.rows(
            "select column_name, udt_name from information_schema.columns "
            f"where table_name = '{table}'"
        )
        return {row["column_name"]: row["udt_name"] for row in found}

    def _run(self, command, **options):
        done = subprocess.run(
            command,
            cwd=self.directory,
            capture_output=True,
            text=True,
            timeout=PATIENCE_S,
            **options,
        )
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout
