"""COPY with the client."""

import psycopg
import pytest

from tests.oracle import RINGS
from tests.server.serving import code, copy_in, copy_out, one


def test_copied_rows_reach_the_views(pg):
    pg.execute(f"CREATE TABLE e(src INT, dst INT); CREATE MATERIALIZED VIEW rings AS {RINGS}")
    with pg.cursor().copy("COPY e FROM STDIN") as copy:
        for n in range(300):
            copy.write_row((n % 13, n * n % 11))
    assert one(pg, "FROM rings") == one(pg, RINGS) > 0


@pytest.mark.parametrize(
    ("options", "data", "rows"),
    [
        ("", b"a\\tb\t\\N\n\t\\\\N\n\\101\\x42\t\\\\\n\\.\n", [("a\tb", None), ("", "\\N"), ("AB", "\\")]),
        ("", b'"a\tb"\r\nc\td', [('"a', 'b"'), ("c", "d")]),
        ("", b"", []),
        ("", b"\\.\n", []),
        ("(FORMAT csv, HEADER)", b'x,y\n"",\n"a\n""b",\\N\n', [("", None), ('a\n"b', "\\N")]),
        ("(FORMAT csv, HEADER true)", b"x,y\n", []),
        ("WITH DELIMITER AS ';' NULL AS 'NA' CSV", b'NA;"NA"\n', [(None, "NA")]),
        ("(FORMAT csv, ESCAPE '\\')", b'"a\\"b",c\\d\n', [('a"b', "c\\d")]),
        ("(DELIMITER '|')", b"a\\|b|c\\\\\n", [("a|b", "c\\")]),
        ("(FORMAT csv, DELIMITER E'\\t')", "é\t🦆\n".encode(), [("é", "🦆")]),
    ],
)
def test_the_formats_are_read_as_postgresql_documents_them(pg, options, data, rows):
    pg.execute("CREATE TEMP TABLE t(x TEXT, y TEXT)")
    assert copy_in(pg, f"COPY t FROM STDIN {options}", *(bytes([byte]) for byte in data)) == len(rows)
    assert pg.execute("FROM t").fetchall() == rows
    again = copy_out(pg, f"COPY t TO STDOUT {options}")
    pg.execute("DELETE FROM t")
    copy_in(pg, f"COPY t FROM STDIN {options}", again)
    assert pg.execute("FROM t").fetchall() == rows


@pytest.mark.parametrize(
    ("options", "data", "state", "words"),
    [
        ("", b"1\ta\nx\tb\n", "22P02", "row 2: 'x' does not fit"),
        ("", b"1\ta\n2.5\tb\n", "22P02", "row 2: '2.5' does not fit"),
        ("", b"1\ta\n2\n", "22P04", "Expected 2 columns"),
        ("", b"1\ta\n\n2\tb\n", "22P0", ""),
        ("CSV", b"1,a\n\n2,b\n", "22P0", ""),
        ("", b"1\ta\n1\tb\n", "23505", ""),
        ("", b"1\t\xff\n", "22P04", "UTF8"),
        ("CSV", b'1,"a\n2,b\n', "22P04", "never closed"),
        ("BINARY", b"1\ta\n", "22P04", "does not start"),
        ("BINARY", b"PGCOPY\n\xff\r\n\0" + bytes(8) + b"\0\2\0\0\0\4\0", "22P04", "cut short"),
    ],
)
def test_bad_data_is_refused_whole(pg, options, data, state, words):
    pg.execute("CREATE TEMP TABLE t(n INT UNIQUE, x TEXT)")
    with pytest.raises(psycopg.Error, match=words or None) as caught:
        copy_in(pg, f"COPY t FROM STDIN {options}", data)
    assert caught.value.sqlstate.startswith(state)
    assert one(pg, "SELECT count(*) FROM t") == 0


def test_columns_may_be_chosen_and_a_copy_abandoned(pg):
    pg.execute('CREATE TEMP TABLE t(op TEXT, "b c" INT DEFAULT 7, twice AS (2 * "b c"), d TEXT)')
    copy_in(pg, "COPY t(OP) FROM STDIN", b"delete\n\n")
    copy_in(pg, "COPY t FROM STDIN", b"x\t1\ty\n")
    with pytest.raises(KeyError), pg.cursor().copy("COPY t(op) FROM STDIN") as copy:
        copy.write(b"lost\n")
        raise KeyError
    assert copy_out(pg, "COPY t(op, twice) TO STDOUT CSV HEADER") == b'op,twice\ndelete,14\n"",14\nx,2\n'
    assert copy_out(pg, "COPY (SELECT (1), ')') TO STDOUT") == b"1\t)\n"
    assert code(pg, "COPY t(absent) FROM STDIN") == "42703"
    assert code(pg, "COPY absent FROM STDIN") == "42P01"
    assert code(pg, "COPY t FROM STDIN (FORMAT parquet)") == "0A000"
