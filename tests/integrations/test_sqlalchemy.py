"""`ivm:///` through SQLAlchemy itself, and through pandas."""

import datetime as dt
import subprocess
import sys
import uuid
from decimal import Decimal

import pandas as pd
import pytest
import sqlalchemy as sa
from sqlalchemy import orm

import ivm
from tests.oracle import RINGS

SQUARE = pd.DataFrame({"src": [1, 2, 3, 4], "dst": [2, 3, 4, 1]})


@pytest.fixture
def engine():
    engine = sa.create_engine("ivm://")
    SQUARE.to_sql("e", engine, index=False)
    with engine.begin() as con:
        con.execute(sa.text(f"CREATE MATERIALIZED VIEW rings AS {RINGS}"))
    yield engine
    engine.dispose()


def rings(engine):
    [[kept]], [[recounted]] = (pd.read_sql(sql, engine).values for sql in ("rings", RINGS))
    assert kept == recounted
    return kept


def test_pandas_appends_to_and_replaces_a_views_table(engine):
    assert rings(engine) == 4
    assert SQUARE.to_sql("e", engine, index=False, if_exists="append") is not None
    assert rings(engine) == 64
    SQUARE[:3].to_sql("e", engine, if_exists="replace")
    assert rings(engine) == 0
    SQUARE[3:].to_sql("e", engine, if_exists="append")
    assert rings(engine) == 4
    assert "heavy_light" in pd.read_sql("EXPLAIN MATERIALIZED VIEW rings", engine).to_string()
    assert pd.read_sql("SELECT dst FROM e WHERE src = ?", engine, params=(2,)).values.tolist() == [[3]]


def test_a_data_frame_comes_back_as_it_went(engine):
    times = pd.to_datetime(["2024-03-01 10:00:00.123456", None]).as_unit("us")
    frame = pd.DataFrame(
        {'a "b"; %s :x': [0.1 + 0.2, None], "pivot": [2**62 + 1, 0], "Text": ["$1 '?", None]}
        | {"flag": [True, False], "at": times, "zoned": times.tz_localize("UTC")}
    )
    frame.to_sql('o"dd', engine, index=False)
    pd.testing.assert_frame_equal(
        pd.read_sql_table('o"dd', engine), frame, check_dtype=False, check_exact=True
    )


def test_many_rows_take_few_statements(engine):
    statements = []
    sa.event.listen(engine, "before_cursor_execute", lambda *call: statements.append(call[-1] and call[2]))
    pd.DataFrame({"x": range(2000)}).to_sql("t", engine, index=False)
    assert [sql.count("), (") for sql in statements if sql] == [999, 999]


def test_transactions(engine):
    with engine.connect() as con, engine.connect() as other:
        assert con.execute(sa.text("DELETE FROM e WHERE src = :v"), [{"v": 1}, {"v": 2}]).rowcount == 2
        assert (con.scalar(sa.text("FROM rings")), other.scalar(sa.text("FROM rings"))) == (0, 4)
        con.rollback()
        con.execute(sa.text("DELETE FROM e"))
        with pytest.raises(sa.exc.DataError):
            con.execute(sa.text("SELECT ('x' || range)::INT FROM range(1)"))
        with pytest.raises(sa.exc.OperationalError, match="was rolled back"):
            con.commit()
    assert rings(engine) == 4
    with engine.connect().execution_options(isolation_level="AUTOCOMMIT") as con:
        con.execute(sa.text("DELETE FROM e"))
    assert rings(engine) == 0


def test_results_outlive_the_next_statement_and_a_status_is_none(engine):
    with engine.connect() as con:
        first = con.execute(sa.text('SELECT src AS "Count" FROM e ORDER BY 1'))
        assert not con.execute(sa.text("REFRESH MATERIALIZED VIEW rings")).returns_rows
        assert not con.execute(sa.text("DELETE FROM e; INSERT INTO e VALUES (7, 8)")).returns_rows
        assert first.scalars().all() == [1, 2, 3, 4]
        assert con.connection.driver_connection.view("rings").verify()


def test_our_errors_are_wrapped(engine):
    with (
        engine.connect() as con,
        pytest.raises(sa.exc.ProgrammingError, match="no materialized view") as caught,
    ):
        con.execute(sa.text("REFRESH MATERIALIZED VIEW absent"))
    assert isinstance(caught.value.orig, ivm.InputError)


def test_reflection(engine):
    with engine.begin() as con:
        con.exec_driver_sql(
            'CREATE SCHEMA s; CREATE TABLE s.p(id INT PRIMARY KEY, "a, b" HUGEINT UNIQUE);'
            'CREATE TABLE s.c(p INT REFERENCES s.p, "x y" DECIMAL(9, 2) NOT NULL);'
            'CREATE VIEW v AS FROM e; CREATE INDEX i ON s.c("x y", p)'
        )
    seen = sa.inspect(engine)
    assert (seen.get_schema_names(), seen.get_table_names()) == (["main", "s"], ["e"])
    assert (seen.get_materialized_view_names(), seen.get_view_definition("rings")) == (
        ["rings"],
        RINGS.strip(),
    )
    assert {"rings", "v"} <= set(seen.get_view_names())
    assert [seen.has_table("C", "s"), seen.has_table("c"), seen.has_table("rings")] == [True, False, True]
    child = sa.Table("c", tables := sa.MetaData(), schema="s", autoload_with=engine)
    assert child.c.p.references(tables.tables["s.p"].primary_key.columns["id"])
    assert (child.c["x y"].type.scale, child.c["x y"].nullable) == (2, False)
    assert [index.columns.keys() for index in child.indexes] == [["x y", "p"]]
    assert seen.get_unique_constraints("p", "s")[0]["column_names"] == ["a, b"]


def test_the_orm(engine):
    class Base(orm.DeclarativeBase):
        pass

    class Payment(Base):
        __tablename__ = "payments"
        id = sa.Column(sa.Integer, sa.Sequence("ids"), primary_key=True)
        amount, tag, data = sa.Column(sa.Numeric(30, 2)), sa.Column(sa.Uuid), sa.Column(sa.JSON)
        day, path, raw = sa.Column(sa.Date), sa.Column(sa.ARRAY(sa.Integer)), sa.Column(sa.LargeBinary)

    values = {"amount": Decimal("12345678901234567890.12"), "tag": uuid.uuid4(), "data": {"a": [1]}}
    values |= {"day": dt.date(2024, 2, 29), "path": [1, 2], "raw": b"\0\xff"}
    Base.metadata.create_all(engine)
    with orm.Session(engine) as session:
        session.execute(sa.text("CREATE MATERIALIZED VIEW total AS SELECT sum(amount) FROM payments"))
        session.add_all([first := Payment(amount=1), Payment(**values), last := Payment(amount=5)])
        session.commit()
        first.amount = 2
        session.delete(last)
        session.commit()
        [found] = session.scalars(sa.select(Payment).where(Payment.id.not_in([])).order_by("id").offset(1))
        assert {name: getattr(found, name) for name in values} == values
        assert session.scalar(sa.text("FROM total")) == values["amount"] + 2


def test_the_url_names_a_file_that_dispose_lets_go_of(path):
    engine = sa.create_engine(f"ivm:///{path}?threads=1")
    SQUARE.to_sql("e", engine)
    assert pd.read_sql("SELECT current_setting('threads')", engine).values.tolist() == [[1]]
    engine.dispose()
    subprocess.run(
        [sys.executable, "-c", "import duckdb, sys; duckdb.connect(sys.argv[1])", path], check=True
    )
    engine = sa.create_engine(f"ivm:///{path}?read_only=true")
    with engine.connect() as con, pytest.raises(sa.exc.DBAPIError, match="read-only"):
        con.execute(sa.text("DELETE FROM e"))
    engine.dispose()
    for url in ("ivm://file.duckdb", "ivm:///f?read_only=maybe"):
        with pytest.raises(sa.exc.ArgumentError):
            sa.create_engine(url)
