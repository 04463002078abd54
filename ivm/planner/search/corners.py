"""Plans a triangle or a 4-cycle with GROUP BY one corner, for the counter that keeps sums by vertex."""

from dataclasses import replace

from ivm.counting.patterns import ALLOWED, CornerRing, Test
from ivm.operators.expressions import Ref, Sql
from ivm.operators.search.corners import Corners
from ivm.operators.select import Select
from ivm.operators.sums import Sums
from ivm.planner.aggregates import Aggregate, build_output, group_keys
from ivm.planner.block import Block
from ivm.planner.context import Context
from ivm.planner.cycles.corners import Key, RingLayout, find_layout
from ivm.planner.cycles.for_counter import check_relations, filter_adjacent, ring_sides
from ivm.planner.cycles.weights import Weights
from ivm.planner.expression_types import Types
from ivm.planner.plan import Output
from ivm.planner.refusals import NotARing
from ivm.planner.search.cells import Cell, carried, cast, comparable, sort_key

#: The algorithms under which a view takes this counter.
BY_CORNER = ("auto", "heavy_light")
_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<=", "!=": "!="}


def plan_by_corner(context: Context, block: Block, types: Types) -> tuple[Sums, Output]:
    layout = find_layout(block, types)
    first, corner = _grouped_corner(layout, group_keys(block))
    check_relations(block)
    weights = Weights(block, layout, types)
    weights.totals(Aggregate("count", None, ()))  # a group lasts as long as it has a cycle
    output = replace(build_output(block, weights.totals), group_keys=("g0",))
    sides, across = filter_adjacent(ring_sides(block, layout, weights.measures), layout.comparisons)
    sides, length = sides[first:] + sides[:first], len(sides)

    allowed = [ALLOWED[""]] * 2
    for one, operator, _ in across:
        layer = (one - first) % length
        allowed[layer % 2] &= ALLOWED[operator if layer < 2 else _MIRRORED[operator]]
    if {ALLOWED["="], 0} & set(allowed):
        raise NotARing("it bounds a corner by the opposite one from both sides")
    ends = [
        (_cell(side.left, allowed[at % 2]), _cell(side.right, allowed[(at + 1) % 2]))
        for at, side in enumerate(sides)
    ]
    cell, how = carried(context, sides[0].left[0].sql, types[corner.sql], 0, sides[0].relation)
    if cell != ends[0][0]:
        raise NotARing("the corner in GROUP BY is of a type that the counter cannot give back")

    # Relations with the same rows, or each other's transposed, are held once.
    forms, inputs, cells, places = [], [], [], []
    for side, (left, right) in zip(sides, ends, strict=True):
        options = (side.form(), left.type, right.type), (side.form(transposed=True), right.type, left.type)
        if options[0] not in forms and options[1] not in forms:
            values = (left, right, *(cast(weight, "BIGINT") for weight in side.weights))
            forms.append(options[0])
            inputs.append(Select((side.relation,), side.filters, tuple(value.sql for value in values)))
            cells.append(tuple(value.type for value in values))
        is_flipped = options[0] not in forms
        places.append((forms.index(options[is_flipped]), is_flipped))
    even, odd = (Test(at, at + 2, ends[at][0].kind, allowed[at]) for at in range(2))
    names = [name for name, _ in block.inputs.values()]
    shape = ("triangle " if length == 3 else "4-cycle ") + " – ".join(names[at] for at in layout.order)
    ring = Corners(
        tuple(inputs), tuple(cells), f"{shape}, by corner", CornerRing(tuple(places), (even, odd)), how
    )
    return Sums(Select((ring,), (), tuple(Ref(0, name).sql for name in ring.columns)), 1, False), output


def _grouped_corner(layout: RingLayout, groups: list[Sql]) -> tuple[int, Key]:
    for at, parts in enumerate(layout.layers):
        for key in parts[0] if len(parts) == 1 else ():
            if groups == [key.sql] and key.plain:
                return at, key
    raise NotARing("its GROUP BY is not one corner")


def _cell(keys: tuple[Key, ...], allowed: int) -> Cell:
    cell = comparable(keys[0].sql, keys[0].type, allowed not in (ALLOWED[""], ALLOWED["!="]))
    return cell if len(keys) == 1 and cell.type != "DOUBLE" else sort_key([key.sql for key in keys])
