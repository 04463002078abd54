"""Checks generated views by the thousand: `python -m tests.strategies.many FIRST LAST [DEPTH...]`.

Each seed makes a database with several views at once, and the same writes reach them all. A line is printed
for each view that goes wrong, and the count so far after every tenth seed. Each query nests as many
constructs as one of the depths says.
"""

import random
import sys
import warnings

import duckdb
import pytest

import ivm
from ivm.capture import pools
from ivm.duck import plans
from ivm.duck.binder import Binder
from ivm.duck.repeated import known
from ivm.engine import health, install, session
from ivm.strategies.steps import delta, joins, scratch, tables
from tests.strategies import general
from tests.strategies.harness import answer, assert_same
from tests.strategies.nested import random_query

VIEWS, DEPTHS = 10, (2, 2, 3)


def as_if_warm(monkeypatch):
    """Run each step as it is from its third time on, with no optimizer."""
    table, kept = scratch.Scratch.table, plans.kept

    def kept_at_once(con, sql, *arguments):
        known(con).tried.add(sql)
        return kept(con, sql, *arguments)

    def by_insert(self, *selects, like=None, owner="", first=""):
        like = like or f"SELECT * FROM ({selects[0]}) /* {owner} {hash(selects)} */"
        return table(self, *selects, like=like, first=first)

    monkeypatch.setattr(plans, "kept", kept_at_once)
    monkeypatch.setattr(scratch.Scratch, "table", by_insert)


def as_if_large(monkeypatch):
    """Index every stage, copy what a join filters, and let joins outgrow their steps."""
    monkeypatch.setattr(tables, "_CALM", 0)
    monkeypatch.setattr(tables, "LARGE", 0)
    for module in (delta, joins, tables):
        monkeypatch.setattr(module, "SMALL", 3)


def as_it_is(monkeypatch):
    pass


MODES = [as_it_is, as_if_warm, as_if_large]


def check_together(seed, monkeypatch, count=VIEWS, rounds=2, depths=DEPTHS):
    """Returns the faults, each with its query."""
    general.only_by_changes(monkeypatch)
    MODES[seed % len(MODES)](monkeypatch)
    monkeypatch.setattr(pools, "OWN", [0, 1, VIEWS, VIEWS][seed % 4])
    rng, faults = random.Random(seed), []
    selects = {f"v{at}": random_query(rng, rng.choice(depths)) for at in range(count)}

    def each(action):
        for name, select in list(selects.items()):
            try:
                action(name, select)
            except Exception as error:
                faults.append((selects.pop(name), error))

    def compare(name, select):
        expected = answer(db.duckdb, f"FROM ({select})")
        assert_same((*expected[:2], db.execute(f"FROM {name}").fetchall()), expected)
        if step == len(select) % rounds:
            assert_same(answer(db.duckdb, f"FROM {name}"), expected)

    with general.database(rng) as db, warnings.catch_warnings():
        warnings.simplefilter("ignore", ivm.RecomputeWarning)
        each(db.create_view)
        for step in range(rounds):  # noqa: B007
            for table in rng.choices("rtu", k=rng.randint(3, 7)):
                rng.choice([db, db.duckdb]).execute(general.write(rng, table))
            each(compare)
    return faults


def skip_bookkeeping():
    """A fifth of the time goes to what is the same for every query, and has tests of its own."""
    Binder._functions = Binder(duckdb.connect())._functions
    health.HealthCheck.of = lambda self, record: health.Health.HEALTHY
    install.publish = lambda con, database: None
    session.Session.refresh_long_logs = lambda self: None


def main(first, last, *depths):
    skip_bookkeeping()
    for seed in range(first, last):
        with pytest.MonkeyPatch.context() as monkeypatch:
            for select, error in check_together(seed, monkeypatch, depths=depths or DEPTHS):
                print(f"seed {seed}: {error!r:.400}\n    {' '.join(select.split())}", flush=True)
        if (seed + 1) % 10 == 0:
            print(f"seeds {first} to {seed + 1}: {VIEWS * (seed + 1 - first):,} views", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
