"""Plans any deterministic query as its own text, with a gap wherever it reads a table."""

from sqlglot import exp

from ivm.duck.syntax import render, verbatim
from ivm.planner.names import Names
from ivm.planner.plan import Output, Rerun
from ivm.quoting import fold

_GAP = "\0"


def plan_recompute(tree: exp.Expr, names: Names, width: int) -> tuple[Rerun, Output, dict[int, set[str]]]:
    """Also returns the columns needed of each source."""
    tree = tree.copy()
    mentioned = {fold(identifier.name) for identifier in tree.find_all(exp.Identifier)}
    scans = [(node, names.target(node)) for node in tree.find_all(exp.Table)]
    everything = reads_unnamed_columns(tree)
    needed = {
        index: {column.name for column in table.columns if everything or fold(column.name) in mentioned}
        for index, table in enumerate(names.tables)
    }
    labels = _labels(tree, names)
    for node, index in scans:
        if isinstance(index, int):
            table = names.tables[index]
            node.set("alias", node.args.get("alias") or _alias(labels[table.entry.path]))
            node.set("this", verbatim(f"{_GAP}{index}{_GAP}"))
            node.set("db", None)
            node.set("catalog", None)
    pieces = render(tree).split(_GAP)
    ordered = bool(tree.args.get("order"))
    output = Output(
        tuple(f"_ivm_s.c{at}" for at in range(width)), order="ORDER BY _ivm_s.place" if ordered else ""
    )
    return (
        Rerun(tuple(int(p) if at % 2 else p for at, p in enumerate(pieces)), width, ordered),
        output,
        needed,
    )


def reads_unnamed_columns(tree: exp.Expr) -> bool:
    if tree.find(exp.Star, exp.Columns, exp.PositionalColumn, exp.Pivot):
        return True
    tables = list(tree.find_all(exp.Table))
    as_structs = {fold(table.alias_or_name) for table in tables}
    return (
        any(table.alias_column_names for table in tables)
        or any(join.method == "NATURAL" for join in tree.find_all(exp.Join))
        or any(fold(column.name) in as_structs for column in tree.find_all(exp.Column))
    )


def _labels(tree: exp.Expr, names: Names) -> dict[tuple[str, ...], str]:
    """An alias for each table. A subquery has no schema, so `s.t.x` is rewritten to use the alias too."""
    entries = [*(table.entry for table in names.tables), *names.views]
    labels = {entry.path: entry.name for entry in entries}
    columns = [column for column in tree.find_all(exp.Column) if column.db]
    for entry in entries:
        database, schema, name = map(fold, entry.path)
        spellings = ([schema, name], [database, name], [database, schema, name])
        own = [column for column in columns if [fold(part.name) for part in column.parts[:-1]] in spellings]
        if own and entry not in names.views and sum(fold(other.name) == name for other in entries) > 1:
            labels[entry.path] = f"{schema}.{name}"
        for column in own:
            column.set("table", exp.to_identifier(labels[entry.path], quoted=True))
            column.set("db", None)
            column.set("catalog", None)
    return labels


def _alias(name: str) -> exp.TableAlias:
    return exp.TableAlias(this=exp.to_identifier(name, quoted=True))
