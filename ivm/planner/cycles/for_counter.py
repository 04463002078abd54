"""Plans a triangle or a 4-cycle for the counters."""

from dataclasses import dataclass, replace
from typing import Literal

from ivm.duck.numbers import SMALL_INTEGERS
from ivm.operators.expressions import Sql, as_role
from ivm.operators.protocol import Operator, walk
from ivm.operators.ring_edges import Ring, RingQuery
from ivm.operators.select import Select
from ivm.planner.aggregates import Aggregate, build_output
from ivm.planner.block import Block
from ivm.planner.cycles.corners import Comparison, Key, RingLayout, find_layout
from ivm.planner.cycles.forms import Form, has_no_loops, normal_form
from ivm.planner.cycles.symmetry import admitted, find_fraction
from ivm.planner.cycles.weights import Measure, Weights
from ivm.planner.expression_types import Types
from ivm.planner.plan import Output
from ivm.planner.refusals import NotARing


@dataclass(frozen=True)
class Side:
    """One relation of the ring. Its expressions are over role 0."""

    relation: Operator
    left: tuple[Key, ...]
    right: tuple[Key, ...]
    weights: tuple[Sql, ...]
    filters: tuple[Sql, ...]

    def form(self, transposed: bool = False) -> tuple[Form, ...]:
        left, right = (self.right, self.left) if transposed else (self.left, self.right)
        outputs = [", ".join(key.sql for key in keys) for keys in (left, right)]
        return normal_form(self.relation, [*outputs, *self.weights], self.filters)

    def where(self, operator: str, transposed: bool = False) -> "Side":
        """Only the tuples whose two corners compare in this way."""
        [first], [second] = (self.right, self.left) if transposed else (self.left, self.right)
        return replace(self, filters=(*self.filters, Sql(f"({first.sql} {operator} {second.sql})")))

    @property
    def has_no_loops(self) -> bool:
        keys = self.left + self.right
        return len(keys) == 2 and all(key.plain for key in keys) and has_no_loops(self.form())


def plan_ring(block: Block, types: Types) -> tuple[RingQuery, Output, str]:
    """Also returns the shape in words."""
    layout = find_layout(block, types)
    if block.groups:
        raise NotARing("its GROUP BY is not one corner")
    check_relations(block)
    weights = Weights(block, layout, types)
    output = build_output(block, weights.totals)
    if not weights.measures:
        weights.totals(Aggregate("count", None, ()))
    sides, distinct, divisor = _compare_corners(
        ring_sides(block, layout, weights.measures), layout.comparisons
    )
    length: Literal[3, 4] = 3 if len(sides) == 3 else 4
    integer_keys = all(len(s.left) == 1 and s.left[0].type in SMALL_INTEGERS for s in sides)
    signed = tuple(measure.signed for measure in weights.measures)
    ring = Ring(length, distinct, divisor, signed, integer_keys, _flips(sides))
    selects = tuple(_select(side, integer_keys) for side in (sides[:1] if ring.flips else sides))
    evaluated = [*map(block.freeze, block.conditions), *weights.evaluated]
    may_fail = weights.may_overflow or types.may_fail(evaluated)
    return RingQuery(ring, selects, may_fail), output, _describe(block, layout, ring)


def check_relations(block: Block) -> None:
    for relation in block.relations:
        if any(isinstance(part, Select) and len(part.inputs) > 1 for part in walk(relation)):
            raise NotARing("one of its relations is itself a join, under UNION or DISTINCT")


def ring_sides(block: Block, layout: RingLayout, measures: list[Measure]) -> list[Side]:
    def local(key: Key) -> Key:
        return key._replace(sql=as_role(key.sql, 0))

    return [
        Side(
            block.relations[role],
            left=tuple(local(after) for _, after in layout.layers[at]),
            right=tuple(local(before) for before, _ in layout.layers[(at + 1) % len(layout.order)]),
            weights=tuple(as_role(measure.weights[role], 0) for measure in measures),
            filters=tuple(as_role(condition, 0) for condition in layout.filters[role]),
        )
        for at, role in enumerate(layout.order)
    ]


def filter_adjacent(sides: list[Side], comparisons: list[Comparison]) -> tuple[list[Side], list[Comparison]]:
    """A comparison of adjacent corners filters the relation between them. Also returns the others."""
    length = len(sides)
    adjacent = [c for c in comparisons if length == 3 or (c.first - c.second) % 2]
    filtered = list(sides)
    for first, operator, second in adjacent:
        backwards = (first + 1) % length != second
        at = second if backwards else first
        filtered[at] = filtered[at].where(operator, backwards)
    return filtered, [comparison for comparison in comparisons if comparison not in adjacent]


def _compare_corners(
    sides: list[Side], comparisons: list[Comparison]
) -> tuple[list[Side], tuple[bool, bool], int]:
    filtered, across = filter_adjacent(sides, comparisons)
    adjacent = [comparison for comparison in comparisons if comparison not in across]
    if not across:
        return filtered, (False, False), 1

    apart = [Comparison(at, "!=", (at + 1) % 4) for at in range(4)]
    possible = admitted(apart[at] for at, side in enumerate(sides) if side.has_no_loops)
    wanted = admitted(comparisons, possible)
    # The filters may be all that breaks a symmetry, so try also with no more of them than `<>`.
    implied = [test for test in apart if admitted([test], wanted) == wanted] if wanted else []
    relaxed = [side.where("!=") if apart[at] in implied else side for at, side in enumerate(sides)]
    for candidate, tests in ((filtered, adjacent), (relaxed, implied)):
        forms, transposed = ([side.form(flip) for side in candidate] for flip in (False, True))
        if found := find_fraction(wanted, admitted(tests, possible), forms, transposed):
            return candidate, *found
    raise NotARing(
        "it orders opposite corners, and no symmetry of the query makes that an exact fraction of all cycles"
    )


def _flips(sides: list[Side]) -> tuple[bool, ...] | None:
    first, transposed = sides[0].form(), sides[0].form(transposed=True)
    forms = [side.form() for side in sides]
    return tuple(form != first for form in forms) if set(forms) <= {first, transposed} else None


def _select(side: Side, integer_keys: bool) -> Select:
    present = [Sql(f"({key.sql} IS NOT NULL)") for key in side.left + side.right]
    keys = [_encode(keys, integer_keys) for keys in (side.left, side.right)]
    return Select((side.relation,), tuple(dict.fromkeys([*side.filters, *present])), (*keys, *side.weights))


def _encode(keys: tuple[Key, ...], integer_keys: bool) -> Sql:
    """One value that is equal exactly when all the parts are."""
    parts = [f"CAST({key.sql} AS BIGINT)" if key.type in SMALL_INTEGERS else key.sql for key in keys]
    if integer_keys:
        return Sql(parts[0])
    if [key.type for key in keys] == ["VARCHAR"]:
        return Sql(f"encode({parts[0]})")
    if not any(key.type in ("VARCHAR", "BLOB") for key in keys):
        parts.append("''")  # or else DuckDB packs a short key into a BIGINT
    return Sql("create_sort_key(" + ", ".join(f"{part}, 'ASC NULLS LAST'" for part in parts) + ")")


def _describe(block: Block, layout: RingLayout, ring: Ring) -> str:
    names = [name for name, _ in block.inputs.values()]
    text = ("triangle " if ring.length == 3 else "4-cycle ") + " – ".join(names[at] for at in layout.order)
    if ring.flips:
        text += ", all one relation"
    if any(ring.distinct):
        text += f", with {'both pairs' if all(ring.distinct) else 'one pair'} of opposite corners distinct"
    return f"{text}, divided by {ring.divisor} for its symmetry" if ring.divisor > 1 else text
