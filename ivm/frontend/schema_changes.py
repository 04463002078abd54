"""ALTER, DROP and CREATE of what views need.

A view comes through such a statement, or the statement is refused. But a name may be left empty for a while:
until the end of the open transaction, or until a later statement of the script fills it.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import duckdb

from ivm.capture import pools, triggers
from ivm.duck.connection import all_or_nothing, open_transaction
from ivm.duck.names import Name, find, place, scope
from ivm.duck.tokens import Path
from ivm.engine import install
from ivm.engine.drafts import draft_or_refuse, refusal
from ivm.engine.health import CATALOGS, Health, lacks_dependency
from ivm.engine.session import Session
from ivm.errors import Error
from ivm.frontend.commands import Alter, Drop
from ivm.frontend.renames import Renames
from ivm.quoting import fold, quote
from ivm.storage import catalog
from ivm.storage.catalog import Record
from ivm.storage.layout import PoolLayout

_ViewKey = tuple[str, str, str]


class SchemaChanges:
    """Those of one connection. `later` are the names that the rest of a script fills."""

    def __init__(self, session: Session) -> None:
        self._session, self._con = session, session.con
        #: Both by the key of the view's name, and for the current transaction or script.
        self.renames: dict[_ViewKey, Renames] = {}
        #: The views that lack something now, each with the action that took it. They stand in COMMIT's way.
        self.broken: dict[_ViewKey, str] = {}
        self._transaction: int | None = None

    def enter(self, transaction: int | None) -> None:
        """Forget what belongs to another transaction, which may have ended on the plain connection."""
        if transaction != self._transaction:
            self.renames, self.broken, self._transaction = {}, {}, transaction

    def script_ended(self) -> None:
        if self._transaction is None:
            self.renames, self.broken = {}, {}

    @contextmanager
    def altering(self, command: Alter, later: list[Path]) -> Iterator[None]:
        if (table := find(self._con, command.path)) is None:
            yield
            return
        self.enter(open_transaction(self._con))
        records, column, new_name = self._dependents(table), command.column or "", command.new_name or ""
        using = [record for record in records if record.uses(table, column)]
        renames, recounted = {}, []
        if command.action == "drop" and using:
            raise refusal(f"drop column {quote(column)} of {table.shown}", using[0])
        if command.action == "rename" and command.column is None:
            new = table._replace(name=new_name)
            recounted = self._waiting_for(new)
            for record in records:
                if record.reads_through_view(table) and new.key != table.key:
                    self._leave_without(record, table, f"rename {table.shown}", later)
            records = list({record.key: record for record in [*records, *recounted]}.values())
            renames = {record.name.key: self._so_far(record).with_table(table, new) for record in records}
        elif command.action == "rename":
            renames = {r.name.key: self._so_far(r) for r in records}
            for key in (record.name.key for record in using):
                renames[key] = renames[key].with_column(self._con, table, column, new_name)
        elif command.action == "retype":  # its USING clause may give a column any values
            recounted = using
        with self._replanning("alter", table, records, renames, recounted, command.action == "other"):
            yield

    @contextmanager
    def creating(self, path: Path) -> Iterator[None]:
        """Around CREATE of a table or a plain view, whose name a rename may just have left empty."""
        self.enter(open_transaction(self._con))
        name = place(self._con, path)
        records = [record for record in self._waiting_for(name) if record.name.key in self.renames]
        renames = {record.name.key: self._so_far(record).with_table(name, name) for record in records}
        with self._replanning("create", name, records, renames, recounted=records):
            yield

    @contextmanager
    def dropping(self, command: Drop, later: list[Path]) -> Iterator[None]:
        self.enter(open_transaction(self._con))
        cascaded = {}
        for name, shown, record in self._affected(command):
            if command.cascade:
                cascaded[record.key] = record
            else:
                self._leave_without(record, name, f"drop {shown}", later)
        if not cascaded:
            yield
            return
        with self._session.changing_catalog(), all_or_nothing(self._con):
            above = self._session.directory.built_on(cascaded.values())
            for record in {each.key: each for each in [*reversed(above), *cascaded.values()]}.values():
                with install.changing(self._con, record.name.database):
                    install.drop(self._con, record)
            yield

    def check_commit(self) -> None:
        """Refuse to commit while a view lacks what this transaction took. The transaction stays open."""
        if not self.broken:
            return
        try:
            self.enter(open_transaction(self._con))
        except duckdb.TransactionException:  # it is aborted, and commits nothing
            return
        for record in self._session.reload().records:
            if (action := self.broken.get(record.name.key)) and lacks_dependency(self._con, record):
                raise Error(
                    f"cannot commit, and {action}: materialized view {record.name.shown} needs it; "
                    "put another in its place, drop the view, or roll back"
                )

    def refuse_if_materialized(self, name: Name) -> None:
        view = self._session.reload().get(name)
        if view is not None and self._session.exists(view):
            raise Error(f"{name.shown} is a materialized view; use DROP MATERIALIZED VIEW")

    @contextmanager
    def _replanning(
        self,
        verb: str,
        table: Name,
        records: list[Record],
        renames: Mapping[_ViewKey, Renames],
        recounted: list[Record],
        keeps_pools: bool = False,
    ) -> Iterator[None]:
        """Run a statement without the views' triggers on `table`, then fit the views to what it has left."""
        if not records:
            yield
            return
        session, con, installed = self._session, self._con, []
        intact = {r.key for r in records if session.health.of(r) is not Health.UNCAPTURED}
        intact -= {r.key for r in recounted}
        with session.changing_catalog(), all_or_nothing(con):
            taps = {
                r.key: pools.tap(con, r.layout, r.tables.index(table)) for r in records if table in r.tables
            }
            paused = {tap for tap in set(taps.values()) if triggers.drop(con, *tap)}
            yield
            for pool in {tap for tap in taps.values() if isinstance(tap[0], PoolLayout)}:
                if pool in paused and keeps_pools and pools.still_fits(con, pool[0]):
                    with install.changing(con, table.database):
                        triggers.create(con, *pool)
                else:
                    intact -= {key for key, tap in taps.items() if tap == pool}
                paused.discard(pool)
            for record in records:
                key = record.name.key
                wanted = renames[key].applied(con, record) if key in renames else record
                if key in self.broken and lacks_dependency(con, wanted):
                    with install.changing(con, table.database):
                        catalog.update(con, wanted)  # it is repaired once it has all that it needs
                    continue
                cause = renames[key].obstacle(con) if key in renames else ""
                draft = draft_or_refuse(con, wanted, f"{verb} {table.shown}", cause)
                with install.changing(con, table.database):
                    if record.key in intact and draft.fits(record):
                        catalog.update(con, draft.record)
                        if taps.get(record.key) in paused:
                            triggers.create(con, *taps[record.key])
                    else:
                        installed.append(install.create(con, draft, session.engine.cluster, replacing=record))
        self.renames |= renames
        for maintainer in installed:
            session.register(maintainer)

    def _so_far(self, record: Record) -> Renames:
        return self.renames.get(record.name.key) or Renames(record)

    def _leave_without(self, record: Record, name: Name | None, action: str, later: list[Path]) -> None:
        """Let a statement take something from a view, if there is time to put another in its place."""
        names = [name, *(old for old, now in self._so_far(record).names.items() if now == name)]
        is_refilled = any(self._fills(path, each) for path in later for each in names if each)
        if not is_refilled and (name is None or self._transaction is None):
            advice = "CASCADE drops both, and CREATE OR REPLACE keeps it." * action.startswith("drop")
            raise refusal(action, record, advice)
        self.broken[record.name.key] = action

    def _waiting_for(self, name: Name) -> list[Record]:
        """The views that would read something of this name."""
        vacated = [key for key, each in self.renames.items() for old in each.names if old.key == name.key]
        return [
            *self._dependents(name),
            *(r for r in self._session.directory.records if r.name.key in vacated),
        ]

    def _affected(self, command: Drop) -> Iterator[tuple[Name | None, str, Record]]:
        """Each thing that is dropped, with each view that needs it. A schema has no `Name`."""
        for path in command.paths:
            if command.kind in ("table", "view"):
                if name := find(self._con, path):
                    self.refuse_if_materialized(name)
                    yield from ((name, name.shown, record) for record in self._dependents(name))
                continue
            here = scope(self._con)
            schema = Name(path[0] if len(path) > 1 else here.database, path[-1], "").key[:2]
            for record in self._session.reload().records:
                if command.kind == "schema":
                    if any(name.key[:2] == schema for name in [record.name, *record.named(*CATALOGS)]):
                        yield None, quote(*path), record
                elif macro := here.resolve(path, record.named("macro")):
                    yield macro, quote(*path), record

    def _fills(self, path: Path, name: Name) -> bool:
        """Whether something that is made under `path` is called `name`."""
        try:
            return fold(path[-1]) == fold(name.name) and place(self._con, path).key == name.key
        except duckdb.CatalogException:  # in a schema that the script has yet to create
            return False

    def _dependents(self, name: Name) -> list[Record]:
        """The views that need something, but for those that another client has dropped."""
        return [record for record in self._session.reload().dependents(name) if self._session.exists(record)]
