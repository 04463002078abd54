"""Who gets in, and what they may do. Every file here is the test's own."""

import ssl
import subprocess

import psycopg
import pytest
from pygwire import messages as m

from ivm.cli import run
from ivm.errors import InputError
from ivm.server.options import MOST_NAMED, Options
from tests.server.serving import PASSWORDS, Raw, Served, code, needs, one


def test_a_wrong_password_and_an_unknown_user_are_told_the_same(served):
    for user, password in [("ivm", "wrong"), ("ivm", PASSWORDS["reader"]), ("nobody", PASSWORDS["ivm"])]:
        with pytest.raises(
            psycopg.OperationalError, match=f"password authentication failed for user '{user}'"
        ):
            served.connect(user, password=password)
    with Raw(served, None) as raw:
        assert raw.kinds(m.StartupMessage({"user": "ivm"}), m.Query("SELECT 1")) == "RE"
    served.connect(password="wri\u0308ter's\u00a0pass", require_auth="scram-sha-256").close()


def test_the_reader_changes_nothing(served, pg):
    pg.execute("CREATE TABLE t AS SELECT 1 AS a; CREATE SEQUENCE s; CREATE VIEW next AS SELECT nextval('s')")
    pg.execute("CREATE MATERIALIZED VIEW v AS SELECT count(*) FROM t")
    state = "SELECT (SELECT list(t) FROM t), (SELECT list((sql, last_value)) FROM duckdb_sequences())"
    state += ", (SELECT list((sql, comment)) FROM duckdb_tables()), (SELECT list(sql) FROM duckdb_views())"
    before, file = pg.execute(state).fetchall(), served.path.parent / "open" / "by_reader.csv"
    with served.connect("reader") as reader:
        for sql in [
            "INSERT INTO t VALUES (2)",
            "/* a */ update t SET a = 2",
            "TRUNCATE t",
            "WITH x AS (SELECT 1) DELETE FROM t",
            "WITH x AS (DELETE FROM t RETURNING a) SELECT * FROM x",
            "EXPLAIN ANALYZE DELETE FROM t",
            "EXPLAIN (ANALYZE) DROP MATERIALIZED VIEW v",
            "PREPARE p AS DELETE FROM t",
            "DECLARE c CURSOR WITH HOLD FOR DELETE FROM t RETURNING a",
            "COPY (DELETE FROM t RETURNING a) TO STDOUT",
            "COPY t FROM STDIN",
            f"COPY t TO '{file}'",
            f"WITH x AS (COPY t TO '{file}') SELECT 1",
            "SELECT nextval('s')",
            "FROM next",
            "BEGIN READ WRITE; FROM next",
            "SET default_transaction_read_only = off; COMMIT; FROM next",
            "CREATE TEMP TABLE u(a INT)",
            "DROP MATERIALIZED VIEW v",
            "ALTER MATERIALIZED VIEW v RENAME TO w",
            "COMMENT ON TABLE t IS 'x'",
            "CHECKPOINT",
            "CALL checkpoint()",
        ]:
            assert code(reader, sql) in ("42501", "25006"), sql
            reader.rollback()
        assert one(reader, "FROM v") == 1
    assert pg.execute(state).fetchall() == before
    assert not file.exists()


def test_no_client_reaches_files_beyond_the_allowed_folder(served, pg):
    folder, own = served.path.parent, served.path
    (secret := folder / "secret.csv").write_text("a\nhidden\n")
    (link := folder / "open" / "link.csv").symlink_to(secret)
    pg.execute("CREATE TABLE t AS SELECT 'x' AS a")
    for sql in [
        f"FROM read_csv('{secret}')",
        f"FROM read_csv('{link}')",
        f"FROM read_csv('{folder}/open/li*.csv')",
        f"FROM read_text('{folder}/open/../secret.csv')",
        f"FROM glob('{folder}/*')",
        f"COPY t FROM '{secret}'",
        f"COPY t TO '{folder}/new.csv'",
        f"EXPORT DATABASE '{folder}/new'",
        # DuckDB's sandbox alone would allow these, on the database's own files.
        f"FROM read_blob('{own}')",
        f"FROM system.main.\"READ_BLOB\" /**/ (['{folder}/open/a', '{own}.wal'])",
        f"FROM read_blob('{folder}/open/' || '../{own.name}')",
        "CREATE MACRO m(p) AS TABLE FROM read_blob(p)",
        f"FROM query('FROM read' || '_blob(''{own}'')')",
        f"COPY t TO '{own}.wal'",
        f"COPY t TO '{folder}/open/'\n'../{own.name}.wal'",
        f"COPY t TO ('{own}.wal')",
        f"COPY t TO '{folder}/open' (PER_THREAD_OUTPUT, FILENAME_PATTERN '../x')",
        f"WITH x AS (COPY t TO '{own}.wal') SELECT 1",
        f"EXPLAIN ANALYZE COPY t TO '{own}.wal'",
    ]:
        assert code(pg, sql) == "42501", sql
    for space in "\u00a0\u2003\u200b\u200c\u200f\u2060\u3000\ufeff":
        assert code(pg, f"FROM read_blob{space}('{own}')") in ("42501", "42883")
    assert one(pg, "SELECT /* ' é */\u00a0'\u00e9' -- é") == "é"
    assert code(pg, f"FROM '{secret}'") in ("42501", "42P01")
    assert not list(folder.glob("new*"))

    pg.execute(
        f"COPY t TO '{folder}/open/t.csv' (FORMAT csv, HEADER); COPY t FROM '{folder}/open/t.csv' (HEADER)"
    )
    assert one(pg, "SELECT count(*) FROM t") == 2
    assert one(pg, f"FROM read_csv(['{folder}/open/t.csv'], header = true)") == "x"


def test_no_client_attaches_loads_or_changes_what_matters_to_others(served, pg):
    for sql in [
        "ATTACH ':memory:' AS other",
        f"ATTACH '{served.path.parent}/open/other.duckdb'",
        "EXPLAIN ANALYZE ATTACH ':memory:' AS other",
        "DETACH shared",
        "LOAD json",
        "SET threads = 1",
        "SET GLOBAL timezone = 'Asia/Tokyo'",
        "EXPLAIN ANALYZE SET GLOBAL timezone = 'Asia/Tokyo'",
        "RESET lock_configuration",
        "PRAGMA threads = 1",
        "PRAGMA disable_checkpoint_on_shutdown",
        "CALL enable_logging()",
        "FORCE CHECKPOINT",
        "CREATE SECRET s (TYPE http)",
        "FROM _ivm.views",
        "USE _ivm",
        """SET search_path = '"_i"vm'""",
    ]:
        assert code(pg, sql) == "42501", sql
    for variable in ("self", "parameters", "source"):
        with pytest.raises(psycopg.errors.UndefinedTable):
            pg.execute(f"FROM {variable}")
    pg.execute("CREATE TEMP TABLE query(copy INT, load INT); INSERT INTO query(copy, load) VALUES (1, 2)")


def test_messages_and_prepared_statements_are_limited(served):
    with Raw(served, None) as raw:
        raw.send(b"\0\1\0\0")
        assert b"the limit is 10,000" in raw.until()[0][1]
    with Raw(served) as raw:
        raw.send(b"Q\x7f\0\0\0")
        assert b"the limit is 67,108,864" in raw.until()[0][1]
    with Raw(served) as raw:
        many = [m.Parse(f"s{n}", "SELECT 1") for n in range(MOST_NAMED + 1)]
        assert raw.kinds(*many, m.Sync()) == "1" * MOST_NAMED + "EZ"


def test_a_server_without_a_password_or_sources_and_with_low_limits(path):
    with Served(path, "--max-connections", 2, "--idle-timeout", 0.3, variables={}) as served:
        password = served.line.split()[0].removeprefix("PGPASSWORD=")
        assert served.line == f"PGPASSWORD={password} psql -h 127.0.0.1 -p {served.port} -U ivm"
        with pytest.raises(psycopg.OperationalError, match="authentication failed"):
            served.connect("reader", password=password)
        with served.connect(password=password) as patient, served.connect(password=password) as idle:
            with pytest.raises(psycopg.OperationalError, match="too many connections: the limit is 2"):
                served.connect(password=password)
            patient.execute("CREATE TABLE t AS SELECT 0 AS a")
            with pytest.raises(psycopg.errors.InsufficientPrivilege, match="--allow-sources"):
                patient.execute("CREATE SOURCE s WITH (type = 'table', changelog = 't', order_by = 'a')")
            idle.execute("BEGIN; UPDATE t SET a = 1")
            patient.execute("UPDATE t SET a = a + 10")
            assert one(patient, "FROM t") == 10
            assert code(idle, "COMMIT") == "25P03"
            served.connect(password=password).close()


def test_tls_is_required_once_it_is_set_up(path, tmp_path):
    cert, key, file = tmp_path / "cert.pem", tmp_path / "key.pem", tmp_path / "password"
    making = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -subj /CN=test"
    named = ["-addext", "subjectAltName=IP:127.0.0.1", "-out", cert, "-keyout", key]
    subprocess.run([needs("openssl"), *making.split(), *named], check=True, capture_output=True)
    file.write_text("from a file\r\n")
    with Served(path, "--tls-cert", cert, "--tls-key", key, "--password-file", file) as served:
        with served.connect(password="from a file", sslmode="verify-full", sslrootcert=cert) as pg:
            assert pg.pgconn.ssl_in_use and one(pg, "SELECT repeat('x', 1000000)") == "x" * 1_000_000
            pg.execute("CREATE TABLE t AS SELECT 'first' AS a; CREATE MATERIALIZED VIEW v AS FROM t")
            with pytest.raises(KeyError), pg.cursor().copy("COPY (SUBSCRIBE v) TO STDOUT") as copy:
                assert copy.read_row() == ("1", "first")
                with served.connect(password="from a file") as writer:
                    writer.execute("INSERT INTO t VALUES (repeat('x', 1000000))")
                assert copy.read_row() == ("1", "x" * 1_000_000)
                raise KeyError
        with pytest.raises(psycopg.OperationalError, match="needs TLS"):
            served.connect(password="from a file", sslmode="disable")
        assert served.get("/health", None, ssl.create_default_context(cafile=cert)) == (200, "ok\n")
        with pytest.raises(OSError):
            served.get("/health", None)
        with Raw(served, None) as raw:
            assert raw.kinds(m.SSLRequest(), m.StartupMessage({"user": "ivm"})) == "E"


def test_off_loopback_tls_is_needed_unless_waived(path, capsys, monkeypatch):
    """Nothing is bound here: the address is only judged."""
    monkeypatch.setattr("socket.create_server", lambda *_, **__: pytest.fail("it went on to listen"))
    assert run(["serve", str(path), "--host", "0.0.0.0"]) == 1
    assert "needs TLS" in capsys.readouterr().err and not path.exists()
    with pytest.raises(InputError, match="needs TLS"):
        Options({}, host="::").address()
    assert Options({}).address()[1] == "127.0.0.1"
    assert Options({}, host="0.0.0.0", allow_unencrypted=True).address()[1] == "0.0.0.0"
    assert Options({}, host="0.0.0.0", tls_cert="cert.pem").requires_tls


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--allow-folder", "{}"], "would open"),
        (["--allow-folder", "{}/absent"], "is no folder"),
        (["--tls-cert", "{}/empty"], "cannot use the certificate"),
        (["--tls-key", "{}/empty"], "needs --tls-cert"),
        (["--password-file", "{}/empty"], "should hold a password"),
        (["--password-file", "{}/absent"], "No such file"),
    ],
)
def test_a_bad_flag_is_named_before_anything_starts(path, capsys, monkeypatch, flags, words):
    monkeypatch.setattr("socket.create_server", lambda *_, **__: pytest.fail("it went on to listen"))
    (path.parent / "empty").touch()
    assert run(["serve", str(path), *(flag.format(path.parent) for flag in flags)]) == 1
    assert words in capsys.readouterr().err and not path.exists()


def test_other_commands_say_where_the_server_listens(served, capsys):
    assert run(["status", str(served.path)]) == 1
    assert f"listens on 127.0.0.1 port {served.port}" in capsys.readouterr().err
