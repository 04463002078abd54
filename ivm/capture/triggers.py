"""The triggers that copy a table's changes into a view's log. `checks` says what their marks are for."""

from duckdb import DuckDBPyConnection

from ivm.capture import checks
from ivm.duck.connection import TRANSACTION_SQL, listing
from ivm.duck.names import Name
from ivm.duck.plans import as_written
from ivm.duck.triggers import (
    check_compatible,
    check_supported,
    keeping_users_triggers,
    shut_out_older_transactions,
)
from ivm.quoting import literal, quote
from ivm.storage.format import SCHEMA
from ivm.storage.layout import ViewLayout

EVENTS = ("insert", "delete", "update")


class TriggerCapture:
    is_live = True

    def __init__(self, layout: ViewLayout) -> None:
        self.layout = layout
        self.trigger_count = len(EVENTS) * len(layout.captured)
        self.pending_sql = layout.logged
        self.backlog_sql = f"(SELECT count(*) FROM {layout.logged} WHERE weight <> 0)"

    def mismatch_sql(self, gate: str = "true") -> str:
        return checks.mismatch_sql(self.layout, gate)

    def check_possible(self, con: DuckDBPyConnection) -> None:
        check_supported(con, self.layout.database)
        check_compatible(con, tuple(self.layout.names[index] for index in self.layout.captured))

    def install(self, con: DuckDBPyConnection) -> None:
        layout = self.layout
        # An older transaction would also share out a pool's entries without this view.
        pools = [Name(layout.database, SCHEMA, pool.own_name("log")) for pool in layout.pools.values()]
        shut_out_older_transactions(con, [*(layout.names[index] for index in layout.captured), *pools])
        for index in layout.captured:
            if index not in layout.pools:
                create(con, layout, index)
        self._cancel_pooled(con)
        # Others may have committed since this snapshot, unlogged. An entry with mark 0 asks for a checksum.
        con.execute(f"INSERT INTO {layout.log} (source, weight, mark) VALUES (-1, 0, 0)")

    def fill_log(self, con: DuckDBPyConnection) -> None:
        pass

    def before_emptying(self, con: DuckDBPyConnection, size: int) -> None:
        pass

    def after_emptying(self, con: DuckDBPyConnection) -> None:
        self._cancel_pooled(con)

    def _cancel_pooled(self, con: DuckDBPyConnection) -> None:
        """The state has what the pools hold now, which other views may yet need."""
        for index in self.layout.pools:
            opposite = self.layout.pool_entries(index, "-weight", "NULL::UBIGINT")
            as_written(con, f"INSERT INTO {self.layout.log} BY NAME {opposite}")


def create(con: DuckDBPyConnection, layout: ViewLayout, index: int) -> None:
    """Start capturing one source. The layout's database must be the connection's default."""
    entries = layout.entries
    old, new = "OLD TABLE AS _ivm_old", "NEW TABLE AS _ivm_new"
    updated = checks.update_mark(layout, index, TRANSACTION_SQL)
    bodies = {
        "insert": (new, entries(index, "_ivm_new", 1, TRANSACTION_SQL)),
        "delete": (old, entries(index, "_ivm_old", -1, TRANSACTION_SQL)),
        "update": (
            f"{old} {new}",
            f"{entries(index, '_ivm_old', -1, updated)} UNION ALL {entries(index, '_ivm_new', 1, updated)}",
        ),
    }
    log = layout.as_stored().log
    columns = ", ".join(["source", "weight", "mark", *layout.slots[index]])
    for event, (tables, body) in bodies.items():
        name = quote(f"{layout.trigger_prefix}{index}_{event}")
        con.execute(
            f"CREATE TRIGGER {name} AFTER {event.upper()} ON {layout.table(index)} "
            f"REFERENCING {tables} FOR EACH STATEMENT INSERT INTO {log} ({columns}) {body}"
        )


def drop(con: DuckDBPyConnection, layout: ViewLayout, index: int | None = None) -> bool:
    """Drop whichever triggers a view has, on one source or on all. Returns whether that was a whole set."""
    prefix = layout.trigger_prefix + ("" if index is None else f"{index}_")
    ours = f"starts_with(trigger_name, {literal(prefix)})"
    rows = listing(con, "triggers", "trigger_name, schema_name, table_name", ours, database=layout.database)
    for trigger, *table in rows:
        con.execute(f"DROP TRIGGER {quote(trigger)} ON {quote(layout.database, *table)}")
    return len(rows) == len(EVENTS)


def remove(con: DuckDBPyConnection, layout: ViewLayout) -> None:
    """Drop whatever is left of a log and its triggers."""
    drop(con, layout)
    with keeping_users_triggers(con, layout.database):
        con.execute(f"DROP TABLE IF EXISTS {layout.log} CASCADE")
