"""Plans a cyclic join as a pattern: the cells of each relation, the slots that they fill, and the indexes."""

from collections import defaultdict
from dataclasses import replace
from itertools import product

from ivm.counting.patterns import ALLOWED, INTEGER, Gap, Index, Pattern, Role, Test
from ivm.operators.expressions import Ref, Sql, as_role, refs, substitute
from ivm.operators.search import Carried
from ivm.operators.search.matches import Matches
from ivm.operators.select import Select
from ivm.planner.context import Context
from ivm.planner.search.cells import TIMES, Cell, carried, cast, comparable
from ivm.planner.search.gaps import Value, find_spans
from ivm.planner.search.joins import Join

_GREATEST = (1 << 63) - 1
_NESTED = ("LIST", "ARRAY", "STRUCT", "TUPLE", "MAP", "UNION", "VARIANT")


def plan_matches(context: Context, join: Join) -> Select:
    """The join as a `Select` over its matches, which applies the conditions that the index cannot."""
    select, slots = join.select, _Slots(join)
    pushed = [test for test in join.compared if test[1].type not in _NESTED]
    tests = []
    for _, left, operator, right in pushed:
        one, other = ((key.role, comparable(key.sql, key.type, operator != "!=")) for key in (left, right))
        tests.append(Test(slots.compare(one), slots.compare(other), one[1].kind, ALLOWED[operator]))
    gaps = _gaps(context, join, slots, tests)

    left_over = [*join.others, *(test[0] for test in join.compared if test not in pushed)]
    read = list(dict.fromkeys(ref for sql in (*select.outputs, *left_over) for ref in refs(sql)))
    join.types.learn(ref.sql for ref in read)
    read = [ref for ref in read if join.types[ref.sql].type != "NULL"]
    outputs: list[int] = []
    values: list[Carried] = []
    for ref in read:
        cell, value = carried(
            context, ref.sql, join.types[ref.sql], slots.tables[ref.role], select.inputs[ref.role]
        )
        outputs.append(slots.fill((ref.role, cell)))
        values.append(value)

    cells = slots.cells()
    roles = [
        Role(table, tuple((cells[table].index(cell), slot) for cell, slot in slots.of(role)))
        for role, table in enumerate(slots.tables)
    ]
    indexes = _indexes(slots, cells, gaps)
    matches = Matches(
        inputs=tuple(_input(join, slots, table, own) for table, own in enumerate(cells)),
        cells=tuple((*(cell.type for cell in own), "BIGINT") for own in cells),
        shape=_describe(join, slots, tests, gaps, left_over),
        pattern=Pattern(tuple(map(len, cells)), tuple(roles), indexes, tuple(tests), gaps, tuple(outputs)),
        compared=tuple(
            tuple(slots.comparing(table, cell) for cell in own) for table, own in enumerate(cells)
        ),
        conditions=select.conditions,
        outputs=tuple(ref.sql for ref in read),
        carried=tuple(values),
    )

    def moved(sql: Sql) -> Sql:
        return substitute(sql, lambda ref: Ref(0, f"c{read.index(ref)}").sql if ref in read else "NULL")

    conditions, results = tuple(map(moved, left_over)), tuple(map(moved, select.outputs))
    return replace(select, inputs=(matches,), conditions=conditions, outputs=results)


class _Slots:
    """The slot of each role's cells. The first slots are the keys, which several roles share."""

    def __init__(self, join: Join) -> None:
        self.relations = list(dict.fromkeys(join.select.inputs))
        #: By role.
        self.tables = [self.relations.index(relation) for relation in join.select.inputs]
        self.compared: set[Value] = set()
        self._fills: list[tuple[Value, int]] = []
        keys = [
            [(role, comparable(key.sql, key.type, False)) for role, key in members.items()]
            for members in join.classes
        ]
        # Parts that no equality connects are joined on a constant.
        if len(apart := _parts(len(self.tables), [set(members) for members in join.classes])) > 1:
            keys.append([(role, cast("0", "BIGINT")) for role in apart])
        self.keys = len(keys)
        for slot, values in enumerate(keys):
            self._fills += [(value, slot) for value in values]
            self.compared.update(values)

    def fill(self, value: Value) -> int:
        slot = next((slot for own, slot in self._fills if own == value), None)
        if slot is None:
            self._fills.append((value, slot := 1 + max(slot for _, slot in self._fills)))
        return slot

    def compare(self, value: Value) -> int:
        self.compared.add(value)
        return self.fill(value)

    def of(self, role: int) -> list[tuple[Cell, int]]:
        return [(cell, slot) for (own, cell), slot in self._fills if own == role]

    def sharing(self, slot: int) -> set[int]:
        return {role for (role, _), own in self._fills if own == slot}

    def comparing(self, table: int, cell: Cell) -> int:
        return sum(1 << role for role, own in self.compared if own == cell and self.tables[role] == table)

    def cells(self) -> list[list[Cell]]:
        """By table."""
        return [
            list(dict.fromkeys(cell for (role, cell), _ in self._fills if self.tables[role] == table))
            for table in range(len(self.relations))
        ]


def _parts(count: int, spans: list[set[int]]) -> list[int]:
    """One role of each connected part."""
    parts = [{role} for role in range(count)]
    for span in spans:
        parts = [part for part in parts if not part & span] + [span.union(*(p for p in parts if p & span))]
    return sorted(map(min, parts))


def _gaps(context: Context, join: Join, slots: _Slots, tests: list[Test]) -> tuple[Gap, ...]:
    """All that follow from the conditions, by shortest paths."""
    found = []
    for test in tests:
        if test.kind == INTEGER and test.allowed != ALLOWED["!="]:
            pair = (test.left, test.right) if test.allowed & ALLOWED["<"] else (test.right, test.left)
            found.append(Gap(*pair, 0 if test.allowed & ALLOWED["="] else -1))
    for span in sorted(find_spans(join.block, join.types, context), key=lambda s: not s.is_strict):
        if span.is_strict or {span.left, span.right} <= slots.compared:
            found.append(Gap(slots.compare(span.left), slots.compare(span.right), span.most))
    most: dict[tuple[int, int], int] = {}
    for left, right, gap in found:
        most[left, right] = min(gap, most.get((left, right), gap))
    used = sorted({slot for pair in most for slot in pair})
    for middle, left, right in product(used, repeat=3):
        if (left, middle) in most and (middle, right) in most:
            gap = most[left, middle] + most[middle, right]
            most[left, right] = min(gap, most.get((left, right), gap))
    return tuple(
        Gap(left, right, max(gap, -_GREATEST))
        for (left, right), gap in most.items()
        if left != right and gap <= _GREATEST
    )


def _clock(slots: _Slots, role: int, gaps: tuple[Gap, ...]) -> tuple[Cell, bool] | None:
    """The cell by which a role's lists are best ordered, and whether others bound it on both sides."""
    scores = []
    for cell, slot in slots.of(role):
        above, below = ({gap[1 - side] for gap in gaps if gap[side] == slot} for side in (0, 1))
        if slot >= slots.keys and (above or below):
            scores.append((len(above & below), cell.type in TIMES, len(above | below), -slot, cell))
    return (max(scores)[-1], max(scores)[0] > 0) if scores else None


def _indexes(slots: _Slots, cells: list[list[Cell]], gaps: tuple[Gap, ...]) -> tuple[Index, ...]:
    """Each key leads to a role's rows in order of its clock. Without a span, one order is by another key, so
    that the step which closes a cycle is a binary search."""
    roles: dict[tuple[int, int, int], int] = defaultdict(int)
    for role, table in enumerate(slots.tables):
        keys = sorted((cells[table].index(cell), slot) for cell, slot in slots.of(role) if slot < slots.keys)
        clock = _clock(slots, role, gaps)
        for at, (key, slot) in enumerate(keys):
            # The far end of an edge is shared with other roles than this one is, and with few.
            own = slots.sharing(slot)
            far = min(keys, key=lambda k: (k[0] == key, slots.sharing(k[1]) == own, len(slots.sharing(k[1]))))
            orders = [cells[table].index(clock[0])] if clock else []
            if not clock or (not clock[1] and at == 0 and far[0] != key):
                orders.append(far[0])
            for order in orders:
                roles[table, key, order] |= 1 << role
    return tuple(Index(*index, mask) for index, mask in roles.items())


def _input(join: Join, slots: _Slots, table: int, cells: list[Cell]) -> Select:
    masks: dict[str, int] = defaultdict(int)
    for role, own in enumerate(slots.tables):
        if own == table:
            masks[" AND ".join(sorted(as_role(sql, 0) for sql in join.filters[role]))] |= 1 << role
    if len(masks) == 1:
        mask = str(*masks.values())
    else:
        mask = " + ".join(
            f"CASE WHEN {test or 'true'} THEN {bits} ELSE 0 END" for test, bits in masks.items()
        )
    conditions = () if "" in masks else (Sql(f"({' OR '.join(f'({test})' for test in masks)})"),)
    outputs = (*(cell.sql for cell in cells), Sql(f"CAST({mask} AS BIGINT)"))
    return Select((slots.relations[table],), conditions, outputs)


def _describe(
    join: Join, slots: _Slots, tests: list[Test], gaps: tuple[Gap, ...], left_over: list[Sql]
) -> str:
    count = len(slots.tables)
    neighbours = {frozenset(members) for members in join.classes}
    is_ring = count == 2 or all(
        sum(len(n) == 2 and role in n for n in neighbours) == 2 for role in range(count)
    )
    has_span = any((clock := _clock(slots, role, gaps)) and clock[1] for role in range(count))
    notes = [f"comparisons in the search: {len(tests)}"] * bool(tests) + ["within a span"] * has_span
    notes += [f"conditions on the matches: {len(left_over)}"] * bool(left_over)
    return f"a {'ring' if is_ring else 'cyclic join'} of {count}" + f" ({'; '.join(notes)})" * bool(notes)
