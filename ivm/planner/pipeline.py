"""Runs the passes, and picks the fastest algorithm that is exact for the query."""

from dataclasses import replace
from typing import NamedTuple

from sqlglot import exp

from ivm.errors import InputError, UnsupportedQuery
from ivm.planner.aggregates import counted, measure
from ivm.planner.catalog import Catalog
from ivm.planner.constructs import is_one_row
from ivm.planner.delta import plan_delta
from ivm.planner.flatten import Block, flatten
from ivm.planner.names import Names, Table, resolve_names
from ivm.planner.numbers import SMALL_INTEGERS
from ivm.planner.plan import Column, JoinQuery, Output, Plan, Rerun, RingQuery, Source
from ivm.planner.prune import prune
from ivm.planner.recompute import plan_recompute
from ivm.planner.refusals import NotARing, NotIncremental, Refusal
from ivm.planner.ring import plan_ring
from ivm.planner.settings import find_settings, parser_settings
from ivm.planner.stability import Calls, check_stability
from ivm.planner.syntax import MAX_DEPTH, parse_query
from ivm.planner.values import Types
from ivm.quoting import fold, quote

_PAPER_ALGORITHMS = ("assadi_shah", "warm_up", "hhh", "wedges")
ALGORITHMS = ("auto", "heavy_light", *_PAPER_ALGORITHMS, "delta", "recompute")


class _Method(NamedTuple):
    algorithm: str
    query: RingQuery | JoinQuery | Rerun
    output: Output
    #: The columns needed of each table.
    needed: dict[int, set[str]]
    grouped: bool
    notes: tuple[tuple[str, str], ...]


def plan_view(
    name: str, select: str, catalog: Catalog, algorithm: str = "auto", is_stored: bool = False
) -> Plan:
    """Raises UnsupportedQuery, or DuckDB's own error if the query is not valid.

    A view that `is_stored` already is kept even if it depends on the time zone.
    """
    if algorithm not in ALGORITHMS:
        raise InputError(f"there is no algorithm {algorithm!r}; choose from {', '.join(ALGORITHMS)}")
    try:
        return _plan(select, catalog, algorithm, is_stored)
    except Refusal as refusal:
        cause = str(refusal)
    except NotIncremental as construct:
        cause = (
            f"{construct} cannot be kept incrementally; WITH (algorithm = 'recompute') reruns the query "
            "whenever its tables have changed"
        )
    except NotARing as reason:
        cause = f"algorithm '{algorithm}' does not apply: {reason}; leave the option out, or choose 'delta'"
    except RecursionError:
        cause = f"the query nests too deeply, and the limit is {MAX_DEPTH} levels; simplify it"
    raise UnsupportedQuery(f"cannot maintain {quote(name)}: {cause}")


def _plan(select: str, catalog: Catalog, algorithm: str, is_stored: bool) -> Plan:
    tree = parse_query(select, catalog)
    names = resolve_names(tree, catalog, select)
    columns = tuple(Column(*column) for column in catalog.columns(select))
    binding = catalog.bind(select)
    if isinstance(binding, str):
        raise Refusal(f"DuckDB cannot describe its plan ({binding}); write it another way")
    calls = check_stability(tree, binding, names, catalog)
    settings = find_settings(tree, binding, catalog, allow_zone=is_stored)
    settings += parser_settings(select, names.views, catalog)
    if algorithm == "recompute":
        method = _recompute(tree, names, calls, catalog, len(columns))
    else:
        method = _incremental(flatten(tree, names, calls, catalog), names, catalog, algorithm)
    query, output = method.query, method.output
    ring = query.ring if isinstance(query, RingQuery) and method.algorithm != "delta" else None
    return Plan(
        algorithm=method.algorithm,
        database=names.tables[0].entry.database if names.tables else None,
        sources=_sources(names.tables, method.needed, catalog),
        dependencies=(*names.dependencies, *calls.dependencies),
        columns=columns,
        grouped=method.grouped,
        ring=ring,
        notes=method.notes,
        plain_count=not method.grouped and output.items == (counted(measure(0)),),
        query=query,
        output=output,
        select=query if isinstance(query, Rerun) else plan_recompute(tree, names, len(columns))[0],
        settings=settings,
    )


def _incremental(block: Block, names: Names, catalog: Catalog, algorithm: str) -> _Method:
    types = Types(block.relations, names.quoted_tables, catalog)
    grouped = bool(block.groups or block.having or block.limit)
    try:
        ring, output, shape = plan_ring(block, types)
        if algorithm in _PAPER_ALGORITHMS and ring.ring.length == 3:
            raise Refusal(
                f"algorithm '{algorithm}' counts 4-cycles, and this is a triangle; choose 'heavy_light'"
            )
        # The ring's own SQL is the better delta query for counts. Sums go without its 64-bit weights.
        if algorithm != "delta" or all(set(side.outputs[2:]) == {"1"} for side in ring.sides):
            sides, needed = prune(ring.sides)
            chosen = "heavy_light" if algorithm == "auto" else algorithm
            return _Method(chosen, replace(ring, sides=sides), output, needed, grouped, (("shape", shape),))
        notes: tuple[tuple[str, str], ...] = (("shape", shape),)
    except NotARing as reason:
        if algorithm not in ("auto", "delta"):
            raise
        notes = ("shape", _describe(block)), ("not heavy_light", str(reason))
    query, output = plan_delta(block, types)
    [join], needed = prune([query.join])
    return _Method("delta", replace(query, join=join), output, needed, grouped, notes)


def _recompute(tree: exp.Expr, names: Names, calls: Calls, catalog: Catalog, width: int) -> _Method:
    notes = [("shape", "any query, rerun when its tables have changed")]
    try:
        flatten(tree, names, calls, catalog)
    except NotIncremental as construct:
        notes.append(("not delta", f"{construct} cannot be kept incrementally"))
    grouped = not is_one_row(tree, calls)
    return _Method("recompute", *plan_recompute(tree, names, width), grouped, tuple(notes))


def _describe(block: Block) -> str:
    names = [name for name, _ in block.inputs.values()]
    shape = f"join of {', '.join(names)}" if len(names) > 1 else f"aggregate of {''.join(names) or 'one row'}"
    return f"{shape}, by group" if block.groups else shape


def _sources(tables: list[Table], needed: dict[int, set[str]], catalog: Catalog) -> tuple[Source, ...]:
    sources = []
    for index, table in enumerate(tables):
        columns = [column for column in table.columns if column.name in needed.get(index, ())]
        if clash := [column.name for column in columns if fold(column.name).startswith("_ivm_")]:
            raise Refusal(
                f"the column {quote(clash[0])} has a name of the kind that ivm uses itself; rename it"
            )
        if any(column.type not in SMALL_INTEGERS for column in columns):
            listed = ", ".join(quote(column.name) for column in columns)
            binding = catalog.bind(f"SELECT {listed} FROM {quote(*table.entry.path)}")
            assert not isinstance(binding, str), binding
            columns = [
                replace(c, exact=bound.exact) for c, bound in zip(columns, binding.outputs, strict=True)
            ]
        sources.append(Source(table.entry.schemas[0], table.entry.name, tuple(columns)))
    return tuple(sources)
