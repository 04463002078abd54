"""DuckDB's syntax comes back from the tree with its meaning unchanged, or `parse_query` raises."""

import duckdb
import pytest

from ivm.duck import opaque
from ivm.duck.binder import Binder
from ivm.duck.syntax import parse_query, render
from ivm.errors import Refusal

EXPRESSIONS = r"""
count(DISTINCT x); sum(x ORDER BY y DESC NULLS FIRST); string_agg(DISTINCT a, ',' ORDER BY a)
list_reduce(l, lambda a, "b c": a + 1); [x FOR x IN l IF x > 1]; t.x.lower(); db.s.f(a := 1)
a NOT IN (1, 2); a NOT BETWEEN 1 AND 2; a IS TRUE; a IS NOT NULL; a IS DISTINCT FROM b; a IN l
x COLLATE nocase.noaccent; 'a''b'; e'a\n\\'; '\'; x'aa'; 1e3; 1.50; .5; 1_000; - -1; +x; @a; ~a
j->>'a'; j->0; l[1:4:2]; l[-1]; s['a']; (s).p; x.a.b.c.d; f(x).g; {a: 1}; MAP {1: 2}; ARRAY[1, 2]
a ^ 2; a ** 2; a // 2; a / 2; a % 2; a << 1; a | b; a || b; a && b; a @> b; a <=> b; a ^@ 'b'
a NOT LIKE 'x'; a ILIKE 'b'; a LIKE 'x' ESCAPE '$'; a GLOB 'x'; a !~ 'b'; x SIMILAR TO 'a'
try_cast(a AS DECIMAL); x::STRUCT(a INT, "b c" TEXT)[]; x::ENUM('a', 'b'); x::main.mood; x::INT[3]
z AT TIME ZONE 'UTC'; INTERVAL 3 DAY; DATE '2020-01-01'; extract(year FROM z); date_diff('day', a, b)
if(a, b, c); ifnull(a, b); substring(a FROM 1); log(a); CASE x WHEN 1 THEN 2 END; current_date
sum(x) OVER (PARTITION BY a ORDER BY b ROWS 1 PRECEDING EXCLUDE TIES); lag(x IGNORE NULLS) OVER ()
percentile_cont(0.5) WITHIN GROUP (ORDER BY x); a > ALL (SELECT 1); a = ANY(l); ARRAY(SELECT 1)
"select"; "a b"."c""d"; ünï; date; filter; t.values; #1; * RENAME (a AS b); *COLUMNS(*)
"""
QUERIES = [
    *(f"SELECT {line.replace(';', ',')} FROM t" for line in EXPRESSIONS.strip().splitlines()),
    "WITH RECURSIVE r(a, b) USING KEY (a) AS (SELECT 1, 2 UNION SELECT a, b FROM recurring.r) FROM r",
    "WITH e AS NOT MATERIALIZED (FROM t UNION BY NAME FROM u) FROM e EXCEPT FROM b INTERSECT ALL FROM c",
    "SELECT DISTINCT ON (a) a FROM t date, (VALUES (1)) v(a) ORDER BY a DESC NULLS LAST LIMIT 3 OFFSET 2",
    "SELECT a FROM t GROUP BY CUBE (a, b) HAVING x QUALIFY y",
    "FROM t PIVOT (sum(x) FOR y IN (1, 2))",
    "UNPIVOT t ON a, b",
]


@pytest.fixture(scope="module")
def binder():
    return Binder(duckdb.connect())


@pytest.mark.parametrize("sql", QUERIES, ids=lambda sql: sql[:50])
def test_round_trip(binder, sql):
    assert render(parse_query(sql, binder))


def test_a_translation_that_slips_through_is_refused(binder, monkeypatch):
    monkeypatch.setattr(opaque, "_INFIX", opaque.re.compile("(?!)"))
    with pytest.raises(Refusal, match="syntax near"):
        parse_query("SELECT j ->> 'a.b' FROM t", binder)
