"""Runs the passes, and picks the fastest algorithm that is exact for the query."""

from dataclasses import replace
from typing import NamedTuple

from ivm.duck.binder import Binder
from ivm.duck.syntax import MAX_DEPTH, parse_query
from ivm.errors import InputError, Refusal, UnsupportedQuery
from ivm.operators.cycles import Cycles
from ivm.operators.protocol import walk
from ivm.operators.ring_edges import RingQuery
from ivm.operators.search import Searched
from ivm.planner.aggregates import counted, measure
from ivm.planner.block import Block
from ivm.planner.constructs import is_one_row
from ivm.planner.context import Context
from ivm.planner.cycles.for_counter import plan_ring
from ivm.planner.delta import plan_delta
from ivm.planner.flatten import flatten
from ivm.planner.grouping import find_aggregates, is_summable
from ivm.planner.names import Table, resolve_names
from ivm.planner.plan import JoinQuery, Output, Plan, Rerun, Stages
from ivm.planner.prune import prune
from ivm.planner.recompute import plan_recompute
from ivm.planner.refusals import NotARing, NotIncremental
from ivm.planner.search import has_cyclic_join
from ivm.planner.search.corners import BY_CORNER, plan_by_corner
from ivm.planner.settings import check_mixed_times, check_offsets, find_settings, parser_settings
from ivm.planner.stability import check_stability
from ivm.planner.stages import describe, plan_stages
from ivm.quoting import fold, quote
from ivm.storage.layout import Column, Source

_PAPER_ALGORITHMS = ("assadi_shah", "warm_up", "hhh", "wedges")
ALGORITHMS = ("auto", "heavy_light", *_PAPER_ALGORITHMS, "search", "delta", "recompute")


class _Method(NamedTuple):
    algorithm: str
    query: RingQuery | JoinQuery | Stages | Rerun
    output: Output
    #: The columns needed of each table.
    needed: dict[int, set[str]]
    grouped: bool
    notes: tuple[tuple[str, str], ...]
    reruns: str = ""


def plan_view(
    name: str, select: str, binder: Binder, algorithm: str = "auto", zone: str | None = None
) -> Plan:
    """Raises UnsupportedQuery, or DuckDB's own error if the query is not valid.

    Without a `zone` of its own, a view that depends on one means what it does in its reader's.
    """
    if algorithm not in ALGORITHMS:
        raise InputError(f"there is no algorithm {algorithm!r}; choose from {', '.join(ALGORITHMS)}")
    try:
        return _plan(select, binder, algorithm, zone)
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


def _plan(select: str, binder: Binder, algorithm: str, zone: str | None) -> Plan:
    tree = parse_query(select, binder)
    names = resolve_names(tree, binder, select)
    columns = tuple(Column(*column) for column in binder.columns(select))
    if any(table.view for table in names.tables):  # the SQL of their stored views is no part of this query
        binding = binder.bind(plan_recompute(tree, names, len(columns))[0].text(names.quoted_tables))
    else:
        binding = binder.bind(select)
    if isinstance(binding, str):
        raise Refusal(f"DuckDB cannot describe its plan ({binding}); write it another way")
    calls = check_stability(tree, binding, names, binder)
    check_offsets(tree, binding, calls, zone)
    settings = find_settings(tree, binding, calls, binder)
    zone = zone if "TimeZone" in settings else None
    settings = tuple(name for name in settings if not (zone and name == "TimeZone"))
    settings += parser_settings(select, names.views, binder)
    whole = plan_recompute(tree, names, len(columns))
    notes = (("shape", "any query, rerun when its tables have changed"),)
    method = _Method("recompute", *whole, not is_one_row(tree, calls), notes)
    try:
        if algorithm != "recompute":
            check_mixed_times(tree, binding, zone)
            block, context = flatten(tree, names, calls, binder, algorithm)
            context.zone = zone
            total = None if zone else _one_total(block, context, algorithm)
            method = total or _staged(block, context, algorithm, columns, method, stores_output=bool(zone))
    except NotIncremental as construct:
        if algorithm != "auto":
            raise
        reason = "not delta", f"{construct} cannot be kept incrementally"
        method = method._replace(notes=(*notes, reason), reruns=str(construct).rstrip(","))
    query, output = method.query, method.output
    return Plan(
        algorithm=method.algorithm,
        database=names.tables[0].entry.database if names.tables else None,
        sources=_sources(names.tables, method.needed),
        dependencies=(*names.dependencies, *calls.dependencies),
        columns=columns,
        grouped=method.grouped,
        ring=query.ring if isinstance(query, RingQuery) and method.algorithm != "delta" else None,
        notes=method.notes,
        plain_count=not method.grouped and output.items == (counted(measure(0)),),
        query=query,
        output=output,
        select=whole[0],
        settings=settings,
        timezone=zone,
        moves=calls.moves,
        reruns=method.reruns,
    )


def _one_total(block: Block, context: Context, algorithm: str) -> _Method | None:
    """Plan a query that only sums over a join. It needs one table, and any reader can add the log to that."""
    is_summed = block.groups is not None and all(map(is_summable, find_aggregates(context, block)))
    if not is_summed or any(part.is_stored for relation in block.relations for part in walk(relation)):
        return None
    types, grouped = context.types(block), bool(block.groups or block.having or block.limit)
    if algorithm == "search":
        return None
    try:
        if block.groups and algorithm in BY_CORNER:
            plan_by_corner(context, block, types)
            return None
        ring, output, shape = plan_ring(block, types)
        # The ring's own SQL is the better delta query for counts. Sums go without its 64-bit weights.
        if algorithm != "delta" or all(set(side.outputs[2:]) == {"1"} for side in ring.sides):
            sides, needed = prune(ring.sides)
            query = replace(ring, sides=sides)
            return _Method(_counter([ring], algorithm), query, output, needed, grouped, (("shape", shape),))
        notes: tuple[tuple[str, str], ...] = (("shape", shape),)
    except NotARing as reason:
        if algorithm not in ("auto", "delta"):
            raise
        context.notes.append(("not heavy_light", str(reason)))
        if has_cyclic_join(context, block.select([])):
            return None
        notes = ("shape", _describe(block)), *context.notes
    except NotIncremental:
        return None
    try:
        total, output = plan_delta(block, types)
    except NotIncremental:
        return None
    [join], needed = prune([total.sums.join])
    return _Method(
        "delta", replace(total, sums=replace(total.sums, join=join)), output, needed, grouped, notes
    )


def _staged(
    block: Block,
    context: Context,
    algorithm: str,
    columns: tuple[Column, ...],
    whole: _Method,
    stores_output: bool,
) -> _Method:
    query, output, needed = plan_stages(context, block, columns, stores_output)
    operators = [stage.operator for stage in query.stages]
    reruns = next(filter(None, (operator.reruns for operator in operators)), "")
    rings = [operator.query for operator in operators if isinstance(operator, Cycles)]
    if reruns and algorithm != "auto":
        raise NotIncremental(reruns)
    native = {operator.search.algorithm for operator in operators if isinstance(operator, Searched)}
    native |= {_counter(rings, algorithm)} if rings else set()
    if algorithm == "search" and not native:
        raise NotARing("none of its joins has a cycle that can be searched")
    if algorithm == "delta" and native:
        raise Refusal("ivm_rings runs on 'search'; leave the option out")
    if algorithm not in ("auto", "delta", *native):
        raise NotARing("no part of it is a total over a ring")
    chosen = algorithm if algorithm in native else max(native, default="delta")
    chosen = "recompute" if reruns else chosen
    tree = "\n".join(describe(query, [quote(table.entry.name) for table in context.names.tables]))
    notes = [
        ("shape", "a tree of operators; the numbered ones are stored"),
        ("operators", tree),
        *context.notes,
    ]
    notes += [("not delta", f"{reruns} reruns on its whole input")] * bool(reruns)
    return _Method(chosen, query, output, needed, whole.grouped, tuple(notes), reruns)


def _counter(rings: list[RingQuery], algorithm: str) -> str:
    if algorithm in _PAPER_ALGORITHMS and any(query.ring.length == 3 for query in rings):
        raise Refusal(
            f"algorithm '{algorithm}' counts 4-cycles, and this is a triangle; choose 'heavy_light'"
        )
    return "heavy_light" if algorithm == "auto" else algorithm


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
        sources.append(Source(table.entry.schemas[0], table.entry.name, tuple(columns), table.view))
    return tuple(sources)
