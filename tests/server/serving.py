"""A real `ivm serve` on loopback, and the programs that tests drive it with."""

import os
import re
import shutil
import socket
import struct
import subprocess
import sys
import time
from base64 import b64encode
from contextlib import closing, suppress
from http.client import HTTPConnection, HTTPSConnection
from pathlib import Path

import psycopg
import pytest
from pygwire.messages import Query

#: Multiplies the number of random cases.
SCALE = int(os.environ.get("IVM_FUZZ", 1))
PASSWORDS = {"ivm": "wrïter's pass", "reader": "only-looking"}
ENVIRONMENT = {"IVM_PASSWORD": PASSWORDS["ivm"], "IVM_READER_PASSWORD": PASSWORDS["reader"]}


def command(path, *flags):
    return [
        sys.executable,
        "-m",
        "ivm",
        "serve",
        str(path),
        "--port",
        "0",
        "--http-port",
        "0",
        *map(str, flags),
    ]


def environment(**variables):
    return {k: v for k, v in os.environ.items() if not k.startswith(("PG", "IVM_P", "IVM_R"))} | variables


def needs(program):
    """The path of a program. Without it the test is skipped, or fails where all must run."""
    found = program if Path(program).is_absolute() and Path(program).exists() else shutil.which(program)
    if found is None:
        (pytest.fail if os.environ.get("IVM_ALL_CLIENTS") else pytest.skip)(f"{program} is not installed")
    return found


def eventually(condition, seconds=30):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "it did not happen in time"
        time.sleep(0.02)
    return value


class Served:
    def __init__(self, path, *flags, variables=ENVIRONMENT):
        self.path = Path(path)
        self.log = self.path.with_suffix(".log")
        with self.log.open("w") as log:
            self.process = subprocess.Popen(
                command(path, *flags),
                env=environment(**variables),
                cwd=self.path.parent,
                stdout=subprocess.PIPE,
                stderr=log,
                text=True,
            )
        self.line = self.process.stdout.readline().strip()
        assert self.line, self.log.read_text()
        self.port = int(re.search(r"-p (\d+)", self.line)[1])

    @property
    def url(self):
        return re.search(r"https?://\S+\d", self.log.read_text())[0]

    def parameters(self, user="ivm", **more):
        own = {"host": "127.0.0.1", "port": self.port, "dbname": "any", "user": user}
        return own | {"password": PASSWORDS.get(user, "")} | more

    def connect(self, user="ivm", autocommit=True, **more):
        return psycopg.connect(autocommit=autocommit, **self.parameters(user, **more))

    def client(self, program, *arguments, user="ivm", **options):
        """Run psql or pgbench."""
        line = [needs(program), "-h", "127.0.0.1", "-p", str(self.port), "-U", user, *map(str, arguments)]
        variables = environment(PGPASSWORD=PASSWORDS[user], PGCLIENTENCODING="UTF8", PSQLRC=os.devnull)
        return subprocess.run(line, env=variables, capture_output=True, text=True, timeout=120, **options)

    def psql(self, *commands, **options):
        done = self.client("psql", *(f"--command={each}" for each in commands), **options)
        assert (done.returncode, done.stderr) == (0, ""), done.stderr
        return done.stdout

    def get(self, path, user="reader", context=None, **headers):
        """The status and the text of an answer from the HTTP port."""
        if user is not None:
            headers["Authorization"] = "Basic " + b64encode(f"{user}:{PASSWORDS.get(user)}".encode()).decode()
        address = self.url.partition("//")[2]
        connection = HTTPSConnection(address, context=context) if context else HTTPConnection(address)
        with closing(connection):
            connection.request("GET", path, headers=headers)
            answer = connection.getresponse()
            return answer.status, answer.read().decode()

    def stop(self):
        self.process.terminate()
        try:
            return self.process.wait(30)
        finally:
            self.process.kill()
            self.process.stdout.close()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.stop()
        assert "Traceback" not in self.log.read_text(), self.log.read_text()


class Raw:
    """A connection for messages written by hand. With a user, libpq logs it in."""

    def __init__(self, served, user="ivm"):
        if user is None:
            self.socket = socket.create_connection(("127.0.0.1", served.port))
        else:
            self._owner = served.connect(user, sslmode="disable")
            self.socket = socket.socket(fileno=os.dup(self._owner.fileno()))
        self.socket.settimeout(30)
        self._file = self.socket.makefile("rb")

    def send(self, *messages):
        self.socket.sendall(b"".join(m if isinstance(m, bytes) else m.to_wire() for m in messages))

    def until(self, last=b"Z"):
        """The kinds and payloads of messages, up to one of a kind or the end of the connection."""
        found = []
        while len(head := self._file.read(5)) == 5:
            found.append((head[:1], self._file.read(struct.unpack("!I", head[1:])[0] - 4)))
            if head[:1] in last:
                break
        return found

    def everything(self):
        """What arrives until the server closes the connection."""
        found = b""
        with suppress(ConnectionResetError):
            while more := self._file.read1():
                found += more
        return found

    def kinds(self, *messages, last=b"Z"):
        self.send(*messages)
        return b"".join(kind for kind, _ in self.until(last)).decode()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._file.close()
        self.socket.close()
        if owner := getattr(self, "_owner", None):
            owner.close()


class Subscriber(Raw):
    def __init__(self, served, view, options=""):
        super().__init__(served, "reader")
        self.send(Query(f"COPY (SUBSCRIBE {view}) TO STDOUT {options}"))
        [(kind, payload)] = self.until(b"HE")
        assert kind == b"H", payload

    def lines(self, count):
        found = [self.until(b"dE") for _ in range(count)]
        assert all([kind for kind, _ in each] == [b"d"] for each in found), found
        return [payload.decode().removesuffix("\n") for [(_, payload)] in found]


def code(connection, sql, parameters=None):
    """The SQLSTATE with which a statement fails."""
    with pytest.raises(psycopg.Error) as caught:
        connection.execute(sql, parameters)
    return caught.value.sqlstate


def one(connection, sql, parameters=None, **options):
    [(value,)] = connection.execute(sql, parameters, **options).fetchall()
    return value


def copy_in(pg, sql, *pieces):
    cursor = pg.cursor()
    with cursor.copy(sql) as copy:
        for piece in pieces:
            copy.write(piece)
    return cursor.rowcount


def copy_out(pg, sql):
    with pg.cursor().copy(sql) as copy:
        return b"".join(copy)
