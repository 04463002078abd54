"""Views of cyclic joins against their own SELECT."""

import pytest

import ivm
from tests.strategies.harness import some
from tests.strategies.search.payments import KEYS, MOMENTS, Payments, ring

pytestmark = pytest.mark.usefixtures("by_changes")

ORDERED = f"{ring(3)} AND a.t < b.t AND b.t < c.t"
SHAPES = [
    f"SELECT a.u, a.t, b.t, b.id {ring(2)}",
    f"SELECT count(*), sum(a.a * e.a) {ring(5)} AND a.t < c.t",
    f"SELECT a.u, b.u, c.u, d.u {ring(4)} AND a.u NOT IN (b.u, c.u, d.u) AND b.u < d.u AND c.t > 2",
    f"SELECT count(*) {ring(4)} AND EXISTS (FROM p WHERE p.u = b.u AND p.t = 9) AND a.t <> b.t",
    # A diamond, a clique, a tail, and a table that no equality joins.
    "SELECT e.t, count(*) FROM p a JOIN p b ON a.v = b.u JOIN p c ON b.v = c.u JOIN p d ON c.v = d.u "
    "AND d.v = a.u JOIN p e ON e.u = a.u AND e.v = c.u GROUP BY 1",
    "SELECT count(*) FROM p a, p b, p c, p d, p e, p f WHERE a.u = b.u AND b.u = c.u AND a.v = d.u "
    "AND d.u = e.u AND b.v = d.v AND d.v = f.u AND c.v = e.v AND e.v = f.v "
    "AND a.u < a.v AND a.v <= b.v AND b.v <= c.v",
    f"SELECT x.id, a.id {ORDERED.replace(' WHERE', ', p x WHERE x.u = c.v AND x.t > c.t AND')}",
    f"SELECT count(*) {ORDERED.replace(' WHERE', ', (SELECT max(t) AS m FROM p) WHERE c.t < m AND')}",
    # Two keys at each corner, and a key that all share.
    f"SELECT a.u, b.t {ring(3)} AND a.id = b.id AND b.id = c.id",
    f"SELECT a.u, b.t {ring(3)} AND a.t % 2 = b.t % 2 AND b.v = c.v",
    f"SELECT count(*) {ORDERED} AND b.a BETWEEN 0.8 * a.a AND a.a AND c.a / b.a >= 0.8 AND a.t + b.t < c.t",
    f"SELECT a.id {ring(3)} AND (a.t < b.t OR b.id IS NULL) AND 1 < 2",
    # Operators below and above.
    f"WITH e AS (SELECT u, v FROM p UNION SELECT v, u FROM p) "
    f"SELECT a.u, b.u, c.u {ring(3, 'e')} AND a.u < b.u",
    f"WITH e AS (SELECT u, v, min(t) AS t FROM p GROUP BY ALL) SELECT a.u, c.t {ring(3, 'e')} AND a.t < b.t",
    f"SELECT a.u, max(c.t), count(*), count(DISTINCT b.u), sum(a.t / 4) {ORDERED} GROUP BY 1",
    f"SELECT a.t, b.t, count(*) AS n {ORDERED} GROUP BY ALL ORDER BY n DESC, 1, 2 LIMIT 3",
    f"SELECT DISTINCT unnest([a.t, b.t]) + c.u {ORDERED}",
    f"SELECT p.t, r.n FROM p LEFT JOIN (SELECT a.t, b.id AS n {ORDERED} AND a.u = 0) r USING (t)",
    f"SELECT count(*) FROM (SELECT a.u {ORDERED} UNION ALL SELECT a.u {ring(2)})",
    f"SELECT a.u, b.t, rank() OVER (PARTITION BY a.u ORDER BY b.t) {ORDERED}",
    f"SELECT sum(c.t::DOUBLE) {ORDERED}",
]


@pytest.mark.parametrize("select", some(SHAPES, 4), ids=SHAPES.index)
def test_shapes(select):
    Payments(select, rows=30).check(select)


def test_a_ring_of_twelve():
    payments = Payments(0, rows=1)
    payments.db.execute("INSERT INTO p SELECT i % 12, (i + 1) % 12, i, 1, i FROM range(14) AS r(i)")
    times = " AND ".join(f"{a}.t < {b}.t" for a, b in zip("abcdefghijk", "bcdefghijkl", strict=True))
    payments.check(f"SELECT a.t, l.id {ring(12)} AND {times}", rounds=1)


@pytest.mark.parametrize("key", some(list(KEYS)[::-1], 10))
def test_keys_of_any_type(key):
    lines = Payments(key, key, rows=25).check(f"SELECT a.u, a.v, c.u {ring(3)} AND a.u <> b.u AND a.u <= c.u")
    assert ("comparisons in the search: 2" in lines["operators"]) != key.startswith("STRUCT")


def test_keys_of_several_types_and_tables():
    payments = Payments(0)
    payments.db.execute(
        "CREATE TABLE q AS SELECT DISTINCT '0' || u AS u, v::DOUBLE AS v, t::DECIMAL(5, 1) - 0.5 AS t FROM p"
    )
    payments.check(
        "SELECT * FROM p a, q b, p c WHERE a.v = b.u::INT AND b.v = c.u AND c.v = a.u AND a.t < b.t"
    )


AMOUNTS = {
    "DOUBLE": ["1.1", "0.88", "0.8800000000000001", "0", "'-0'", "'nan'", "'inf'"],
    "FLOAT": ["1.1", "0.88", "0.8", "1"],
    "BIGINT": ["9223372036854775807", "7378697629483820646", "7378697629483820645", "-5", "0"],
    "DECIMAL(38, 10)": ["1.1", "0.88", "0.8799999999", "0"],
}


@pytest.mark.parametrize("kind", some(list(AMOUNTS), 4))
def test_amounts_compare_as_in_duckdb(kind):
    select = f"SELECT a.a, b.a {ring(3)} AND b.a BETWEEN 0.8 * a.a AND a.a"
    lines = Payments(kind, amount=(kind, AMOUNTS[kind]), rows=25).check(select)
    assert "comparisons in the search: 2)" in lines["operators"]


STAMP, ENDLESS = ("TIMESTAMP", MOMENTS), ["'infinity'", "'-infinity'"]
NUMBERS = ["-3", "0", "1", "2", "4", "9"]
SPANS = [
    (("TIMESTAMP", MOMENTS + ENDLESS), "c.t <= a.t + INTERVAL 1 DAY"),
    (STAMP, "c.t - a.t <= INTERVAL 1 DAY"),
    (STAMP, "a.t > c.t - INTERVAL '26 hours'"),
    (STAMP, "c.t BETWEEN a.t AND a.t + INTERVAL 1 MONTH"),
    (STAMP, "date_diff('day', a.t, c.t) <= 1"),
    (STAMP, "NOT date_sub('days', a.t, c.t) > 1"),
    (STAMP, "epoch(c.t) - epoch(a.t) <= 86400"),
    (STAMP, "extract(epoch FROM c.t - a.t) / 3600 <= 24"),
    (STAMP, "epoch_ms(c.t) <= epoch_ms(a.t) + 24 * 3600 * 1000"),
    (STAMP, "c.t::DATE - a.t::DATE <= 1"),
    (STAMP, "age(c.t, a.t) <= INTERVAL 1 DAY"),
    (STAMP, "greatest(a.t, b.t, c.t) - least(a.t, b.t, c.t) <= INTERVAL 1 DAY"),
    (("TIMESTAMPTZ", MOMENTS), "c.t <= a.t + INTERVAL 24 HOUR"),
    (("TIMESTAMP_NS", MOMENTS), "c.t <= a.t + INTERVAL 1 DAY"),
    (("TIMESTAMP_S", MOMENTS), "c.t <= a.t + INTERVAL 1 DAY"),
    (("DATE", MOMENTS + ENDLESS), "c.t <= a.t + 1"),
    (("DATE", MOMENTS), "c.t < a.t + INTERVAL 25 HOUR"),
    (("BIGINT", NUMBERS), "abs(a.t - c.t) <= 3"),
    (("BIGINT", NUMBERS), "(c.t - a.t) // 2 <= 1"),
    (("INTEGER", NUMBERS), "-3 <= a.t - c.t"),
    (("INTEGER", NUMBERS), "(c.t - a.t) / 2 < 1.75"),
    (("DECIMAL(6, 2)", NUMBERS), "c.t - 3.001 < a.t"),
    (("DOUBLE", [*NUMBERS, "0.1", "3.1", "'nan'", "'inf'", "1e300"]), "c.t <= a.t + 3"),
]


@pytest.mark.parametrize(("time", "span"), some(SPANS, 11), ids=lambda v: v if isinstance(v, str) else v[0])
def test_a_span_however_it_is_spelled(time, span):
    select = f"SELECT a.t, b.t, c.t {ring(3)} AND a.t <= b.t AND b.t <= c.t AND {span}"
    assert "within a span" in Payments(span, time=time, rows=30).check(select, rounds=1)["operators"]


NO_SPANS = [
    (("INTEGER", ["1", "2", "9", "NULL"]), "greatest(a.t, c.t) - least(a.t, c.t) < 3"),
    (("DOUBLE", ["0", "1", "9", "'nan'"]), "a.t - c.t > -3 AND a.t - c.t < 3"),
    (
        ("TIME", ["'00:30'", "'12:00'", "'23:30'"]),
        "c.t > a.t - INTERVAL 1 HOUR AND c.t > a.t + INTERVAL 1 HOUR",
    ),
    (("TIMESTAMP", MOMENTS[:1] + ENDLESS), "c.t >= a.t + INTERVAL 1 HOUR"),
    (("INTEGER", ["0", "1", "16777217"]), "c.t - a.t <= 16777216::FLOAT"),
    (("UTINYINT", ["0", "1", "100"]), "c.t::BOOLEAN::INT - a.t::BOOLEAN::INT < 1"),
]


@pytest.mark.parametrize(("time", "condition"), some(NO_SPANS, 3))
def test_what_only_looks_like_a_span_loses_no_match(time, condition):
    Payments(condition, time=time, rows=25).check(f"SELECT a.t, c.t {ring(3)} AND {condition}", rounds=1)


@pytest.mark.parametrize("span", some(["d.t < a.t + 9", "d.t - a.t < 9", "abs(a.t - d.t) / 3 < 3"][::-1], 3))
def test_a_late_row_reads_only_its_span(span):
    with ivm.connect() as db:
        db.execute(
            "CREATE TABLE p AS SELECT i % 4 AS u, (i + 1) % 4 AS v, 2 * i AS t FROM range(4000) AS r(i)"
        )
        view = db.create_view(
            "w", f"SELECT count(*) {ring(4)} AND a.t < b.t AND b.t < c.t AND c.t < d.t AND {span}"
        )

        def work():
            lines = dict(db.execute("EXPLAIN MATERIALIZED VIEW w").fetchall())
            return int(lines["work"].split()[0].replace(",", ""))

        before = work()
        db.execute("INSERT INTO p VALUES (0, 1, 4001)")
        assert view.value == 3997 + 4
        assert 0 < work() - before < 500


def test_which_joins_it_takes():
    payments = Payments(0, rows=20)
    pair = "SELECT a.t, b.t FROM p a JOIN p b USING (u, v)"
    payments.check(pair, "delta", rounds=0)
    assert "a ring of 2" in payments.check(pair, algorithm="search")["operators"]
    payments.check(f"SELECT count(*) {ring(4)}", "heavy_light", rounds=0)
    payments.check(f"SELECT count(*) {ring(4)}", algorithm="search")
    payments.check(f"SELECT count(*) {ring(5)}", "delta", rounds=0, algorithm="delta")
    star = "SELECT count(*) FROM p a, p b, p c WHERE a.u = b.u AND b.u = c.u AND c.u = a.u"
    payments.check(star, "delta", rounds=0)
    with pytest.raises(ivm.UnsupportedQuery, match="'search' does not apply: none of its joins has a cycle"):
        payments.db.create_view("w", star, algorithm="search")


def test_a_snowflake_takes_the_search_only_if_asked():
    payments = Payments(0, rows=20)
    for table in "qrst":
        payments.db.execute(f"CREATE TABLE {table} AS SELECT DISTINCT u, v FROM p")
    tailed = "FROM p JOIN q ON q.u = p.v JOIN r ON r.u = q.v AND r.v = p.u JOIN s ON s.u = p.u"
    payments.check(f"SELECT count(*) {tailed}", rounds=1)
    payments.check(f"SELECT count(*) {tailed} JOIN t ON t.u = s.v", "delta", rounds=0)
    payments.check(f"SELECT count(*) {tailed} JOIN t ON t.u = s.v", rounds=1, algorithm="search")


def test_a_value_that_text_cannot_carry_leaves_the_join_to_delta():
    payments = Payments(0, amount=("UNION(n INT, s VARCHAR)", ["1", "'1'::VARCHAR"]), rows=20)
    payments.check(f"SELECT a.a, union_tag(a.a) {ring(3)}", "delta", rounds=0)
