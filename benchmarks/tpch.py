"""The 22 questions of the TPC-H specification with its validation parameters, and tables for them."""

import subprocess
import sys
import tempfile
from pathlib import Path

GENERATOR = Path(sys.executable).with_name("tpchgen-cli")
TABLES = ("customer", "lineitem", "nation", "orders", "part", "partsupp", "region", "supplier")

_NET = "l_extendedprice * (1 - l_discount)"
_SALES = "orders JOIN lineitem ON l_orderkey = o_orderkey"
_BOUGHT = f"{_SALES} JOIN customer ON c_custkey = o_custkey"
_PARTS = "lineitem JOIN part ON p_partkey = l_partkey"
_SUPPLIERS = "supplier JOIN nation ON n_nationkey = s_nationkey"
_OFFERS = f"{_SUPPLIERS} JOIN partsupp ON ps_suppkey = s_suppkey"
_REGION = "JOIN region ON r_regionkey = n_regionkey"
_TRADE = f"""{_BOUGHT} JOIN supplier ON s_suppkey = l_suppkey
    JOIN nation seller ON seller.n_nationkey = s_nationkey
    JOIN nation buyer ON buyer.n_nationkey = c_nationkey"""
_CODES = "left(c_phone, 2) IN ('13', '31', '23', '29', '30', '18', '17')"


def _during(column, start, months):
    return f"{column} >= DATE '{start}' AND {column} < DATE '{start}' + INTERVAL {months} MONTH"


def _small_order(brand, size, boxes, quantity, largest):
    containers = ", ".join(f"'{size} {box}'" for box in boxes.split())
    return f"""(p_brand = 'Brand#{brand}' AND p_container IN ({containers})
        AND l_quantity BETWEEN {quantity} AND {quantity + 10} AND p_size BETWEEN 1 AND {largest})"""


QUERIES = {
    1: f"""SELECT l_returnflag, l_linestatus, sum(l_quantity) AS quantity, sum(l_extendedprice) AS base,
            sum({_NET}) AS net, sum({_NET} * (1 + l_tax)) AS charged, avg(l_quantity) AS mean_quantity,
            avg(l_extendedprice) AS mean_price, avg(l_discount) AS mean_discount, count(*) AS items
        FROM lineitem WHERE l_shipdate <= DATE '1998-09-02' GROUP BY 1, 2 ORDER BY 1, 2""",
    2: f"""SELECT s_acctbal, s_name, n_name, p_partkey, p_mfgr, s_address, s_phone, s_comment
        FROM {_OFFERS} {_REGION} JOIN part ON p_partkey = ps_partkey
        WHERE p_size = 15 AND p_type LIKE '%BRASS' AND r_name = 'EUROPE' AND ps_supplycost = (
            SELECT min(ps_supplycost) FROM {_OFFERS} {_REGION}
            WHERE ps_partkey = p_partkey AND r_name = 'EUROPE')
        ORDER BY s_acctbal DESC, n_name, s_name, p_partkey LIMIT 100""",
    3: f"""SELECT l_orderkey, sum({_NET}) AS revenue, o_orderdate, o_shippriority FROM {_BOUGHT}
        WHERE c_mktsegment = 'BUILDING' AND o_orderdate < DATE '1995-03-15' AND l_shipdate > DATE '1995-03-15'
        GROUP BY 1, 3, 4 ORDER BY revenue DESC, o_orderdate LIMIT 10""",
    4: f"""SELECT o_orderpriority, count(*) AS late FROM orders
        WHERE {_during("o_orderdate", "1993-07-01", 3)}
            AND EXISTS (FROM lineitem WHERE l_orderkey = o_orderkey AND l_commitdate < l_receiptdate)
        GROUP BY 1 ORDER BY 1""",
    5: f"""SELECT n_name, sum({_NET}) AS revenue FROM {_BOUGHT}, {_SUPPLIERS} {_REGION}
        WHERE s_suppkey = l_suppkey AND s_nationkey = c_nationkey AND r_name = 'ASIA'
            AND {_during("o_orderdate", "1994-01-01", 12)}
        GROUP BY 1 ORDER BY revenue DESC""",
    6: f"""SELECT sum(l_extendedprice * l_discount) AS revenue FROM lineitem
        WHERE {_during("l_shipdate", "1994-01-01", 12)}
            AND l_discount BETWEEN 0.05 AND 0.07 AND l_quantity < 24""",
    7: f"""SELECT seller.n_name AS origin, buyer.n_name AS destination, year(l_shipdate) AS shipped,
            sum({_NET}) AS revenue
        FROM {_TRADE} WHERE l_shipdate BETWEEN DATE '1995-01-01' AND DATE '1996-12-31'
            AND ((seller.n_name = 'FRANCE' AND buyer.n_name = 'GERMANY')
                OR (seller.n_name = 'GERMANY' AND buyer.n_name = 'FRANCE'))
        GROUP BY 1, 2, 3 ORDER BY 1, 2, 3""",
    8: f"""SELECT year(o_orderdate) AS ordered,
            sum(CASE WHEN seller.n_name = 'BRAZIL' THEN {_NET} ELSE 0 END) / sum({_NET}) AS share
        FROM {_TRADE} JOIN region ON r_regionkey = buyer.n_regionkey JOIN part ON p_partkey = l_partkey
        WHERE r_name = 'AMERICA' AND p_type = 'ECONOMY ANODIZED STEEL'
            AND o_orderdate BETWEEN DATE '1995-01-01' AND DATE '1996-12-31'
        GROUP BY 1 ORDER BY 1""",
    9: f"""SELECT n_name, year(o_orderdate) AS ordered, sum({_NET} - ps_supplycost * l_quantity) AS profit
        FROM {_SALES} JOIN part ON p_partkey = l_partkey, {_OFFERS}
        WHERE s_suppkey = l_suppkey AND ps_partkey = l_partkey AND p_name LIKE '%green%'
        GROUP BY 1, 2 ORDER BY 1, 2 DESC""",
    10: f"""SELECT c_custkey, c_name, sum({_NET}) AS revenue, c_acctbal, n_name, c_address, c_phone, c_comment
        FROM {_BOUGHT} JOIN nation ON n_nationkey = c_nationkey
        WHERE {_during("o_orderdate", "1993-10-01", 3)} AND l_returnflag = 'R'
        GROUP BY ALL ORDER BY revenue DESC LIMIT 20""",
    11: f"""SELECT ps_partkey, sum(ps_supplycost * ps_availqty) AS worth FROM {_OFFERS}
        WHERE n_name = 'GERMANY' GROUP BY 1
        HAVING worth > (
            SELECT sum(ps_supplycost * ps_availqty) * 0.0001 FROM {_OFFERS} WHERE n_name = 'GERMANY')
        ORDER BY worth DESC""",
    12: f"""SELECT l_shipmode,
            sum(CASE WHEN o_orderpriority IN ('1-URGENT', '2-HIGH') THEN 1 ELSE 0 END) AS urgent,
            sum(CASE WHEN o_orderpriority NOT IN ('1-URGENT', '2-HIGH') THEN 1 ELSE 0 END) AS other
        FROM {_SALES} WHERE l_shipmode IN ('MAIL', 'SHIP') AND {_during("l_receiptdate", "1994-01-01", 12)}
            AND l_shipdate < l_commitdate AND l_commitdate < l_receiptdate
        GROUP BY 1 ORDER BY 1""",
    13: """SELECT placed, count(*) AS customers FROM (
            SELECT c_custkey, count(o_orderkey) AS placed FROM customer
            LEFT JOIN orders ON o_custkey = c_custkey AND o_comment NOT LIKE '%special%requests%' GROUP BY 1)
        GROUP BY 1 ORDER BY 2 DESC, 1 DESC""",
    14: f"""SELECT 100.00 * sum(CASE WHEN p_type LIKE 'PROMO%' THEN {_NET} ELSE 0 END) / sum({_NET}) AS share
        FROM {_PARTS} WHERE {_during("l_shipdate", "1995-09-01", 1)}""",
    15: f"""WITH sold AS (
            SELECT l_suppkey, sum({_NET}) AS revenue FROM lineitem
            WHERE {_during("l_shipdate", "1996-01-01", 3)} GROUP BY 1)
        SELECT s_suppkey, s_name, s_address, s_phone, revenue FROM supplier JOIN sold ON l_suppkey = s_suppkey
        WHERE revenue = (SELECT max(revenue) FROM sold) ORDER BY 1""",
    16: """SELECT p_brand, p_type, p_size, count(DISTINCT ps_suppkey) AS suppliers
        FROM partsupp JOIN part ON p_partkey = ps_partkey
        WHERE p_brand <> 'Brand#45' AND p_type NOT LIKE 'MEDIUM POLISHED%'
            AND p_size IN (49, 14, 23, 45, 19, 3, 36, 9)
            AND ps_suppkey NOT IN (
                SELECT s_suppkey FROM supplier WHERE s_comment LIKE '%Customer%Complaints%')
        GROUP BY 1, 2, 3 ORDER BY 4 DESC, 1, 2, 3""",
    17: f"""SELECT sum(l_extendedprice) / 7.0 AS yearly FROM {_PARTS}
        WHERE p_brand = 'Brand#23' AND p_container = 'MED BOX'
            AND l_quantity < (SELECT 0.2 * avg(l_quantity) FROM lineitem WHERE l_partkey = p_partkey)""",
    18: f"""SELECT c_name, c_custkey, o_orderkey, o_orderdate, o_totalprice, sum(l_quantity) AS quantity
        FROM {_BOUGHT}
        WHERE o_orderkey IN (SELECT l_orderkey FROM lineitem GROUP BY 1 HAVING sum(l_quantity) > 300)
        GROUP BY ALL ORDER BY o_totalprice DESC, o_orderdate LIMIT 100""",
    19: f"""SELECT sum({_NET}) AS revenue FROM {_PARTS}
        WHERE l_shipmode IN ('AIR', 'AIR REG') AND l_shipinstruct = 'DELIVER IN PERSON'
            AND ({_small_order(12, "SM", "CASE BOX PACK PKG", 1, 5)}
                OR {_small_order(23, "MED", "BAG BOX PKG PACK", 10, 10)}
                OR {_small_order(34, "LG", "CASE BOX PACK PKG", 20, 15)})""",
    20: f"""SELECT s_name, s_address FROM {_SUPPLIERS} WHERE n_name = 'CANADA' AND s_suppkey IN (
            SELECT ps_suppkey FROM partsupp
            WHERE ps_partkey IN (SELECT p_partkey FROM part WHERE p_name LIKE 'forest%') AND ps_availqty > (
                SELECT 0.5 * sum(l_quantity) FROM lineitem WHERE l_partkey = ps_partkey
                    AND l_suppkey = ps_suppkey AND {_during("l_shipdate", "1994-01-01", 12)}))
        ORDER BY 1""",
    21: f"""SELECT s_name, count(*) AS waiting
        FROM {_SUPPLIERS} JOIN lineitem own ON own.l_suppkey = s_suppkey
            JOIN orders ON o_orderkey = own.l_orderkey
        WHERE n_name = 'SAUDI ARABIA' AND o_orderstatus = 'F' AND own.l_receiptdate > own.l_commitdate
            AND EXISTS (FROM lineitem WHERE l_orderkey = own.l_orderkey AND l_suppkey <> own.l_suppkey)
            AND NOT EXISTS (FROM lineitem WHERE l_orderkey = own.l_orderkey AND l_suppkey <> own.l_suppkey
                AND l_receiptdate > l_commitdate)
        GROUP BY 1 ORDER BY 2 DESC, 1 LIMIT 100""",
    22: f"""SELECT left(c_phone, 2) AS country, count(*) AS customers, sum(c_acctbal) AS balance FROM customer
        WHERE {_CODES} AND c_acctbal > (SELECT avg(c_acctbal) FROM customer WHERE c_acctbal > 0 AND {_CODES})
            AND NOT EXISTS (FROM orders WHERE o_custkey = c_custkey)
        GROUP BY 1 ORDER BY 1""",
}


def load(db, scale):
    with tempfile.TemporaryDirectory() as folder:
        command = [GENERATOR, "parquet", "-s", str(scale), "--output-dir", folder]
        subprocess.run(command, check=True, capture_output=True)
        for name in TABLES:
            db.execute(f"CREATE TABLE {name} AS FROM read_parquet(?)", [f"{folder}/{name}.parquet"])
