"""A ring as a table of edges: (relation, src, dst, w0..wk)."""

from dataclasses import dataclass
from typing import Literal

from ivm.operators.expressions import select_sql, substitute
from ivm.operators.protocol import Delta, Inputs, walk
from ivm.operators.select import Select

#: Expressions that no value makes fail, with `x` for each column.
_HARMLESS = ("x", "1", "NULL", "(x IS NOT NULL)", "CAST(x AS BIGINT)", "encode(x)", "(x < x)", "(x > x)")


@dataclass(frozen=True)
class Ring:
    """A query that counters can keep, one counter for each measure."""

    length: Literal[3, 4]
    #: Whether the keys of layers 0 and 2, and of layers 1 and 3, must differ.
    distinct: tuple[bool, bool]
    #: A measure is its counter's count divided by this.
    divisor: int
    #: For each measure, whether a tuple's weight may be negative.
    signed: tuple[bool, ...]
    #: Whether edges have BIGINT keys. If not, they have BLOB keys.
    integer_keys: bool
    #: If set, there are edges of relation 0 only, and relation i is that one, transposed where flips[i].
    flips: tuple[bool, ...] | None


@dataclass(frozen=True)
class RingQuery:
    """The state is one row of measures m0..mk, each a weighted count of the ring's cycles."""

    ring: Ring
    #: Each relation of the ring, or the first alone if it has flips, as (left, right, w0..wk).
    sides: tuple[Select, ...]
    may_fail: bool


def edges(query: RingQuery, tables: tuple[str, ...]) -> str:
    return " UNION ALL ".join(
        select_sql(_items(at, side, None), [side.inputs[0].rows(tables)], side.conditions)
        for at, side in enumerate(query.sides)
    )


def changes_sql(query: RingQuery, inputs: Inputs, ordered: bool = False) -> str:
    changes = Delta(inputs, "ordered" if ordered else "units" if needs_netting(query) else "raw")
    sql = changes.statement(edge_changes(query, changes))
    return f"SELECT * FROM ({sql}) AS _ivm_e ORDER BY seq ASC" if ordered else sql


def edge_changes(query: RingQuery, changes: Delta, weight_type: str = "BIGINT") -> str:
    """A weight that does not fit a BIGINT together with its opposite is NULL."""
    selects = []
    for at, side in enumerate(query.sides):
        [term] = side.terms(changes)
        seq = [f"CAST({term.seq} AS BIGINT) AS seq"] if changes.ordered else []
        items = _items(at, side, term.weight, weight_type) + seq
        selects.append(select_sql(items, term.tables, term.conditions))
    return " UNION ALL ".join(selects)


def needs_netting(query: RingQuery) -> bool:
    """Whether some row could make one of the ring's expressions raise an error."""
    selects = [part for side in query.sides for part in walk(side) if isinstance(part, Select)]
    expressions = [sql for select in selects for sql in select.conditions + select.outputs]
    return any(substitute(sql, lambda _: "x") not in _HARMLESS for sql in expressions)


def all_relations(ring: Ring, edge_rows: str) -> str:
    """Edges with every relation spelled out, even where they are all one."""
    if ring.flips is None:
        return edge_rows
    copies = []
    for flipped in dict.fromkeys(ring.flips):
        src, dst = ("dst", "src") if flipped else ("src", "dst")
        relations = [at for at, flip in enumerate(ring.flips) if flip == flipped]
        copies.append(
            f"SELECT unnest({relations}) AS relation, one.{src} AS src, one.{dst} AS dst, "
            f"{each(ring, 'w#')} FROM ({edge_rows}) AS one"
        )
    return " UNION ALL ".join(copies)


def netted(ring: Ring, edge_rows: str) -> str:
    """Each edge once, with HUGEINT weights."""
    return f"SELECT relation, src, dst, {each(ring, 'sum(w#) AS w#')} FROM ({edge_rows}) GROUP BY ALL"


def each(ring: Ring, template: str) -> str:
    """A list of the template, once for each measure, with its number in the place of #."""
    return ", ".join(template.replace("#", str(at)) for at in range(len(ring.signed)))


def totals(ring: Ring, product: str) -> str:
    divided = f" // {ring.divisor}" if ring.divisor > 1 else ""
    return each(ring, f"coalesce(sum({product}), 0){divided} AS m#")


def _items(relation: int, side: Select, weight: str | None, weight_type: str = "BIGINT") -> list[str]:
    src, dst = side.outputs[:2]
    weights: list[str] = list(side.outputs[2:])
    if weight and weight_type == "BIGINT":
        # The least BIGINT has no opposite.
        weights = [own if own == "1" else f"nullif({own}, {-(2**63)})" for own in weights]
    values = [(weight if own == "1" else f"({own}) * {weight}") if weight else own for own in weights]
    casts = [f"CAST({value} AS {weight_type}) AS w{at}" for at, value in enumerate(values)]
    return [f"{relation} AS relation", f"{src} AS src", f"{dst} AS dst", *casts]
