"""Rings of 3 and 4 with GROUP BY one corner, against their own SELECT."""

import pytest

import ivm
from tests.strategies.harness import some
from tests.strategies.search.payments import KEYS, Payments, ring

pytestmark = pytest.mark.usefixtures("by_changes")

BOTH_WAYS = "WITH e AS (SELECT u, v FROM p WHERE u <> v UNION SELECT v, u FROM p WHERE u <> v)"
SELECTS = [
    f"SELECT a.u, count(*) {ring(3)} GROUP BY a.u",
    f"SELECT b.v, count(*), sum(a.a), avg(c.t) {ring(3)} AND a.u < b.u AND c.t > 0 GROUP BY 1",
    f"SELECT d.u, count(*) {ring(4)} AND a.u <> c.u AND b.u <> d.u GROUP BY 1",
    f"SELECT a.v, sum(a.a * c.t - b.t), count(d.id) FILTER (a.t > 1) {ring(4)} AND c.u > a.u GROUP BY 1",
    f"SELECT c.u, count(*) AS n {ring(4)} AND a.u < c.u AND d.u <= b.u GROUP BY 1 ORDER BY n DESC, 1 LIMIT 2",
    f"SELECT a.u, sum(b.t) {ring(4)} AND b.id = c.id GROUP BY 1 HAVING count(*) > 5",
    f"{BOTH_WAYS} SELECT a.u, count(*) // 2 + (SELECT count(*) FROM p) {ring(4, 'e')} "
    "AND a.u <> c.u AND b.u <> d.u GROUP BY 1",
    "SELECT a.u, count(*) FROM p a, p b, p c, p d WHERE a.v = b.v AND b.u = c.u AND c.v = d.v AND d.u = a.u "
    "AND a.u <> b.u AND a.v < c.v GROUP BY 1",
]


@pytest.mark.parametrize("select", some(SELECTS[::-1], 4), ids=SELECTS.index)
def test_conditions_and_sums(select):
    Payments(select, rows=30).check(select, "heavy_light")


@pytest.mark.parametrize("key", some(["VARCHAR", "UUID", "BIGINT", "DATE", "DECIMAL(4, 1)", "BLOB"], 6))
def test_keys_that_are_ordered(key):
    select = f"SELECT a.u, count(*) {ring(4)} AND a.u < c.u AND b.u < d.u GROUP BY 1"
    Payments(key, key, rows=25).check(select, "heavy_light", rounds=1)


@pytest.mark.parametrize("key", ["UHUGEINT", next(key for key in KEYS if key.startswith("ENUM"))])
def test_keys_that_travel_as_text(key):
    Payments(key, key, rows=25).check(f"SELECT a.u, count(*) {ring(3)} GROUP BY 1", "heavy_light", rounds=1)


def test_other_groups_go_to_the_search():
    payments = Payments(0, rows=20)
    lines = payments.check(f"SELECT a.u, c.u, count(*) {ring(4)} GROUP BY ALL", rounds=1)
    assert lines["not heavy_light"] == "its GROUP BY is not one corner"
    with pytest.raises(ivm.UnsupportedQuery, match="GROUP BY is not one corner"):
        payments.db.create_view("w", f"SELECT a.t, count(*) {ring(4)} GROUP BY 1", algorithm="heavy_light")


def test_duckdb_takes_over_where_a_weight_is_too_wide():
    payments = Payments(0, amount=("BIGINT", ["9223372036854775807", "-9223372036854775808", "1"]), rows=25)
    payments.check(f"SELECT a.u, sum(b.a) {ring(4)} AND b.u < d.u GROUP BY 1", "heavy_light")


def test_sums_beyond_64_bits_reach_a_subscriber():
    with ivm.connect() as db:
        db.execute(f"CREATE TABLE p AS FROM (VALUES (1, 2, {2**62 + 1}), (2, 3, {2**62 + 2})) AS p(u, v, a)")
        view, heard = db.create_view("w", f"SELECT a.u, sum(a.a::HUGEINT * b.a) {ring(3)} GROUP BY 1"), []
        view.subscribe(lambda removed, added: heard.append((dict(removed), dict(added))))
        db.execute("INSERT INTO p VALUES (3, 1, -3)")
        db.execute("DELETE FROM p WHERE u = 2")
        sums = {1: (2**62 + 1) * (2**62 + 2), 2: -3 * (2**62 + 2), 3: -3 * (2**62 + 1)}
        assert (view.algorithm, heard) == ("heavy_light", [({}, sums), (sums, {})])
