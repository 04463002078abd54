"""The totals over a ring's cycles. A counter keeps them; here are the totals, and their change, in SQL.

>>> from tests.operators.example import show
>>> triangles = "SELECT count(*) FROM t a, t b, t c WHERE a.v = b.k AND b.v = c.k AND c.v = a.k"
>>> show(triangles, "INSERT INTO t VALUES (3, 1)", t=[(1, 2), (2, 3)])
[(0,)] -> [(3,)]
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import cast

from ivm.duck.gates import any_row, gated, small
from ivm.operators.bags import add_to_row, weighted
from ivm.operators.distinct import has_distinct
from ivm.operators.protocol import Delta, Inputs, Operator
from ivm.operators.ring_edges import (
    Ring,
    RingQuery,
    all_relations,
    each,
    edge_changes,
    edges,
    needs_netting,
    netted,
    totals,
)
from ivm.operators.select import Select

# Wedges from a vertex through two of lower rank, along the ring and against it.
_FORWARD = "_ivm_f AS a JOIN _ivm_f AS b ON b.u = a.v AND a.v < a.u AND b.v < a.u"
_BACKWARD = "_ivm_f AS a JOIN _ivm_f AS b ON b.v = a.u AND a.u < a.v AND b.u < a.v"


@dataclass(frozen=True)
class Cycles(Operator):
    """One row of measures, as a part of a larger query."""

    query: RingQuery
    #: The ring in words.
    shape: str

    is_stored = True

    @property
    def inputs(self) -> tuple[Operator, ...]:
        return self.query.sides

    @property
    def columns(self) -> list[str]:
        return measures(self.query)

    @property
    def label(self) -> str:
        return f"{self.shape}: kept by a counter"

    def rows(self, tables: Sequence[str]) -> str:
        return f"({state(self.query, Inputs(tuple(tables), ()))})"

    def changes(self, delta: Delta) -> str:
        return self.moved_to(f"({current(self.query, delta.inputs, delta.stored)})", delta.stored)

    def moved_to(self, row: str, stored: str) -> str:
        return f"({weighted(row, self.columns, '1')} UNION ALL {weighted(stored, self.columns, '-1')})"

    def reads(self, columns: set[str]) -> list[set[str]]:
        return [set(side.columns) for side in self.inputs]

    def narrowed(self, inputs: tuple[Operator, ...], columns: set[str]) -> "Cycles":
        return replace(self, query=replace(self.query, sides=cast(tuple[Select, ...], inputs)))


def measures(query: RingQuery) -> list[str]:
    return each(query.ring, "m#").split(", ")


def state(query: RingQuery, inputs: Inputs) -> str:
    """Vertices are ranked by degree, and each cycle is found from its highest. That lists O(m^1.5) wedges
    whatever the skew (Chiba and Nishizeki)."""
    ring = query.ring
    following = f"(relation + 1) % {ring.length}"
    ends = f"SELECT relation AS layer, src AS key FROM _ivm_e UNION ALL SELECT {following}, dst FROM _ivm_e"
    vertices = (
        "SELECT layer, key, row_number() OVER (ORDER BY count(*) ASC) AS rank, "
        f"dense_rank() OVER (ORDER BY key) AS name FROM ({ends}) GROUP BY layer, key"
    )
    ranked = (
        "SELECT relation % 2 AS odd, u.rank AS u, v.rank AS v, u.name AS u_name, v.name AS v_name, "
        f"{each(ring, 'w#')} FROM _ivm_e JOIN _ivm_v AS u ON u.layer = relation AND u.key = src "
        f"JOIN _ivm_v AS v ON v.layer = {following} AND v.key = dst"
    )
    return (
        f"WITH _ivm_e AS MATERIALIZED ({all_relations(ring, netted(ring, edges(query, inputs.rows)))}), "
        f"_ivm_v AS MATERIALIZED ({vertices}), _ivm_f AS MATERIALIZED ({ranked}) "
        + (_triangles(ring) if ring.length == 3 else _squares(ring))
    )


def current(query: RingQuery, inputs: Inputs, stored: str) -> str:
    sums = ", ".join(f"_ivm_s.{name} + _ivm_d.{name} AS {name}" for name in measures(query))
    return f"SELECT {sums} FROM {stored} AS _ivm_s, ({delta(query, inputs)}) AS _ivm_d"


def refresh(query: RingQuery, inputs: Inputs, stored: str) -> str:
    return add_to_row(stored, f"({delta(query, inputs)})", measures(query))


def delta(query: RingQuery, inputs: Inputs) -> str:
    """The change of each measure: the cycles u – v – x – y through each changed edge (u, v).

    One join serves all the terms of the delta rule, which keeps a stored view quick to bind. A relation that
    comes before the changed one is read with its own changes undone.
    """
    ring, changes = query.ring, Delta(inputs, "netted" if needs_netting(query) else "raw")
    changed = changes.share(small(all_relations(ring, netted(ring, edge_changes(query, changes, "HUGEINT")))))
    if any(map(has_distinct, query.sides)):
        tables = tuple(gated(rows, any_row([changed])) for rows in inputs.rows)
        present = f"SELECT * FROM {changes.share(edges(query, tables))}"
    else:
        present = edges(query, inputs.rows)
    both = changes.share(
        f"SELECT *, false AS undo FROM ({all_relations(ring, present)}) "
        f"UNION ALL SELECT relation, src, dst, {each(ring, '-w#')}, true FROM {changed}",
        materialized=False,
    )

    def step(by: int) -> str:
        return (
            f"AS d JOIN {both} AS e ON e.relation = (d.relation + {by}) % {ring.length} "
            "AND (NOT e.undo OR e.relation < d.relation)"
        )

    ahead = (
        f"SELECT d.relation, d.src AS u, {'d.dst AS v, ' * any(ring.distinct)}e.dst AS x, "
        f"{each(ring, 'sum(d.w# * e.w#) AS w#')} "
        f"FROM {changed} {step(1)} AND e.src = d.dst{_apart(ring, 0, 'd.src')} GROUP BY ALL"
    )
    if ring.length == 3:
        closed = f"({ahead}) {step(2)} AND e.src = d.x AND e.dst = d.u"
        return changes.statement(f"SELECT {totals(ring, 'd.w# * e.w#')} FROM {closed}")
    behind = (
        f"SELECT d.relation, d.src AS u, e.src AS y, {each(ring, 'sum(e.w#) AS w#')} "
        f"FROM (SELECT DISTINCT relation, src FROM {changed}) {step(3)} AND e.dst = d.src GROUP BY ALL"
    )
    # LEFT JOIN holds this order, in which the many 2-paths from v stream past the few neighbours of u.
    closed = (
        f"({ahead}) {step(2)} AND e.src = d.x{_apart(ring, 1, 'd.v')} "
        f"LEFT JOIN ({small(behind)}) AS b ON b.relation = d.relation AND b.u = d.u AND b.y = e.dst"
    )
    return changes.statement(f"SELECT {totals(ring, 'd.w# * b.w# * e.w#')} FROM {closed}")


def _apart(ring: Ring, steps: int, corner: str) -> str:
    """The condition, if any, between `e.dst` and the corner opposite, which is this many steps on from u."""
    parities = [parity for parity in (0, 1) if ring.distinct[(parity + steps) % 2]]
    if len(parities) == 1:
        return f" AND ({corner} <> e.dst OR d.relation % 2 <> {parities[0]})"
    return f" AND {corner} <> e.dst" if parities else ""


def _triangles(ring: Ring) -> str:
    closed = f"{_FORWARD} JOIN _ivm_f AS c ON c.u = b.v AND c.v = a.u"
    return f"SELECT {totals(ring, 'a.w# * b.w# * c.w#')} FROM {closed}"


def _squares(ring: Ring) -> str:
    """With F and B the forward and backward wedges between two vertices, by weight, the count is Σ F·B.
    Where the two middles must differ, Σ f·b over each single middle key comes off it."""
    even, odd = ring.distinct
    forward = (
        "SELECT a.u AS top, b.v AS far, a.odd, a.v_name AS middle, "
        f"{each(ring, 'a.w# * b.w# AS f#, 0 AS b#')} FROM {_FORWARD}"
    )
    if even or odd:
        forward += f" WHERE a.u_name <> b.v_name OR NOT if(a.odd = 1, {odd}, {even})"
    backward = f"SELECT a.v, b.u, 1 - a.odd, a.u_name, {each(ring, '0, a.w# * b.w#')} FROM {_BACKWARD}"
    wedges, sums = f"{forward} UNION ALL {backward}", each(ring, "sum(f#) AS f#, sum(b#) AS b#")
    if not (even or odd):
        return f"SELECT {totals(ring, 'f# * b#')} FROM (SELECT {sums} FROM ({wedges}) GROUP BY top, far)"
    by_middle = f"SELECT top, far, odd, {sums} FROM ({wedges}) GROUP BY top, far, odd, middle"
    same = each(ring, f"sum(if(if(odd = 1, {even}, {odd}), w.f# * w.b#, 0)) AS same#")
    pairs = f"SELECT {sums}, {same} FROM ({by_middle}) AS w GROUP BY top, far"
    return f"SELECT {totals(ring, 'f# * b# - same#')} FROM ({pairs})"
