"""Runs the passes, and picks the fastest algorithm that is exact for the query."""

from dataclasses import replace
from typing import NamedTuple

from sqlglot import exp

from ivm.duck.binder import Binder
from ivm.duck.syntax import MAX_DEPTH, parse_query
from ivm.errors import InputError, Refusal, UnsupportedQuery
from ivm.planner.aggregates import counted, measure
from ivm.planner.constructs import is_one_row
from ivm.planner.cycles.for_counter import plan_ring
from ivm.planner.delta import plan_delta
from ivm.planner.expression_types import Types
from ivm.planner.flatten import Block, flatten
from ivm.planner.names import Names, Table, resolve_names
from ivm.planner.plan import JoinQuery, Output, Plan, Rerun, RingQuery
from ivm.planner.prune import prune
from ivm.planner.recompute import plan_recompute
from ivm.planner.refusals import NotARing, NotIncremental
from ivm.planner.settings import find_settings, parser_settings
from ivm.planner.stability import Calls, check_stability
from ivm.quoting import fold, quote
from ivm.storage.layout import Column, Source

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
    name: str, select: str, binder: Binder, algorithm: str = "auto", is_stored: bool = False
) -> Plan:
    """Raises UnsupportedQuery, or DuckDB's own error if the query is not valid.

    A view that `is_stored` already is kept even if it depends on the time zone.
    """
    if algorithm not in ALGORITHMS:
        raise InputError(f"there is no algorithm {algorithm!r}; choose from {', '.join(ALGORITHMS)}")
    try:
        return _plan(select, binder, algorithm, is_stored)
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


def _plan(select: str, binder: Binder, algorithm: str, is_stored: bool) -> Plan:
    tree = parse_query(select, binder)
    names = resolve_names(tree, binder, select)
    columns = tuple(Column(*column) for column in binder.columns(select))
    binding = binder.bind(select)
    if isinstance(binding, str):
        raise Refusal(f"DuckDB cannot describe its plan ({binding}); write it another way")
    calls = check_stability(tree, binding, names, binder)
    settings = find_settings(tree, binding, binder, allow_zone=is_stored)
    settings += parser_settings(select, names.views, binder)
    if algorithm == "recompute":
        method = _recompute(tree, names, calls, binder, len(columns))
    else:
        method = _incremental(flatten(tree, names, calls, binder), names, binder, algorithm)
    query, output = method.query, method.output
    ring = query.ring if isinstance(query, RingQuery) and method.algorithm != "delta" else None
    return Plan(
        algorithm=method.algorithm,
        database=names.tables[0].entry.database if names.tables else None,
        sources=_sources(names.tables, method.needed),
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


def _incremental(block: Block, names: Names, binder: Binder, algorithm: str) -> _Method:
    types = Types(block.relations, names.quoted_tables, binder)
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


def _recompute(tree: exp.Expr, names: Names, calls: Calls, binder: Binder, width: int) -> _Method:
    notes = [("shape", "any query, rerun when its tables have changed")]
    try:
        flatten(tree, names, calls, binder)
    except NotIncremental as construct:
        notes.append(("not delta", f"{construct} cannot be kept incrementally"))
    grouped = not is_one_row(tree, calls)
    return _Method("recompute", *plan_recompute(tree, names, width), grouped, tuple(notes))


def _describe(block: Block) -> str:
    names = [name for name, _ in block.inputs.values()]
    shape = f"join of {', '.join(names)}" if len(names) > 1 else f"aggregate of {''.join(names) or 'one row'}"
    return f"{shape}, by group" if block.groups else shape


def _sources(tables: list[Table], needed: dict[int, set[str]]) -> tuple[Source, ...]:
    sources = []
    for index, table in enumerate(tables):
        columns = [column for column in table.columns if column.name in needed.get(index, ())]
        if clash := [column.name for column in columns if fold(column.name).startswith("_ivm_")]:
            raise Refusal(
                f"the column {quote(clash[0])} has a name of the kind that ivm uses itself; rename it"
            )
        sources.append(Source(table.entry.schemas[0], table.entry.name, tuple(columns)))
    return tuple(sources)
