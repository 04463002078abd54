"""Finds what each name in FROM means, and puts each plain view's query in the place of its name."""

import re
from dataclasses import dataclass, field, replace

from sqlglot import exp

from ivm.duck.binder import Binder
from ivm.duck.bound import SEQUENCES, Entry
from ivm.duck.numbers import SMALL_INTEGERS
from ivm.duck.syntax import call_name, parse_view, render
from ivm.errors import Refusal
from ivm.operators.search import rings
from ivm.planner.rings_call import spell_out
from ivm.quoting import fold, quote
from ivm.storage.catalog import Dependency
from ivm.storage.format import SCHEMA
from ivm.storage.layout import STORED_VIEW, Column, ViewLayout

MAX_TABLES = 256
MAX_CHAIN = 32

_FILE = re.compile(r"/|\.\w+$")


@dataclass(frozen=True)
class Table:
    entry: Entry
    columns: tuple[Column, ...]
    #: Its id, if it is a materialized view.
    view: str = ""

    @property
    def quoted(self) -> str:
        """A materialized view is planned over its stored rows."""
        return ViewLayout(self.view, (), self.entry.database).rows if self.view else quote(*self.entry.path)


@dataclass
class Names:
    """What the names of one tree mean."""

    tables: list[Table] = field(default_factory=list)
    views: list[Entry] = field(default_factory=list)
    _targets: list[int | exp.CTE] = field(default_factory=list)

    def target(self, node: exp.Expr) -> int | exp.CTE | None:
        """For an `exp.Table`, or a copy of one: a position in `tables`, or the CTE that it names."""
        return self._targets[node.meta["target"]] if "target" in node.meta else None

    def set_target(self, node: exp.Expr, target: int | exp.CTE) -> None:
        node.meta["target"] = len(self._targets)
        self._targets.append(target)

    @property
    def quoted_tables(self) -> list[str]:
        return [table.quoted for table in self.tables]

    @property
    def dependencies(self) -> list[Dependency]:
        return [Dependency("view", view.schemas[0], view.name) for view in self.views]


@dataclass(frozen=True)
class _Context:
    #: The CTEs in sight, each with the context of its own body.
    ctes: dict[str, tuple[exp.CTE, "_Context"]]
    view: Entry | None


def resolve_names(tree: exp.Expr, binder: Binder, select: str) -> Names:
    resolver = _Resolver(binder, select)
    resolver.visit(tree, _Context({}, None), 0)
    for clause in list(tree.find_all(exp.With)):
        # DuckDB does not bind a CTE that nothing reads.
        clause.set("expressions", [cte for cte in clause.expressions if id(cte) in resolver.read])
        if not clause.expressions:
            clause.pop()
    databases = sorted(
        {entry.database for entry in [*(t.entry for t in resolver.names.tables), *resolver.names.views]}
    )
    if len(databases) > 1:
        raise Refusal(
            f"it reads from several databases ({', '.join(map(quote, databases))}), and a transaction "
            "writes to only one; copy the tables into one database"
        )
    return resolver.names


class _Resolver:
    def __init__(self, binder: Binder, select: str) -> None:
        self._select = select
        self.names = Names()
        self.read: set[int] = set()
        self._binder = binder
        self._mentions = 0

    def visit(self, root: exp.Expr, outer: _Context, chain: int) -> None:
        if chain > MAX_CHAIN:
            raise Refusal(f"its views and CTEs build on each other more than {MAX_CHAIN} deep; simplify it")
        pending = [(root, outer)]
        while pending:
            node, context = pending.pop()
            clause = node.args.get("with_")
            for cte in clause.expressions if clause else ():
                context = _Context(context.ctes | {fold(cte.alias): (cte, context)}, context.view)
            children = [child for child in node.iter_expressions() if child is not clause]
            if isinstance(node, exp.Table):
                if call_name(node.this) == rings.NAME:  # its arguments move into a query of their own
                    children = [child for child in children if child is not node.this]
                self._table(node, context, chain)
            pending += [(child, context) for child in reversed(children)]

    def _table(self, node: exp.Table, context: _Context, chain: int) -> None:
        if isinstance(node.this, exp.Subquery | exp.Values) or call_name(node.this) in SEQUENCES:
            return
        if call_name(node.this) == rings.NAME:
            self._binder.columns(self._select)  # for DuckDB's own error, if the call does not fit
            edges = spell_out(node, self._binder)
            self.read.add(id(edges))
            self.visit(edges.this, context, chain + 1)
            return
        parts = node.parts
        if not parts or not all(isinstance(part, exp.Identifier) for part in parts):
            raise _table_function(node.this or node)
        if node.args.get("when"):
            raise Refusal("AT reads a past version of a table; read the table as it is")
        self._mentions += 1
        if self._mentions > MAX_TABLES:
            raise Refusal(f"with its views spelled out it names more than {MAX_TABLES} tables; simplify it")
        path = tuple(part.name for part in parts)
        if fold(path[-1]) in context.ctes and [fold(part) for part in path[:-1]] in ([], ["recurring"]):
            self._cte(node, *context.ctes[fold(path[-1])], chain)
            return
        entry = self._binder.find(path, context.view)
        if entry is None:
            if not _FILE.search(path[-1]):
                self._binder.columns(self._select)  # for DuckDB's own error, with its suggestions
            raise Refusal(
                f"{quote(*path)} is a file, a data frame or a system view, whose changes cannot be captured; "
                "copy it into a table with CREATE TABLE ... AS"
            )
        _check(entry, context.view)
        stored = re.search(STORED_VIEW, entry.definition or "")
        if entry.definition is None or stored:
            self.names.set_target(node, self._source(entry, stored[1] if stored else ""))
        else:
            self._inline(node, entry, chain)

    def _cte(self, node: exp.Table, cte: exp.CTE, context: _Context, chain: int) -> None:
        self.names.set_target(node, cte)
        if id(cte) in self.read:
            return
        self.read.add(id(cte))
        body = cte.this
        if cte.parent and cte.parent.args.get("recursive") and isinstance(body, exp.Union):
            # A recursive CTE sees itself only after UNION.
            self.visit(body.this, context, chain + 1)
            context = _Context(context.ctes | {fold(cte.alias): (cte, context)}, context.view)
            body = body.expression
        self.visit(body, context, chain + 1)

    def _source(self, entry: Entry, view: str) -> int:
        tables = self.names.tables
        for index, table in enumerate(tables):
            if table.entry == entry:
                return index
        if view and not self._binder.find((entry.database, SCHEMA, f"rows_{view}"), None):
            raise Refusal(f"{quote(entry.name)} awaits a repair; first read it outside a transaction")
        select = f"SELECT * FROM {Table(entry, (), view).quoted}"
        columns = [Column(*column) for column in self._binder.columns(select)]
        if any(column.type not in SMALL_INTEGERS for column in columns):
            binding = self._binder.bind(select)
            assert not isinstance(binding, str), binding
            columns = [
                replace(c, exact=bound.exact) for c, bound in zip(columns, binding.outputs, strict=True)
            ]
        tables.append(Table(entry, tuple(columns), view))
        return len(tables) - 1

    def _inline(self, node: exp.Table, view: Entry, chain: int) -> None:
        assert view.definition is not None
        if f"{SCHEMA}." in view.definition and _names_own_schema(view.definition):
            raise _over_own(view)
        query = parse_view(view.definition, self._binder)
        self.visit(query, _Context({}, view), chain + 1)
        if view not in self.names.views:
            self.names.views.append(view)
        given = node.alias_column_names
        own = [name for name, _ in self._binder.columns(f"SELECT * FROM {quote(*view.path)}")]
        alias = exp.TableAlias(
            this=exp.to_identifier(node.alias or view.name, quoted=True),
            columns=[exp.to_identifier(name, quoted=True) for name in [*given, *own[len(given) :]]],
        )
        rest = {key: node.args.get(key) for key in ("joins", "pivots", "sample")}
        subquery = exp.Subquery(this=query, alias=alias, **rest)
        subquery.meta["schema"] = view.schemas[0]
        subquery.meta["path"] = None if node.alias else view.path
        node.replace(subquery)


def _names_own_schema(definition: str) -> bool:
    """Whether `_ivm.` stands outside the strings of a text, which are its odd pieces between quotes."""
    return any(f" {SCHEMA}." in piece or f".{SCHEMA}." in piece for piece in definition.split("'")[::2])


def _check(entry: Entry, inside: Entry | None) -> None:
    kind = "table" if entry.definition is None else "view"
    if entry.database == "temp":
        raise Refusal(
            f"{quote(entry.name)} is a temporary {kind} or a registered data frame, which other connections "
            "cannot see; copy it into a table with CREATE TABLE ... AS"
        )
    if len(entry.schemas) > 1:
        raise Refusal(
            f"{kind} {quote(*entry.schemas, entry.name)} is in a nested schema; move it to a top-level one"
        )
    if fold(entry.schemas[0]) == SCHEMA:
        raise _over_own(inside or entry)


def _over_own(view: Entry) -> Refusal:
    return Refusal(
        f"it reads {quote(view.name)}, which is part of ivm's own catalog; use a plain CREATE VIEW for that"
    )


def _table_function(node: exp.Expr) -> Refusal:
    return Refusal(
        f"it reads the table function {call_name(node) or render(node).partition('(')[0]}(), whose changes "
        "cannot be captured; load its rows into a table"
    )
