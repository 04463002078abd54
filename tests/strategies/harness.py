"""Keeps a view by its generated SQL alone, on hand-made logs, and compares it with DuckDB's answer."""

import math
import os
from collections import Counter, defaultdict
from itertools import product

from ivm.duck.binder import Binder
from ivm.operators import cycles
from ivm.operators.protocol import Delta, Inputs
from ivm.operators.ring_edges import RingQuery
from ivm.operators.search import Searched
from ivm.planner import plan_view
from ivm.planner.plan import JoinQuery
from ivm.quoting import quote
from ivm.strategies import algebra
from ivm.strategies.algebra import joins

LONG = os.environ.get("IVM_LONG_TESTS") == "1"


def some(cases, step):
    """Every case in a long run, and otherwise one in `step`."""
    return cases if LONG else cases[::step]


def plan(con, select, algorithm="auto"):
    return plan_view("v", select, Binder(con), algorithm)


def answer(con, sql):
    """A query's names, types and rows."""
    relation = con.sql(sql)
    return relation.columns, [str(kind) for kind in relation.types], relation.fetchall()


def assert_same(got, expected, ordered=False):
    assert got[:2] == expected[:2]
    rows, wanted = (r if ordered else sorted(r, key=_sort_key) for r in (got[2], expected[2]))
    assert len(rows) == len(wanted), (rows, wanted)
    for row, other in zip(rows, wanted, strict=True):
        assert all(map(_same_value, row, other)), (row, other)


def _sort_key(row):
    return [f"{value + 0.0:.9g}" if isinstance(value, float) else repr(value) for value in row]


def _same_value(a, b):
    if isinstance(a, float) and isinstance(b, float):
        return math.isclose(a, b, rel_tol=1e-12, abs_tol=1e-12) or (math.isnan(a) and math.isnan(b))
    return a == b


def count_cycles(ring, edges):
    """Each measure, by walking the edges as a counter is meant to."""
    totals = []
    for measure in range(len(ring.signed)):
        relations = [defaultdict(Counter) for _ in range(ring.length)]
        for relation, left, right, *weights in edges:
            for at, flipped in enumerate(ring.flips) if ring.flips else [(relation, False)]:
                relations[at][right if flipped else left][left if flipped else right] += weights[measure]
        walks = [((start,), 1) for start in relations[0]]
        for relation in relations[:-1]:
            walks = [((*path, to), w * x) for path, w in walks for to, x in relation[path[-1]].items() if x]
        total = sum(
            weight * relations[-1][path[-1]][path[0]]
            for path, weight in walks
            if not any(ring.distinct[at] and path[at] == path[at + 2] for at in (0, 1))
        )
        assert total % ring.divisor == 0
        totals.append(total // ring.divisor)
    return tuple(totals)


def net(edges):
    sums = Counter()
    for (relation, left, right, *weights), at in product(edges, range(len(edges[0]) - 3 if edges else 0)):
        sums[relation, left, right, at] += weights[at]
    return {key: weight for key, weight in sums.items() if weight}


class Kept:
    """A view whose tables are changed through `insert` and `delete`."""

    def __init__(self, con, select, algorithm="auto"):
        self.con, self.select = con, select
        self.plan = plan(con, select, algorithm)
        if any(isinstance(stage.operator, Searched) for stage in self.plan.stages):  # it has no rule in SQL
            self.plan = plan(con, select, "delta")
        self.tables = [quote(source.schema, source.name) for source in self.plan.sources]
        self.columns = ["".join(f"{quote(c.name)}, " for c in source.columns) for source in self.plan.sources]
        self.logs = tuple(f"log{at}" for at in range(len(self.tables)))
        self.inputs = Inputs(tuple(self.tables), self.logs)
        self.steps = 0
        for log, table, columns in zip(self.logs, self.tables, self.columns, strict=True):
            con.execute(
                f"CREATE OR REPLACE TEMP TABLE {log} AS "
                f"SELECT {columns}1::TINYINT AS _ivm_weight, 0::BIGINT AS _ivm_seq FROM {table} LIMIT 0"
            )
        con.execute(f"CREATE OR REPLACE TEMP TABLE state AS {algebra.state_sql(self.plan, self.inputs)}")
        self._remember()

    def insert(self, table, rows):
        """`rows` is a query or a VALUES list."""
        self.con.execute(
            f"CREATE OR REPLACE TEMP TABLE fresh AS FROM {table} LIMIT 0; INSERT INTO fresh {rows}"
        )
        self._log(table, "fresh", 1)
        self.con.execute(f"INSERT INTO {table} FROM fresh")

    def delete(self, table, condition):
        self._log(table, f"{table} WHERE {condition}", -1)
        self.con.execute(f"DELETE FROM {table} WHERE {condition}")

    def read(self, state="state"):
        return answer(self.con, algebra.output_sql(self.plan, state))

    def read_pending(self):
        if self.plan.algorithm == "recompute":  # with changes pending, the stored view runs the SELECT
            names = ", ".join(quote(column.name) for column in self.plan.columns)
            return answer(self.con, f"FROM ({algebra.select_sql(self.plan, self.inputs.rows)}) AS q({names})")
        return self.read(f"({algebra.current_sql(self.plan, self.inputs, 'state')})")

    def refresh(self):
        changed = tuple(bool(self._rows(f"FROM {log} LIMIT 1")) for log in self.logs) or None
        query, inputs = self.plan.query, self.inputs._replace(changed=changed)
        if isinstance(query, RingQuery):
            statements = [cycles.refresh(query, inputs, "state")]
        elif isinstance(query, JoinQuery):
            delta = Delta(inputs, "netted", "state")
            added = delta.statement(query.sums.summed(query.sums.terms(delta)))
            statements = [joins.add(query.sums, delta, f"({added})")]
        else:
            statements = ["DELETE FROM state", f"INSERT INTO state {algebra.state_sql(self.plan, inputs)}"]
        for statement in statements:
            self.con.execute(statement)
        for log in self.logs:
            self.con.execute(f"DELETE FROM {log}")
        self._remember()

    def check(self, ordered=False):
        """Every way to the view's value agrees with DuckDB. Refreshes."""
        expected = answer(self.con, self.select)
        assert [(c.name, c.type) for c in self.plan.columns] == list(zip(*expected[:2], strict=True))
        assert self.plan.grouped or len(expected[2]) == 1
        assert_same(self.read_pending(), expected, ordered)
        assert_same(self.read(f"({algebra.state_sql(self.plan, self.inputs)})"), expected, ordered)
        if self.plan.ring:
            self._check_edge_changes()
        self.refresh()
        assert_same(self.read(), expected, ordered)
        if self.plan.ring:
            assert [count_cycles(self.plan.ring, self.edges)] == self._rows("FROM state")
        return expected[2]

    def _check_edge_changes(self):
        after = net(self._rows(algebra.edges_sql(self.plan, self.inputs)))
        assert net(self.edges + self._rows(algebra.edge_changes_sql(self.plan, self.inputs))) == after
        before = Inputs(tuple(f"before_{log}" for log in self.logs), self.logs)
        in_order = self._rows(algebra.edge_changes_sql(self.plan, before, ordered=True))
        assert [row[-1] for row in in_order] == sorted(row[-1] for row in in_order)
        for step, edges in self.history:
            assert net(self.edges + [row[:-1] for row in in_order if row[-1] <= step]) == edges
        assert net(self.edges + [row[:-1] for row in in_order]) == after

    def _remember(self):
        self.history = []
        if self.plan.ring:
            self.edges = self._rows(algebra.edges_sql(self.plan, self.inputs))
            kind = int if self.plan.ring.integer_keys else bytes
            assert all(type(row[1]) is type(row[2]) is kind and None not in row for row in self.edges)
            for log, table in zip(self.logs, self.tables, strict=True):
                self.con.execute(f"CREATE OR REPLACE TEMP TABLE before_{log} AS FROM {table}")

    def _log(self, table, rows, weight):
        if self.plan.ring and self.steps and not self.history and self._pending():
            self.history.append((self.steps, net(self._rows(algebra.edges_sql(self.plan, self.inputs)))))
        self.steps += 1
        for source, log, columns in zip(self.plan.sources, self.logs, self.columns, strict=True):
            if table in (source.name, quote(source.name), quote(source.schema, source.name)):
                self.con.execute(f"INSERT INTO {log} SELECT {columns}{weight}, {self.steps} FROM {rows}")

    def _pending(self):
        return bool(self._rows(" UNION ALL ".join(f"SELECT 1 FROM {log}" for log in self.logs)))

    def _rows(self, sql):
        return self.con.execute(sql).fetchall()
