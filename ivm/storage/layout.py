"""The tables that one view keeps in schema `_ivm`, and the queries over them. See docs/storage.md."""

import re
from dataclasses import dataclass, replace
from functools import cached_property

from ivm.planner.plan import Source
from ivm.quoting import fold, quote
from ivm.storage.algebra import Inputs
from ivm.storage.format import SCHEMA

#: Types without a collation, whose equal values cannot be told apart.
_PLAIN_TYPE = re.compile(
    r"U?(TINY|SMALL|BIG|HUGE)INT|U?INTEGER|BOOLEAN|DATE|TIMESTAMP|UUID|DECIMAL\([\d, ]+\)"
)


@dataclass(frozen=True)
class Layout:
    id: str
    sources: tuple[Source, ...]
    database: str
    is_stored: bool = False

    def as_stored(self) -> "Layout":
        """For SQL that is stored. It leaves out the database's name, so as to survive a renamed file."""
        return replace(self, is_stored=True)

    @property
    def log(self) -> str:
        return self.own("log")

    @property
    def state(self) -> str:
        return self.own("state")

    @property
    def progress(self) -> str:
        return self.own("progress")

    @property
    def seen(self) -> str:
        return self.own("seen")

    @property
    def trigger_prefix(self) -> str:
        return f"_ivm_{self.id}_"

    def own_name(self, kind: str) -> str:
        return f"{kind}_{self.id}"

    def own(self, kind: str) -> str:
        return self._qualified(SCHEMA, self.own_name(kind))

    def table(self, index: int) -> str:
        return self._qualified(self.sources[index].schema, self.sources[index].name)

    def columns(self, index: int) -> list[str]:
        return [quote(column.name) for column in self.sources[index].columns]

    @cached_property
    def slots(self) -> tuple[tuple[str, ...], ...]:
        """For each source, the log's columns that hold its own. Sources share those of a plain type."""
        names: dict[tuple[object, ...], str] = {}
        slots = []
        for index, source in enumerate(self.sources):
            types = [column.type for column in source.columns]
            keys = [
                (type_, types[:position].count(type_)) if _PLAIN_TYPE.fullmatch(type_) else (index, position)
                for position, type_ in enumerate(types)
            ]
            slots.append(tuple(names.setdefault(key, f"c{len(names)}") for key in keys))
        return tuple(slots)

    @property
    def all_slots(self) -> list[str]:
        """The log's columns after `source`, `weight` and `mark`."""
        return list(dict.fromkeys(slot for slots in self.slots for slot in slots))

    def empty_log(self) -> str:
        """A query with the log's columns. They are taken from the tables, which keeps their collations."""
        origins = {
            slot: f"t{index}.{column}"
            for index, slots in enumerate(self.slots)
            for slot, column in zip(slots, self.columns(index), strict=True)
        }
        columns = ["0::SMALLINT AS source", "0::BIGINT AS weight", "0::UBIGINT AS mark"]
        columns += [f"{origin} AS {slot}" for slot, origin in origins.items()]
        return f"SELECT {', '.join(columns)} FROM {self.all_tables()} LIMIT 0"

    def all_tables(self) -> str:
        """A FROM list in which source i is called `ti`."""
        return ", ".join(f"{self.table(i)} AS t{i}" for i in range(len(self.sources))) or "(SELECT 1)"

    def entries(self, index: int, relation: str, weight: int, mark: str = "NULL::UBIGINT") -> str:
        """Log entries for all the rows of `relation`, which has the columns of source `index`."""
        columns = [f"{index} AS source", f"{weight} AS weight", f"{mark} AS mark"]
        columns += [
            f"_ivm_row.{column} AS {slot}"
            for column, slot in zip(self.columns(index), self.slots[index], strict=True)
        ]
        return f"SELECT {', '.join(columns)} FROM {relation} AS _ivm_row"

    def all_entries(self) -> list[str]:
        """Log entries that insert every row of every source."""
        return [self.entries(index, self.table(index), 1) for index in range(len(self.sources))]

    def netted(self, parts: list[str]) -> str:
        """The sum of some queries of log entries, without those that cancel."""
        types = {
            slot: column.type
            for source, slots in zip(self.sources, self.slots, strict=True)
            for column, slot in zip(source.columns, slots, strict=True)
        }
        # 'a' and 'A' under a collation, or 0.0 and -0.0, are equal, yet a query can tell them apart.
        spellings = [f"encode({slot}::VARCHAR)" for slot, t in types.items() if not _PLAIN_TYPE.fullmatch(t)]
        columns = ["source", "sum(weight)::BIGINT AS weight", "NULL::UBIGINT AS mark", *types]
        entries = " UNION ALL BY NAME ".join([f"({self.empty_log()})", *parts])
        return (
            f"SELECT {', '.join(columns)} FROM ({entries}) "
            f"GROUP BY {', '.join(['source', *types, *spellings])} HAVING sum(weight) <> 0"
        )

    def difference(self) -> str:
        """What `capture = 'diff'` has for a log: the tables less their last seen state."""
        return self.netted([f"SELECT * REPLACE (-weight AS weight) FROM {self.seen}", *self.all_entries()])

    def inputs(self, log: str, gate: str | None = None) -> Inputs:
        """The sources, with the changes in `log`. With a `gate`, they are empty unless it holds."""
        rows, changes = [], []
        for index, slots in enumerate(self.slots):
            columns = self.columns(index)
            table = self.table(index)
            rows.append(f"(SELECT {', '.join(columns) or 1} FROM {table} WHERE {gate})" if gate else table)
            renamed = [f"{slot} AS {column}" for slot, column in zip(slots, columns, strict=True)]
            changes.append(
                f"(SELECT {', '.join([*renamed, 'weight AS _ivm_weight'])} FROM {log} AS _ivm_entry "
                f"WHERE _ivm_entry.source = {index})"
            )
        return Inputs(tuple(rows), tuple(changes))

    def table_checksum(self, gate: str | None = None) -> str:
        """One row: a hash of the sources that is the sum over their rows, and their number of rows."""
        rows = self.inputs(self.log, gate).rows
        hashes = [f"SELECT {_hash(i, self.columns(i))} AS h FROM {rows[i]}" for i in range(len(rows))]
        every = " UNION ALL ".join(hashes) or "SELECT 0 AS h LIMIT 0"
        return f"SELECT coalesce(sum(h), 0)::HUGEINT AS checksum, count(*) AS size FROM ({every})"

    def log_checksum(self, gate: str = "true") -> str:
        """One row: how much the log's entries add to both columns of `table_checksum`."""
        cases = "".join(f" WHEN {i} THEN {_hash(i, list(slots))}" for i, slots in enumerate(self.slots))
        hashed = f"CASE source{cases} END" if cases else "0"
        return (
            f"SELECT coalesce(sum(weight::HUGEINT * {hashed}), 0)::HUGEINT AS checksum, "
            f"coalesce(sum(weight), 0)::BIGINT AS size FROM {self.log} WHERE {gate}"
        )

    def _qualified(self, schema: str, name: str) -> str:
        if not self.is_stored:
            return quote(self.database, schema, name)
        # A stored view cannot name a schema that is called like its database. It has to be in that schema.
        return quote(name) if fold(schema) == fold(self.database) else quote(schema, name)


def _hash(index: int, columns: list[str]) -> str:
    # DuckDB combines the columns' hashes almost linearly, so that sums of them could cancel: hash again.
    return f"system.main.hash(system.main.hash({', '.join([str(index + 1), *columns])}))"
