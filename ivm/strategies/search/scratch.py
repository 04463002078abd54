"""A view's rows by a search from scratch, for a reader that cannot refresh it. Its SELECT may take hours."""

from duckdb import DuckDBPyConnection

from ivm.duck.binder import Binder
from ivm.duck.connection import row
from ivm.operators.expressions import select_sql
from ivm.operators.search import Searched
from ivm.operators.select import Select
from ivm.planner.plan import Plan
from ivm.quoting import quote
from ivm.strategies import algebra
from ivm.strategies.search.live import LiveSearch


def search_into(
    con: DuckDBPyConnection, copy: str, plan: Plan, tables: tuple[str, ...], memory_limit: int
) -> bool:
    """Write the rows to a temporary table, unless that could raise an error that the SELECT would not."""
    temporary = []
    for number, (operator, _) in enumerate(plan.stages):
        if not isinstance(operator, Searched):
            tables += (operator.rows(tables),)
        elif any(_may_fail(con, cells, tables) for cells in operator.search.inputs):
            break
        else:
            temporary.append(table := quote("temp", "main", f"_ivm_searched{number}"))
            search = LiveSearch(operator, memory_limit)
            con.execute(f"CREATE OR REPLACE TEMP TABLE {table} AS FROM {search.rows(con, tables)}")
            search.release()
            tables += (table,)
    if is_done := len(tables) == len(plan.sources) + len(plan.stages):
        con.execute(f"CREATE OR REPLACE TEMP TABLE {copy} AS {algebra.output_sql(plan, tables[-1])}")
    for table in temporary:
        con.execute(f"DROP TABLE {table}")
    return is_done


def _may_fail(con: DuckDBPyConnection, cells: Select, tables: tuple[str, ...]) -> bool:
    """Cells are computed for every row, also for one that is in no match. A hash is NULL only by an error."""
    passes = " AND ".join(cells.conditions) or "true"
    tried = f"TRY(hash(CASE WHEN {passes} THEN hash({', '.join(cells.outputs)}) END))"
    probe = select_sql([f"count(*) > count({tried})"], [cells.inputs[0].rows(tables)], ())
    return isinstance(Binder(con).bind(probe), str) or bool(row(con, probe)[0])
