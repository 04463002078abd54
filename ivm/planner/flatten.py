"""A syntax tree to one block: a flat inner join with its conditions, groups and outputs.

A subquery that only joins, filters and projects melts into the block that reads it. One with UNION or
DISTINCT becomes an input of that block.
"""

from dataclasses import dataclass, field
from functools import partial
from itertools import count

from sqlglot import exp

from ivm.duck.binder import Binder
from ivm.duck.syntax import call_name, conjuncts, render, verbatim
from ivm.duck.tokens import Path
from ivm.operators.distinct import Distinct
from ivm.operators.expressions import Ref, Sql, refs, substitute
from ivm.operators.protocol import Operator
from ivm.operators.scan import Scan
from ivm.operators.select import Select
from ivm.operators.union_all import UnionAll
from ivm.operators.values import Values
from ivm.planner.constructs import check_clauses, check_expression, check_join, has_aggregate
from ivm.planner.expression_types import inexact_columns
from ivm.planner.names import Names
from ivm.planner.refusals import NotIncremental
from ivm.planner.scopes import Budget, Item, Scope, expand_star, operand, pick, resolve
from ivm.planner.stability import Calls
from ivm.quoting import fold

MAX_JOIN = 16
MAX_SCANS = 64


@dataclass
class Block:
    """One SELECT, with every column name replaced by a `Ref`."""

    #: By role, each with its name in the query.
    inputs: dict[int, tuple[str, Operator]] = field(default_factory=dict)
    conditions: list[exp.Expr] = field(default_factory=list)
    outputs: list[Item] = field(default_factory=list)
    #: None unless the block aggregates.
    groups: list[exp.Expr] | None = None
    having: list[exp.Expr] = field(default_factory=list)
    order: list[exp.Ordered] = field(default_factory=list)
    limit: str = ""

    def freeze(self, expression: exp.Expr) -> Sql:
        """An expression as text, with the block's roles numbered from 0."""
        numbers = {role: number for number, role in enumerate(self.inputs)}
        return substitute(render(expression), lambda ref: Ref(numbers[ref.role], ref.column).sql)

    @property
    def relations(self) -> tuple[Operator, ...]:
        return tuple(relation for _, relation in self.inputs.values())


def flatten(tree: exp.Expr, names: Names, calls: Calls, binder: Binder) -> Block:
    block = _Flattener(names, calls, binder).query(tree)
    if block.groups is None:
        if isinstance(tree, exp.Union):
            raise NotIncremental("a UNION that is not inside an aggregate")
        distinct = "DISTINCT" if tree.args.get("distinct") else ""
        raise NotIncremental(f"a SELECT {distinct} without count, sum or avg".replace("  ", " "))
    return block


class _Flattener:
    def __init__(self, names: Names, calls: Calls, binder: Binder) -> None:
        self._binder = binder
        self._names = names
        self._calls = calls
        self._roles = count()
        self._scans = 0
        self._budget = Budget()

    def query(self, node: exp.Expr) -> Block:
        check_clauses(node)
        if isinstance(node, exp.Subquery):
            return self.query(node.this)
        if isinstance(node, exp.Union):
            return self._union(node)
        if isinstance(node, exp.Values):
            return self._values(node)
        return self._select(node)

    def _select(self, node: exp.Expr) -> Block:
        block, scope = Block(), Scope()
        if source := node.args.get("from_"):
            scope = self._joined(source.this, node.args.get("joins"), block)
        above_groups = block.groups is not None
        aliases: list[Item] = []
        bind = partial(self._bind, scope=scope, aliases=aliases)
        for item in node.expressions:
            if item.is_star and isinstance(item, exp.Star | exp.Column):
                block.outputs += expand_star(item, scope, bind)
                continue
            own = item.this if isinstance(item, exp.Alias) else item
            block.outputs.append(Item(item.alias or _name(own), bind(own)))
            if item.alias:
                aliases.insert(0, block.outputs[-1])
        if where := node.args.get("where"):
            (block.having if above_groups else block.conditions).extend(conjuncts(bind(where.this)))
        if has_aggregate(node, self._calls):
            if above_groups:
                raise NotIncremental("an aggregate over an aggregate")
            self._group(node, block, scope, aliases)
        self._order(node, block, scope, aliases)
        return self._deduplicate(node, block)

    def _bind(
        self, node: exp.Expr, scope: Scope, aliases: list[Item], groups: set[str] | None = None
    ) -> exp.Expr:
        """With `groups`, as in HAVING: outside an aggregate, an alias goes before a column that is no key."""
        check_expression(node, self._calls)

        def alias(column: exp.Column) -> exp.Expr | None:
            item = None if column.table else pick(aliases, column.name)
            if item and (found := scope.find([column.name])):
                calls = (a for a in _ancestors(column) if isinstance(a, exp.Anonymous | exp.Filter))
                inside = any(has_aggregate(call, self._calls, deep=False) for call in calls)
                if groups is None or inside or render(found[0].value) in groups:
                    return None
            return item.value if item else None

        return resolve(node, scope, self._budget, alias)

    def _group(self, node: exp.Expr, block: Block, scope: Scope, aliases: list[Item]) -> None:
        group = node.args.get("group")
        block.groups = []
        if group and group.args.get("all"):
            plain = [item.value for item in block.outputs if not has_aggregate(item.value, self._calls)]
            block.groups = [value for value in plain if refs(render(value))]
        for key in group.expressions if group else ():
            if key.is_int:
                block.groups.append(block.outputs[int(key.name) - 1].value)
            elif not isinstance(key, exp.Tuple) or key.expressions:
                block.groups.append(self._bind(key, scope, aliases))
        if having := node.args.get("having"):
            block.having = [self._bind(having.this, scope, aliases, set(map(render, block.groups)))]

    def _order(self, node: exp.Expr, block: Block, scope: Scope, aliases: list[Item]) -> None:
        block.limit = " ".join(render(node.args[key]) for key in ("limit", "offset") if node.args.get(key))
        if block.groups is None or not node.args.get("order"):
            return
        for ordered in node.args["order"].expressions:
            key = ordered.this
            if isinstance(key, exp.Columns) and render(key) == "COLUMNS(*)":
                values = [item.value for item in block.outputs]
            elif key.is_int:
                values = [block.outputs[int(key.name) - 1].value]
            elif (
                isinstance(key, exp.Column)
                and not key.table
                and (item := pick(aliases + block.outputs, key.name))
            ):
                values = [item.value]
            else:
                values = [self._bind(key, scope, aliases)]
            block.order += [exp.Ordered(**{**ordered.args, "this": operand(v.copy())}) for v in values]

    def _deduplicate(self, node: exp.Expr, block: Block) -> Block:
        if not node.args.get("distinct"):
            return block
        if block.groups is not None:
            raise NotIncremental("SELECT DISTINCT over an aggregate")
        return self._over(self._distinct(self._relation(block)), [item.name for item in block.outputs])

    def _union(self, node: exp.Union) -> Block:
        blocks = [self._ungrouped(self.query(side)) for side in (node.this, node.expression)]
        names = [item.name for item in blocks[0].outputs]
        if node.args.get("by_name"):
            names += [item.name for item in blocks[1].outputs if not pick(blocks[0].outputs, item.name)]
            for block in blocks:
                block.outputs = [pick(block.outputs, name) or Item(name, exp.Null()) for name in names]
        branches: list[Operator] = []
        for relation in map(self._relation, blocks):
            branches += relation.inputs if isinstance(relation, UnionAll) else [relation]
        union = UnionAll(tuple(branches))
        return self._over(self._distinct(union) if node.args.get("distinct") else union, names)

    def _distinct(self, relation: Operator) -> Distinct:
        return Distinct((relation,), inexact_columns(relation, self._names.quoted_tables, self._binder))

    def _values(self, node: exp.Values) -> Block:
        for row in node.expressions:
            self._bind(row, Scope(), [])
        size = len(node.expressions[0].expressions)
        values = Values(", ".join(map(render, node.expressions)), size)
        return self._over(values, [f"col{position}" for position in range(size)])

    def _over(self, relation: Operator, names: list[str]) -> Block:
        """A block that reads all of one relation."""
        role = next(self._roles)
        items = [Item(name, verbatim(Ref(role, f"c{at}").sql)) for at, name in enumerate(names)]
        return Block({role: ("", relation)}, outputs=items)

    def _relation(self, block: Block) -> Operator:
        if block.limit:
            raise NotIncremental("a LIMIT in a subquery")
        outputs = tuple(block.freeze(item.value) for item in block.outputs)
        select = Select(block.relations, tuple(map(block.freeze, block.conditions)), outputs)
        return select.inputs[0] if _changes_nothing(select) else select

    def _ungrouped(self, block: Block) -> Block:
        """A block that can be part of a join. GROUP BY without an aggregate is a way to write DISTINCT."""
        if block.limit:
            raise NotIncremental("a LIMIT in a subquery")
        if block.groups is None:
            return block
        keys = list(dict.fromkeys(map(render, block.groups)))
        if block.having or any(render(item.value) not in keys for item in block.outputs):
            raise NotIncremental("an aggregate in a subquery")
        rows = Block(block.inputs, block.conditions, [Item("", verbatim(key)) for key in keys])
        result = self._over(self._distinct(self._relation(rows)), keys)
        columns = {item.name: item.value for item in result.outputs}
        result.outputs = [Item(item.name, columns[render(item.value)]) for item in block.outputs]
        return result

    def _joined(self, first: exp.Expr, joins: list[exp.Join] | None, block: Block) -> Scope:
        scope = self._item(first, block, alone=not joins)
        for join in joins or ():
            check_join(join)
            right = self._item(join.this, block, alone=False)
            shared = [name.name for name in join.args.get("using") or ()]
            if join.method == "NATURAL":
                shared = [item.name for item in scope.star if pick(right.star, item.name)]
            pairs = [(pick(scope.star, name), pick(right.star, name)) for name in shared]
            scope += right
            for one, other in pairs:
                assert one is not None and other is not None
                sides = [operand(self._budget.copy(item.value)) for item in (one, other)]
                block.conditions.append(exp.Paren(this=exp.EQ(this=sides[0], expression=sides[1])))
                scope.star = [item for item in scope.star if item is not other]
            if condition := join.args.get("on"):
                block.conditions += conjuncts(self._bind(condition, scope, []))
        if len(block.inputs) > MAX_JOIN:
            raise NotIncremental(f"a join of more than {MAX_JOIN} relations")
        return scope

    def _item(self, node: exp.Expr, block: Block, alone: bool) -> Scope:
        """Add one item of FROM to the block. sqlglot hangs the joins in parentheses on their first item."""
        if node.args.get("joins"):
            joins = node.args["joins"]
            node.args["joins"] = None
            try:
                return self._joined(node, joins, block)
            finally:
                node.args["joins"] = joins
        if call_name(node.this) == "unnest":
            raise NotIncremental("UNNEST")
        if node.args.get("pivots"):
            raise NotIncremental("PIVOT or UNPIVOT")
        if isinstance(node, exp.Subquery | exp.Table) and _is_join(node.this):
            return self._item(node.this, block, alone)
        inner, path = self._read(node)
        if not (alone and self._aggregates(inner)):
            inner = self._ungrouped(inner)
        path = (node.alias,) if node.alias else path
        block.inputs |= {role: (name or "".join(path[-1:]), r) for role, (name, r) in inner.inputs.items()}
        block.conditions += inner.conditions
        block.groups, block.having = inner.groups, inner.having
        items = _renamed(inner.outputs, node.alias_column_names)
        return Scope([(tuple(map(fold, node.meta.get("path") or path)), items)], items)

    def _aggregates(self, block: Block) -> bool:
        values = [*(item.value for item in block.outputs), *block.having]
        return not block.limit and any(has_aggregate(value, self._calls) for value in values)

    def _read(self, node: exp.Expr) -> tuple[Block, Path]:
        target = self._names.targets.get(id(node))
        if isinstance(target, int):
            self._scans += 1
            if self._scans > MAX_SCANS:
                raise NotIncremental(f"a query that reads tables in more than {MAX_SCANS} places")
            table, role = self._names.tables[target], next(self._roles)
            items = [Item(column.name, verbatim(Ref(role, column.name).sql)) for column in table.columns]
            return Block({role: ("", Scan(target, table.columns))}, outputs=items), table.entry.path
        if target is not None:
            if self._is_recursive(target):
                raise NotIncremental("a recursive CTE")
            inner = self.query(target.this)
            inner.outputs = _renamed(inner.outputs, target.alias_column_names)
            return inner, (target.alias,)
        return self.query(node.this if isinstance(node, exp.Subquery | exp.Table) else node), (
            "unnamed_subquery",
        )

    def _is_recursive(self, cte: exp.CTE) -> bool:
        return any(self._names.targets.get(id(table)) is cte for table in cte.find_all(exp.Table))


def _is_join(node: object) -> bool:
    return isinstance(node, exp.Table | exp.Subquery | exp.Values) and bool(node.args.get("joins"))


def _changes_nothing(select: Select) -> bool:
    if len(select.inputs) != 1 or select.conditions or isinstance(select.inputs[0], Scan):
        return False
    return select.outputs == tuple(Ref(0, name).sql for name in select.inputs[0].columns)


def _renamed(items: list[Item], given: list[str]) -> list[Item]:
    """The columns under their new names. A name that is taken gets a number, as DuckDB gives it one."""
    result: list[Item] = []
    for at, item in enumerate(items):
        base = given[at] if at < len(given) else item.name
        candidates = (f"{base}_{number}" if number else base for number in count())
        result.append(Item(next(name for name in candidates if not pick(result, name)), item.value))
    return result


def _name(node: exp.Expr) -> str:
    return node.name if isinstance(node, exp.Column) else render(node)


def _ancestors(node: exp.Expr) -> list[exp.Expr]:
    return [node.parent, *_ancestors(node.parent)] if node.parent else []
