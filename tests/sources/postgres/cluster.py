"""A PostgreSQL server of our own, on a free port of 127.0.0.1, for the tests and the benchmarks."""

import os
import pwd
import shutil
import signal
import socket
import subprocess
import tempfile
import time
from contextlib import closing
from itertools import count
from pathlib import Path

import psycopg2

SETTINGS = {
    "listen_addresses": "127.0.0.1",
    "unix_socket_directories": "",
    "wal_level": "logical",
    "max_replication_slots": 40,
    "max_wal_senders": 20,
    "fsync": "off",
    "autovacuum": "off",
    "jit": "off",
}


def programs():
    """The folder of the server's programs, which Debian keeps off the PATH. None if there is none."""
    on_path = [Path(found).resolve()] if (found := shutil.which("initdb")) else []
    return next((each.parent for each in [*Path("/usr/lib/postgresql").glob("*/bin/initdb"), *on_path]), None)


class Cluster:
    def __init__(self, **settings):
        self.programs, self.settings = programs(), SETTINGS | settings
        self.folder = Path(tempfile.mkdtemp(prefix="ivm-postgres-"))
        self._databases = count()
        self._as = {"cwd": self.folder}
        if os.geteuid() == 0:  # which the server refuses to be
            user = pwd.getpwnam("nobody")
            os.chown(self.folder, user.pw_uid, user.pw_gid)
            self._as |= {"user": user.pw_uid, "group": user.pw_gid, "extra_groups": []}
        with socket.create_server(("127.0.0.1", 0)) as free:
            self.port = free.getsockname()[1]

    def __enter__(self):
        options = ["-D", "data", "-U", "postgres", "-A", "trust", "-E", "UTF8", "--locale=C", "--no-sync"]
        subprocess.run([self.programs / "initdb", *options], check=True, capture_output=True, **self._as)
        rules = self.folder / "data/pg_hba.conf"
        rules.write_text("host all guarded 127.0.0.1/32 scram-sha-256\n" + rules.read_text())
        self.start()
        return self

    def __exit__(self, *_):
        self.stop(signal.SIGQUIT)
        shutil.rmtree(self.folder)

    def start(self, **settings):
        options = [
            f"--{name}={value}" for name, value in (self.settings | settings | {"port": self.port}).items()
        ]
        with (self.folder / "log").open("ab") as log:
            command = [self.programs / "postgres", "-D", "data", *options]
            self._process = subprocess.Popen(command, stdout=log, stderr=log, **self._as)
        while True:
            try:
                return self.run("SELECT 1")
            except psycopg2.OperationalError:
                assert self._process.poll() is None, (self.folder / "log").read_text()
                time.sleep(0.05)

    def stop(self, how=signal.SIGINT):
        """SIGINT is a fast shutdown, and SIGQUIT is as a crash."""
        self._process.send_signal(how)
        self._process.wait(120)

    def dsn(self, database="postgres", user="postgres"):
        return f"host=127.0.0.1 hostaddr=127.0.0.1 port={self.port} dbname={database} user={user}"

    def run(self, sql, database="postgres"):
        with closing(psycopg2.connect(self.dsn(database))) as con:
            con.autocommit = True
            cursor = con.cursor()
            cursor.execute(sql)
            return cursor.fetchall() if cursor.description else None

    def database(self):
        name = f"test{next(self._databases)}"
        self.run(f"CREATE DATABASE {name}")
        return Remote(self, name)


class Remote:
    """One database of a cluster. Calling it runs SQL there, in one transaction."""

    def __init__(self, cluster, name):
        self.cluster, self.name = cluster, name
        self.dsn = cluster.dsn(name)

    def __call__(self, sql):
        return self.cluster.run(sql, self.name)

    def source(self, tables, name="bank", user="postgres", more=""):
        dsn, tables = self.cluster.dsn(self.name, user), tables.replace("'", "''")
        return (
            f"CREATE SOURCE {name} WITH (type = 'postgres', connection = '{dsn}', tables = '{tables}'{more})"
        )

    def slots(self):
        return self(f"SELECT slot_name FROM pg_replication_slots WHERE database = '{self.name}'")
