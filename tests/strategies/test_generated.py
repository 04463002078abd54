"""Random queries under random changes, against DuckDB running the SELECT."""

import random

import duckdb
import pytest

import ivm
from ivm.operators.protocol import Inputs
from ivm.strategies import algebra
from tests.strategies.generator import (
    SCHEMA,
    TABLES,
    random_case,
    random_condition,
    random_order,
    random_rows,
)
from tests.strategies.harness import LONG, Kept, answer, assert_same, count_cycles, plan


def filled(con, rng):
    con.execute(SCHEMA)
    for table in TABLES:
        if rng.random() < 0.95:
            con.execute(f"INSERT INTO {table} {random_rows(rng, 14)}")
    return con


def option(case):
    return "recompute" if case.algorithm == "recompute" else "auto"


def algorithms(case):
    """What no counter of totals keeps is left to delta queries, or is a cycle that an index takes."""
    by_corner = ["heavy_light"] * ("GROUP BY" in case.select)
    return ["delta", "search", *by_corner] if case.algorithm == "delta" else [case.algorithm]


@pytest.mark.parametrize("seed", range(1500 if LONG else 5))
def test_generated_sql_keeps_the_view(seed):
    rng, case = random.Random(seed), random_case(seed)
    con = filled(duckdb.connect(config={"threads": 1}), rng)
    view = Kept(con, case.select, option(case))
    assert view.plan.algorithm == case.algorithm, (case.select, view.plan.notes)
    for _ in range(2):
        for source in rng.choices(view.plan.sources, k=3):
            view.insert(source.name, random_rows(rng, 4))
            view.delete(source.name, random_condition(rng))
        view.check()


@pytest.mark.parametrize("seed", range(10_000, 10_600 if LONG else 10_002))
def test_every_reader_sees_the_view(seed):
    rng, case = random.Random(seed), random_case(seed)
    with ivm.connect(duckdb.connect(config={"threads": 1})) as db:
        filled(db, rng)
        assert db.create_view("v", case.select, algorithm=option(case)).algorithm in algorithms(case)
        db.execute(f"CREATE VIEW expected AS {case.select}")
        for writer in (db, db.duckdb, db):
            for table in rng.choices(TABLES, k=4):
                writer.execute(f"INSERT INTO {table} {random_rows(rng, 4)}")
                writer.execute(f"UPDATE {table} SET d = (d + 1) % 4 WHERE {random_condition(rng)}")
                writer.execute(f"DELETE FROM {table} WHERE {random_condition(rng)}")
            expected = answer(db.duckdb, "FROM expected")
            assert_same(answer(db.duckdb, "FROM v"), expected)
            assert_same((*expected[:2], db.execute("FROM v").fetchall()), expected)
            assert_same(answer(db.duckdb, "FROM v"), expected)


def test_a_fraction_is_taken_only_where_it_is_exact():
    con = duckdb.connect(config={"threads": 1}).execute(SCHEMA)
    for seed, table in enumerate(TABLES):
        con.execute(
            f"INSERT INTO {table} (s, d, w) SELECT hash(i, {seed}) % 6, hash({seed}, -i) % 6, i % 3 "
            "FROM range(1, 18) t(i)"
        )
    divisors = set()
    for seed in range(3000 if LONG else 40):
        select = random_order(random.Random(seed))
        found = plan(con, select)
        if found.ring:
            inputs = Inputs(tuple(source.name for source in found.sources), ())
            edges = con.execute(algebra.edges_sql(found, inputs)).fetchall()
            assert [count_cycles(found.ring, edges)] == con.execute(select).fetchall(), select
        divisors.add(found.ring and found.ring.divisor)
    assert {None, 1, 2, 4} <= divisors


def test_each_shape_gets_its_algorithm():
    con = duckdb.connect().execute(SCHEMA)
    for seed in range(20_000, 20_015):
        case = random_case(seed)
        assert plan(con, case.select, option(case)).algorithm in algorithms(case), case.select
