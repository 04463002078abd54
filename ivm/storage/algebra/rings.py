"""A ring as a table of edges (relation, left, right, w0..wk), and its measures from that table."""

from ivm.planner.plan import Plan, Ring, RingQuery
from ivm.planner.relations import Distinct, Select, rows_sql, select_sql, substitute, walk
from ivm.storage.algebra.changes import Changes
from ivm.storage.algebra.inputs import Inputs, any_row, gated


def edges(query: RingQuery, tables: tuple[str, ...]) -> str:
    return " UNION ALL ".join(
        select_sql(_items(at, side, None), [rows_sql(side.inputs[0], tables)], side.conditions)
        for at, side in enumerate(query.sides)
    )


def edge_changes(query: RingQuery, changes: Changes) -> str:
    selects = []
    for at, side in enumerate(query.sides):
        [term] = changes.terms(side)
        seq = [f"CAST({changes.seq(term)} AS BIGINT) AS seq"] if changes.ordered else []
        conditions = ("false",) if term.weight == "0" else side.conditions
        selects.append(select_sql(_items(at, side, term.weight) + seq, term.tables, conditions))
    return " UNION ALL ".join(selects)


def may_fail(query: RingQuery) -> bool:
    """Whether the ring evaluates more than its tables' own columns."""
    for side in query.sides:
        for select in (part for part in walk(side) if isinstance(part, Select)):
            if any(
                substitute(sql, lambda _: "x") not in _HARMLESS for sql in select.conditions + select.outputs
            ):
                return True
    return False


_HARMLESS = ("x", "1", "NULL", "(x IS NOT NULL)", "CAST(x AS BIGINT)", "encode(x)", "(x < x)", "(x > x)")


def state(query: RingQuery, inputs: Inputs) -> str:
    """Each cycle is found from its vertex of highest degree, so only wedges that lead away from a higher vertex
    are listed (Chiba and Nishizeki): O(m^1.5) of them, whatever the skew."""
    ring = query.ring
    weights = _numbered("w", ring)
    sums = ", ".join(f"sum({w}) AS {w}" for w in weights)
    carried = ", ".join(weights)
    ctes = [
        f'_ivm_e AS MATERIALIZED (SELECT relation, "left", "right", {sums} '
        f"FROM ({_all_relations(ring, edges(query, inputs.rows))}) GROUP BY ALL)",
        f'_ivm_ends AS (SELECT relation AS layer, "left" AS key FROM _ivm_e '
        f'UNION ALL SELECT (relation + 1) % {ring.length}, "right" FROM _ivm_e)',
        "_ivm_v AS MATERIALIZED (SELECT layer, key, row_number() OVER (ORDER BY count(*)) AS id, "
        "dense_rank() OVER (ORDER BY key) AS name FROM _ivm_ends GROUP BY layer, key)",
        f"_ivm_f AS MATERIALIZED (SELECT relation % 2 AS odd, u.id AS u, v.id AS v, u.name AS un, v.name AS vn, "
        f'{carried} FROM _ivm_e JOIN _ivm_v AS u ON u.layer = relation AND u.key = "left" '
        f'JOIN _ivm_v AS v ON v.layer = (relation + 1) % {ring.length} AND v.key = "right")',
    ]
    total = _triangles(ring) if ring.length == 3 else _squares(ring)
    return f"WITH {', '.join(ctes)} {total}"


def _triangles(ring: Ring) -> str:
    return (
        f"SELECT {_totals(ring, 'a.w{0} * b.w{0} * c.w{0}')} FROM _ivm_f AS a "
        "JOIN _ivm_f AS b ON b.u = a.v AND a.v < a.u AND b.v < a.u JOIN _ivm_f AS c ON c.u = b.v AND c.v = a.u"
    )


def _squares(ring: Ring) -> str:
    """With F and B the weights of the wedges between two vertices, forwards and backwards, the count is Σ F·B.
    Where their middles must differ, Σ f·b over each one middle key comes off it."""
    first, second = (str(flag).lower() for flag in ring.distinct)
    forward = (
        f"SELECT a.u AS top, b.v AS far, a.odd, a.vn AS middle, {_each(ring, 'a.w{0} * b.w{0} AS f{0}, 0 AS b{0}')} "
        "FROM _ivm_f AS a JOIN _ivm_f AS b ON b.u = a.v AND a.v < a.u AND b.v < a.u"
    )
    backward = (
        f"SELECT a.v, b.u, 1 - a.odd, a.un, {_each(ring, '0, a.w{0} * b.w{0}')} "
        "FROM _ivm_f AS a JOIN _ivm_f AS b ON b.v = a.u AND a.u < a.v AND b.u < a.v"
    )
    sums = _each(ring, "sum(f{0}) AS f{0}, sum(b{0}) AS b{0}")
    if not any(ring.distinct):
        pairs = f"SELECT {sums} FROM ({forward} UNION ALL {backward}) GROUP BY top, far"
        return f"SELECT {_totals(ring, 'f{0} * b{0}')} FROM ({pairs})"
    forward += f" WHERE a.un <> b.vn OR NOT if(a.odd = 1, {second}, {first})"
    wedges = (
        f"SELECT top, far, odd, {sums} FROM ({forward} UNION ALL {backward}) GROUP BY top, far, odd, middle"
    )
    same = _each(ring, f"sum(if(if(odd = 1, {first}, {second}), w.f{{0}} * w.b{{0}}, 0)) AS same{{0}}")
    pairs = f"SELECT {sums}, {same} FROM ({wedges}) AS w GROUP BY top, far"
    return f"SELECT {_totals(ring, 'f{0} * b{0} - same{0}')} FROM ({pairs})"


def delta(plan: Plan, query: RingQuery, inputs: Inputs) -> str:
    """The change of each measure: the cycles through each changed edge (u, v).

    One join serves all the terms of the delta rule. A relation that comes before the changed one is read with
    its own changes taken back. The walk starts from both ends of the edge, and meets in the middle.
    """
    ring, changes = query.ring, Changes(plan.sources, inputs, net=may_fail(query))
    sums = _each(ring, "sum(w{0}) AS w{0}")
    netted = f'SELECT relation, "left", "right", {sums} FROM ({edge_changes(query, changes)}) GROUP BY ALL'
    changed = changes.share(_all_relations(ring, netted))
    if any(isinstance(part, Distinct) for side in query.sides for part in walk(side)):
        present = changes.share(edges(query, tuple(gated(rows, any_row([changed])) for rows in inputs.rows)))
    else:
        present = f"({edges(query, inputs.rows)})"
    both = changes.share(
        f"SELECT *, false AS undo FROM ({_all_relations(ring, f'SELECT * FROM {present}')}) "
        f'UNION ALL SELECT relation, "left", "right", {_each(ring, "-w{0}")}, true FROM {changed}',
        materialized=False,
    )

    def step(by: int, key: str) -> str:
        return f"e.relation = (d.relation + {by}) % {ring.length} AND e.{key} AND (NOT e.undo OR e.relation < d.relation)"

    def apart(layer: int, one: str, other: str) -> str:
        """For corners that are `layer` and `layer` + 2 steps on from the changed edge's left one."""
        parities = [str(parity) for parity in (0, 1) if ring.distinct[(parity + layer) % 2]]
        if len(parities) == 1:
            return f" AND ({one} <> {other} OR d.relation % 2 <> {parities[0]})"
        return f" AND {one} <> {other}" if parities else ""

    kept = ', d."right" AS v' if any(ring.distinct) else ""
    ahead = (
        f'SELECT d.relation, d."left" AS u{kept}, e."right" AS x, {_each(ring, "sum(d.w{0} * e.w{0}) AS w{0}")} '
        f"""FROM {changed} AS d JOIN {both} AS e ON {step(1, '"left" = d."right"')}"""
        f"""{apart(0, 'd."left"', 'e."right"')} GROUP BY ALL"""
    )
    if ring.length == 3:
        closed = f"""({ahead}) AS d JOIN {both} AS e ON {step(2, '"left" = d.x')} AND e."right" = d.u"""
        return changes.statement(f"SELECT {_totals(ring, 'd.w{0} * e.w{0}')} FROM {closed}")
    behind = (
        f'SELECT d.relation, d."left" AS u, e."left" AS y, {_each(ring, "sum(e.w{0}) AS w{0}")} '
        f'FROM (SELECT DISTINCT relation, "left" FROM {changed}) AS d '
        f"""JOIN {both} AS e ON {step(3, '"right" = d."left"')} GROUP BY ALL"""
    )
    # LEFT JOIN keeps this order: joining the two ends first would list every pair of their neighbours.
    closed = (
        f"""({ahead}) AS d JOIN {both} AS e ON {step(2, '"left" = d.x')}{apart(1, "d.v", 'e."right"')} """
        f'LEFT JOIN ({behind}) AS b ON b.relation = d.relation AND b.u = d.u AND b.y = e."right"'
    )
    return changes.statement(f"SELECT {_totals(ring, 'd.w{0} * b.w{0} * e.w{0}')} FROM {closed}")


def measures(query: RingQuery) -> list[str]:
    return _numbered("m", query.ring)


def _items(relation: int, side: Select, weight: str | None) -> list[str]:
    left, right, *weights = side.outputs
    values = [(weight if own == "1" else f"({own}) * {weight}") if weight else own for own in weights]
    return [
        f"{relation} AS relation",
        f'{left} AS "left"',
        f'{right} AS "right"',
        *(f"CAST({value} AS BIGINT) AS w{at}" for at, value in enumerate(values)),
    ]


def _all_relations(ring: Ring, edge_rows: str) -> str:
    """Edges with every relation spelled out, even where they are all one."""
    if ring.flips is None:
        return edge_rows
    copies = []
    for flipped in dict.fromkeys(ring.flips):
        left, right = ("right", "left") if flipped else ("left", "right")
        relations = [at for at, flip in enumerate(ring.flips) if flip == flipped]
        copies.append(
            f'SELECT unnest({relations}) AS relation, one."{left}" AS "left", one."{right}" AS "right", '
            f"{_each(ring, 'w{0}')} FROM ({edge_rows}) AS one"
        )
    return " UNION ALL ".join(copies)


def _numbered(letter: str, ring: Ring) -> list[str]:
    return [f"{letter}{at}" for at in range(len(ring.signed))]


def _each(ring: Ring, template: str) -> str:
    """A list of the template, filled in for each measure."""
    return ", ".join(template.format(at) for at in range(len(ring.signed)))


def _totals(ring: Ring, product: str) -> str:
    divided = f" // {ring.divisor}" if ring.divisor > 1 else ""
    return _each(ring, f"coalesce(sum({product}), 0){divided} AS m{{0}}")
