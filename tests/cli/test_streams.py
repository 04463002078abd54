"""Pipes, growing files, and processes that share a database."""

import os
import select
import signal
import socket
import sys
import time
from pathlib import Path

import pytest

from ivm.cli import apply, opening
from ivm.sources.files import inputs
from tests.cli.long import long
from tests.cli.test_database import SETUP, SQUARE, query
from tests.oracle import RINGS

RESUME = ("apply", "db", "feed", "--table", "e", "--resume")


def append(text):
    with Path("feed").open("a") as feed:
        feed.write(text)


def test_resume_applies_each_line_once(ivm, monkeypatch):
    query("CREATE TABLE e(src INT, dst TEXT)")
    text = 'Title\nsrc,dst\r\n1,a\r\n\r\n2,"b\nc"\r\n3,é\n'
    monkeypatch.setattr(inputs, "CHUNK_BYTES", 5)
    for start in range(0, len(text), 4):
        append(text[start : start + 4])
        ivm(*RESUME)
    assert ivm(*RESUME).err.endswith("applied 0 changes\n")
    assert query("FROM e") == [(1, "a"), (2, "b\nc"), (3, "é")]


def test_resume_knows_its_file(ivm):
    ivm("sql", "db", "-c", SETUP)
    append(SQUARE)
    ivm(*RESUME)
    ivm("sql", "db", "-c", "DROP MATERIALIZED VIEW rings")
    assert "4 lines of feed were applied before" in ivm.error(*RESUME[:-1])
    for other in ("5 6\n", "5 6\n" * 4, "5 6\n" * 9):
        ivm.file(other, "feed")
        assert "no longer begins with the 4 lines" in ivm.error(*RESUME)
    assert ivm(*RESUME, "--from-start").err == "applied 9 changes\n"
    append("7 x\n")
    assert "feed, line 10: " in ivm.error(*RESUME)
    ivm.file("5 6\n" * 9 + "7 8\n", "feed")
    assert ivm(*RESUME).err == "applied 1 change\n"
    assert query("SELECT count(*) FROM e") == [(14,)]


def test_a_follower_shares_the_database_and_survives_a_kill(ivm, monkeypatch):
    ivm("sql", "db", "-c", SETUP)
    append("1 2\n2 3\n3 4\n4 ")
    follow = ("apply", "db", "feed", "--table", "e", "--follow", "--trace", "rings")
    process = ivm.start(*follow)
    assert [process.stdout.readline() for _ in range(3)] == ["0\n"] * 3
    ivm("sql", "db", "-c", "INSERT INTO e VALUES (9, 9)")
    append("1\n")
    assert process.stdout.readline() == "5\n"
    process.kill()
    process.wait()
    append("8 8\n")
    with monkeypatch.context() as patch:
        patch.setattr(inputs.time, "sleep", lambda seconds: signal.raise_signal(signal.SIGTERM))
        assert ivm(*follow) == ("6\n", "applied 1 change\n")
    assert query("SELECT count(*) FROM e") == query(RINGS) == query("FROM rings") == [(6,)]


@pytest.mark.parametrize(("event", "message"), [("truncate", "became shorter"), ("replace", "was replaced")])
def test_a_followed_file_may_only_grow(ivm, monkeypatch, event, message):
    query("CREATE TABLE e(src INT, dst INT)")
    append(SQUARE)

    def meanwhile(seconds):
        if event == "replace":
            append("5 6\n")
            Path("feed").rename("old")
        Path("feed").write_text("")

    monkeypatch.setattr(inputs.time, "sleep", meanwhile)
    assert message in ivm.error("apply", "db", "feed", "--table", "e", "--follow")
    assert query("SELECT count(*) FROM e") == [(5 if event == "replace" else 4,)]


@long
def test_a_pipe_commits_as_it_arrives(ivm):
    ivm("sql", "db", "-c", SETUP)
    process = ivm.start("apply", "db", "-", "--table", "e", "--trace", "rings")
    print("op,src,dst\n+,1,1", file=process.stdin, flush=True)
    assert process.stdout.readline() == "1\n"
    assert ivm("sql", "db", "-c", "FROM rings", "--format", "csv").out == "n\n1\n"
    _, error = process.communicate("-,2,2\n", timeout=60)
    assert error.startswith("error: standard input, line 3: ")
    assert error.endswith("the changes up to line 2 are committed\n")


@long
def test_a_busy_stream_lets_go_when_asked(ivm):
    query("CREATE TABLE e(src INT, dst INT)")
    with apply.Lease("db", None) as lease:
        lease.hold()
        reader = ivm.start("sql", "db", "-c", "SELECT count(*) AS n FROM e", "--format", "csv")
        while reader.poll() is None:
            lease.hold()
            lease.after_batch()
            time.sleep(0.02)
    assert reader.stdout.read() == "n\n0\n"
    assert not Path("db.wanted").exists()


@long
@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
def test_the_shell(ivm, monkeypatch):
    monkeypatch.setenv("IVM_HISTORY", "history")
    monkeypatch.setattr(opening, "WAIT_SECONDS", 0.1)
    ours, theirs = os.openpty()
    process = ivm.start("sql", "db", stdin=theirs, stdout=theirs, stderr=theirs)

    def until(text):
        seen, deadline = "", time.monotonic() + 30
        while text not in seen or not seen.endswith("> "):
            assert select.select([ours], [], [], max(0, deadline - time.monotonic()))[0], seen
            seen += os.read(ours, 1 << 16).decode(errors="replace")

    until("ivm> ")
    for line, answer in [
        ("SELECT 6 * -- a comment;", "...> "),
        ("7 AS n;", "42"),
        ("FROM absent;", "error: Catalog Error"),
        ("BEGIN;", "ivm*> "),
        ("ROLLBACK;", "s\r\n"),
        (".help", ".views"),
    ]:
        os.write(ours, f"{line}\n".encode())
        until(answer)
    assert f"db is held by process {process.pid} " in ivm.error("status", "db")
    os.write(ours, b".quit\n")
    assert process.wait(60) == 0
    assert "SELECT 6 * 7 AS n;" in Path("history").read_text().replace("\\040", " ")
    os.close(ours)
    os.close(theirs)


@long
def test_a_scheduler(ivm, monkeypatch):
    from tests.counting.sharded.clusters import local_client

    sharded = SETUP.replace("rings AS", "rings WITH (shards = '2x2') AS")
    with local_client(workers=1, processes=False) as client:
        scheduler = ("--scheduler", client.scheduler.address)
        ivm("sql", "db", "-c", sharded, *scheduler)
        assert ivm(
            "apply", "db", ivm.file(SQUARE), "--table", "e", "--trace", "rings", *scheduler
        ).numbers == [0, 0, 0, 4]
    assert "4" in ivm("status", "db").out
    monkeypatch.setattr(opening, "_SCHEDULER_SECONDS", 0.2)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        assert f"no Dask scheduler answers at {address}" in ivm.error("status", "db", "--scheduler", address)
