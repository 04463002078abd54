"""Views among the user's macros, triggers, settings and attached databases."""

import duckdb
import pyarrow as pa
import pytest

import ivm
from tests.oracle import CYCLES, assert_exact, recount


@pytest.fixture
def db():
    with ivm.connect() as db:
        yield db.execute("CREATE TABLE t(k INT PRIMARY KEY); INSERT INTO t VALUES (1), (2)")


def test_a_view_follows_its_macro_and_plain_view(db):
    select = "SELECT count(*) FROM w WHERE big(k)"
    db.execute(
        "CREATE SCHEMA s; CREATE VIEW s.u AS FROM t; CREATE VIEW w AS FROM s.u; CREATE MACRO big(x) AS x > 1"
    )
    db.create_view("v", select)
    for change in ("MACRO big(x) AS x > 0", "VIEW s.u AS FROM t WHERE k > 5"):
        db.duckdb.execute(f"CREATE OR REPLACE {change}")
        with pytest.raises(duckdb.Error, match="redefined"):
            db.duckdb.execute("FROM v").fetchall()
        assert db.view("v").value == recount(db, select)
    for statement in ("DROP MACRO big", "DROP VIEW w", "DROP SCHEMA s"):
        with pytest.raises(ivm.Error, match='"v" needs it'):
            db.execute(statement)
    with pytest.raises(ivm.Error, match="is a materialized view"):
        db.execute("CREATE OR REPLACE VIEW v AS SELECT 5")
    assert db.execute("DROP SCHEMA s CASCADE").views() == []


@pytest.mark.parametrize(
    "trigger",
    [
        "ON inbox FOR EACH STATEMENT INSERT OR REPLACE INTO t VALUES (1)",
        "ON t FOR EACH ROW INSERT INTO inbox VALUES (NEW.k)",
    ],
)
def test_triggers_that_duckdb_cannot_combine_point_to_diff(db, trigger):
    create = f"CREATE TRIGGER mine AFTER INSERT {trigger}"
    view = db.execute("CREATE TABLE inbox(k INT)").create_view("v", "SELECT count(*) FROM t")
    with pytest.raises(ivm.Error, match="capture = 'diff'"):
        db.execute(create)
    view.drop()
    with pytest.raises(ivm.Error, match=r"mine.*capture = 'diff'"):
        db.execute(create).create_view("v", "SELECT count(*) FROM t")


def test_without_a_view_the_error_of_a_trigger_is_duckdbs_own(db):
    db.execute("CREATE TABLE inbox(k INT)")
    db.execute("CREATE TRIGGER one AFTER INSERT ON t FOR EACH STATEMENT INSERT INTO inbox VALUES (1)")
    with pytest.raises(duckdb.Error, match="Mixing"):
        db.execute("CREATE TRIGGER two AFTER INSERT ON t FOR EACH ROW INSERT INTO inbox VALUES (NEW.k)")


def test_a_setting_of_one_connection_is_refused(db):
    with pytest.raises(ivm.UnsupportedQuery, match="default_collation"):
        db.execute("SET SESSION default_collation = 'nocase'").create_view("v", "SELECT count(*) FROM t")


def test_names_keep_their_meaning_around_an_attached_database(db):
    db.execute("ATTACH ':memory:' AS o; CREATE TABLE o.t(s TEXT); CREATE TABLE o.frame AS SELECT 'table'")
    db.execute("INSERT INTO o.t VALUES ('x')").create_view("o.v", "SELECT count(*) FROM o.t")
    for failing in (
        "CREATE MATERIALIZED VIEW o.w AS SELECT sum(s::INT) FROM o.t",
        "INSERT INTO o.t SELECT 'x'::INT",
    ):
        with pytest.raises(duckdb.ConversionException):
            db.begin().execute(failing)
        db.duckdb.rollback()
        assert recount(db.duckdb, "SELECT current_database() || count(*) FROM t") == "memory2"
    frame = pa.table({"s": ["frame"]})
    assert db.execute("INSERT INTO o.t FROM frame RETURNING s").fetchall() == [(frame["s"][0].as_py(),)]
    assert db.view("o.v").value == 2


def test_executemany_of_upserts_returns_the_last_result(db):
    view = db.create_view("v", "SELECT count(*) FROM t")
    assert db.executemany("INSERT OR REPLACE INTO t VALUES (?) RETURNING k", [[5], [6]]).fetchall() == [(6,)]
    assert view.value == 4


def test_a_statement_that_writes_and_reads_is_left_to_duckdb(cycles_db):
    cycles_db.execute("CREATE MACRO hash(x) AS 'not a number'")
    statement = "WITH i AS (INSERT INTO B VALUES (2, 3) RETURNING *) SELECT n FROM cycles"
    expected = recount(cycles_db.duckdb.begin(), statement.replace("cycles", f"({CYCLES})"))
    assert recount(cycles_db.rollback(), statement) == expected
    assert_exact(cycles_db)


def test_a_rename_that_would_change_the_name_of_a_views_column_is_refused_with_the_way_out():
    with ivm.connect() as db:
        db.execute("CREATE TABLE t AS SELECT 1 AS k").create_view("v", "SELECT (SELECT max(k) FROM t)")
        with pytest.raises(ivm.Error, match="name that column"):
            db.execute("ALTER TABLE t RENAME TO u")
        assert db.execute("INSERT INTO t VALUES (2); FROM v").fetchall() == [(2,)]
        db.execute("CREATE OR REPLACE MATERIALIZED VIEW v AS SELECT (SELECT max(k) FROM t) AS top")
        assert db.execute("ALTER TABLE t RENAME TO u; INSERT INTO u VALUES (3); FROM v").fetchall() == [(3,)]
