"""The tables that a Kafka source writes beside its changes, in their transaction."""

from collections.abc import Sequence
from typing import Any

import pyarrow as pa
from duckdb import DuckDBPyConnection

from ivm.duck.arrow import registered
from ivm.duck.names import parse_name
from ivm.quoting import literal, quote
from ivm.sources.catalog import Source
from ivm.sources.files.events import replays
from ivm.sources.files.events.replays import Replays
from ivm.sources.kafka.client import Partition
from ivm.storage.format import own

_BAD_MESSAGE = {
    "source": ("VARCHAR", pa.string()),
    "topic": ("VARCHAR", pa.string()),
    "partition": ("INTEGER", pa.int32()),
    "offset": ("BIGINT", pa.int64()),
    "key": ("BLOB", pa.binary()),
    "value": ("BLOB", pa.binary()),
    "error": ("VARCHAR", pa.string()),
}
_FEWEST_REMEMBERED = 10_000


def create_bad_messages(con: DuckDBPyConnection, table: str) -> None:
    columns = ", ".join(f"{quote(name)} {type}" for name, (type, _) in _BAD_MESSAGE.items())
    con.execute(f"CREATE TABLE IF NOT EXISTS {quote(*parse_name(table))} ({columns})")
    con.execute(
        f"SELECT {', '.join(map(quote, _BAD_MESSAGE))} FROM {quote(*parse_name(table))} LIMIT 0"
    ).fetchall()


def set_aside(con: DuckDBPyConnection, source: Source, bad: Sequence[tuple[Any, str]]) -> None:
    rows = [(source.name, m.topic(), m.partition(), m.offset(), m.key(), m.value(), why) for m, why in bad]
    schema = pa.schema({name: type for name, (_, type) in _BAD_MESSAGE.items()})
    with registered(con, pa.table(list(map(list, zip(*rows, strict=True))), schema=schema)) as given:
        table = quote(*parse_name(source.options["bad_messages"]))
        con.execute(f"INSERT INTO {table} BY NAME FROM {given.sql}").fetchall()


class Remembered:
    """The latest events of each partition, by which a replay is known also after we have been stopped."""

    def __init__(self, source: Source, con: DuckDBPyConnection) -> None:
        self._con, self._table = con, own(source.database, f"events_{source.id}")
        self._replays: dict[Partition, Replays] = {}
        self._size, self._added = replays.REMEMBERED, replays.REMEMBERED
        #: The partitions whose last applied message was a delete.
        self.after_delete: set[Partition] = set()

    def create(self) -> None:
        columns = "topic VARCHAR, part INTEGER, place BIGINT, hash UBIGINT, run BIGINT"
        self._con.execute(f"CREATE TABLE {self._table} ({columns})")

    def drop(self) -> None:
        self._con.execute(f"DROP TABLE IF EXISTS {self._table}")

    def share_among(self, partitions: int) -> None:
        self._size = max(replays.REMEMBERED // partitions, min(_FEWEST_REMEMBERED, replays.REMEMBERED))
        for each in self._replays.values():
            each.size = self._size

    def of(self, partition: Partition) -> Replays:
        if (found := self._replays.get(partition)) is None:
            latest = f"FROM {self._table} WHERE {_is(partition)} ORDER BY place DESC LIMIT {self._size}"
            known = self._con.execute(f"SELECT hash, run FROM ({latest}) ORDER BY place ASC").fetchall()
            found = self._replays[partition] = Replays(self._size, known)
            found.after_delete = partition in self.after_delete
        return found

    def store(self, messages: list[Any], events: list[tuple[int, int | None, int | None]]) -> None:
        if not events:
            return
        indices, hashes, runs = zip(*events, strict=True)
        own = [messages[index] for index in indices]
        rows = {
            "topic": pa.array([message.topic() for message in own], pa.string()),
            "part": pa.array([message.partition() for message in own], pa.int32()),
            "place": pa.array([message.offset() for message in own], pa.int64()),
            "hash": pa.array(hashes, pa.uint64()),
            "run": pa.array(runs, pa.int64()),
        }
        with registered(self._con, pa.table(rows)) as given:
            self._con.execute(f"INSERT INTO {self._table} FROM {given.sql} WHERE hash IS NOT NULL")
            if rows["hash"].null_count:
                self._forget(f"FROM {given.sql} WHERE hash IS NULL")
        self._added += len(events)
        if self._added >= replays.REMEMBERED:
            self._added = 0
            age = "row_number() OVER (PARTITION BY topic, part ORDER BY place DESC)"
            self._forget(f"SELECT topic, part, place FROM {self._table} QUALIFY {age} = {self._size + 1}")

    def _forget(self, ends: str) -> None:
        latest = f"SELECT topic, part, max(place) AS place FROM ({ends}) GROUP BY ALL"
        self._con.execute(f"""
            DELETE FROM {self._table} AS old USING ({latest}) AS ends
            WHERE old.topic = ends.topic AND old.part = ends.part AND old.place <= ends.place""").fetchall()


def _is(partition: Partition) -> str:
    return f"topic = {literal(partition[0])} AND part = {partition[1]}"
