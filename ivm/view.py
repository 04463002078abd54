"""A materialized view, from Python. See docs/python.md."""

import html
from typing import Any

import duckdb

from ivm.errors import Error, InputError
from ivm.maintain import reading, statements
from ivm.maintain.session import Session
from ivm.maintain.subscriptions import Callback, Subscription, Watch
from ivm.maintain.verify import verify
from ivm.quoting import quote
from ivm.statements.commands import DropView
from ivm.storage import progress
from ivm.storage.catalog import Record
from ivm.storage.connection import Name
from ivm.storage.health import Health


class View:
    """Stands for whichever materialized view has this name. `Database.view` and `create_view` make one."""

    def __init__(self, session: Session, name: Name) -> None:
        self._session = session
        self._name = name

    @property
    def name(self) -> str:
        """Its name, without its schema's."""
        return self._name.name

    @property
    def definition(self) -> str:
        """Its SELECT."""
        return self._record().definition

    @property
    def algorithm(self) -> str:
        """The algorithm in use: what `auto` resolved to."""
        return self._record().algorithm

    @property
    def columns(self) -> list[str]:
        """The names of its columns."""
        self._record()
        return self._session.con.sql(f"FROM {quote(*self._name)}").columns

    @property
    def is_scalar(self) -> bool:
        """Whether it always has one row and one column."""
        maintainer = self._session.maintainer(self._record())
        return maintainer is not None and maintainer.is_scalar

    @property
    def value(self) -> Any:
        """The current value of a view with one row and one column. A count is an exact int, however large."""
        session = self._session
        query, found = None, reading.measure_quickly(session, self._name)
        if found is None and (record := reading.sound(session, self._record())) is not None:
            found = reading.measure(session, record)
            query = None if found else reading.stand_in(session, record)
        elif found is None:
            query = reading.own_select(session, self._record())
        if found is not None:
            maintainer, measures = found
            if maintainer.plan.plain_count:
                return measures[0]
            query = maintainer.output(measures)
        source = f"({query})" if query else quote(*self._record().name)
        rows = session.con.execute(f"FROM {source} LIMIT 2").fetchall()
        if len(rows) != 1 or len(rows[0]) != 1:
            raise InputError(
                f"{self._name.shown} is not one row and one column, so it has no value; read it with SQL"
            )
        return rows[0][0]

    @property
    def pending_changes(self) -> int:
        """The changes that the next refresh will take in. With `capture = 'diff'` this scans the tables."""
        session = self._session
        record = self._record()
        session.write_back()
        record = reading.sound(session, record) or record
        return progress.backlog(session.con, record.layout, record.pending)[0]

    def refresh(self) -> None:
        """Take in the committed changes now, rather than at the next read."""
        statements.refresh(self._session, self._record())

    def explain(self) -> str:
        """The lines of EXPLAIN MATERIALIZED VIEW, as text for people."""
        lines = statements.explain(self._session, self._record())
        width = max(len(label) for label, _ in lines)
        return "\n".join(f"{label:<{width}}  {text}" for label, text in lines)

    def drop(self) -> None:
        """Remove the view. Its tables stay as they are."""
        statements.drop(self._session, DropView(self._name))

    def verify(self) -> bool:
        """Recount from the tables, and say whether the view agrees."""
        return verify(self._session, self._record())

    def subscribe(self, callback: Callback) -> Subscription:
        """Call back once for each committed refresh that changes the view.

        A view of one row and one column calls `callback(old, new)`. Any other calls
        `callback(removed, added)` with two lists of rows. From now on the view refreshes after each commit
        through this database.
        """
        if not callable(callback):
            raise InputError(f"subscribe takes a function of two arguments, not {type(callback).__name__}")
        watches, key = self._session.shared.watches, self._name.key
        watch = watches.setdefault(key, Watch(self._name.shown))

        def cancelled(subscription: Subscription) -> None:
            watch.subscriptions = [other for other in watch.subscriptions if other is not subscription]
            for name in [
                name for name, other in watches.items() if other is watch and not watch.subscriptions
            ]:
                del watches[name]

        subscription = Subscription(callback, cancelled)
        try:
            self.refresh()
        except BaseException:
            subscription.cancel()
            raise
        watch.subscriptions = [*watch.subscriptions, subscription]
        return subscription

    def __eq__(self, other: object) -> bool:
        same_database = isinstance(other, View) and other._session.shared is self._session.shared
        return same_database and isinstance(other, View) and other._name.key == self._name.key

    def __hash__(self) -> int:
        return hash(self._name.key)

    def __repr__(self) -> str:
        return f"<ivm.View {self._name.shown}: {', '.join(f'{k} {v}' for k, v in self._summary().items())}>"

    def _repr_html_(self) -> str:
        rows = "".join(
            f"<tr><th>{html.escape(label)}</th><td>{html.escape(text)}</td></tr>"
            for label, text in {"view": self._name.shown, **self._summary()}.items()
        )
        return f"<table>{rows}</table>"

    def _summary(self) -> dict[str, str]:
        """Printing must not replace a result that the user is fetching, so it has a connection of its own."""
        try:
            with self._session.con.cursor() as con:
                view = View(Session(con, self._session.shared), self._name)
                if view.is_scalar:
                    return {"value": str(view.value), "algorithm": view.algorithm}
                return {"columns": f"({', '.join(view.columns)})", "algorithm": view.algorithm}
        except (Error, duckdb.Error) as error:
            return {"not readable:": str(error).partition("\n")[0]}

    def _record(self) -> Record:
        session = self._session
        record = session.directory.get(self._name)
        if record is not None and session.surveyor.survey(record).health is not Health.GONE:
            return record
        return statements.require(session, self._name)
