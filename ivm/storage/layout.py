"""The tables that one view keeps in schema `_ivm`, and the queries over them. See docs/storage.md."""

import re
from dataclasses import dataclass, field, replace
from functools import cached_property

from ivm.duck.names import Name
from ivm.duck.spelling import spelling
from ivm.quoting import fold, literal, quote
from ivm.storage.format import SCHEMA

#: Matches the SQL of a stored view, as DuckDB prints it, and gives the id of its materialized view.
STORED_VIEW = rf'(?s)\bWITH "?_ivm_guard"? AS .*?{SCHEMA}"?\."?log_([0-9a-f]{{12}})'
#: A pool's id starts with the first, and the names of its columns with the second.
POOL, POOLED = "pool_", "c_"
#: Types without a collation, whose equal values cannot be told apart.
_PLAIN_TYPE = re.compile(
    r"U?(TINY|SMALL|BIG|HUGE)INT|U?INTEGER|BOOLEAN|DATE|TIMESTAMP|UUID|DECIMAL\([\d, ]+\)"
)


@dataclass(frozen=True)
class Column:
    name: str
    #: As DuckDB writes it in SQL.
    type: str
    #: Whether values that compare equal cannot be told apart: false for a collation, an interval or a float.
    exact: bool = field(default=True, compare=False)


@dataclass(frozen=True)
class Source:
    """A table or a materialized view, with only those columns that the view needs: possibly none."""

    schema: str
    name: str
    columns: tuple[Column, ...]
    #: The id of the materialized view that it is.
    view: str = ""


@dataclass(frozen=True)
class ViewLayout:
    id: str
    sources: tuple[Source, ...]
    database: str
    is_stored: bool = False
    #: Each source that it captures together with other views, and the id of their pool.
    pooled: tuple[tuple[int, str], ...] = ()

    def as_stored(self) -> "ViewLayout":
        """For SQL that is stored. It leaves out the database's name, so as to survive a renamed file."""
        return replace(self, is_stored=True)

    @property
    def log(self) -> str:
        return self.own("log")

    @cached_property
    def logged(self) -> str:
        """The entries of its log and of its pools."""
        parts = [f"FROM {self.log}", *map(self.pool_entries, self.pools)]
        return f"({' UNION ALL BY NAME '.join(parts)})" if self.pools else self.log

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
    def below(self) -> str:
        return self.own("below")

    @property
    def rows(self) -> str:
        """A plain view of the view's rows as they are stored, whatever is pending."""
        return self.own("rows")

    @cached_property
    def captured(self) -> tuple[int, ...]:
        """The sources that are base tables."""
        return tuple(index for index, source in enumerate(self.sources) if not source.view)

    @cached_property
    def lower(self) -> dict[int, "ViewLayout"]:
        """The sources that are materialized views, with enough of a layout to name their tables."""
        views = {index: source.view for index, source in enumerate(self.sources) if source.view}
        return {index: replace(self, id=view, sources=(), pooled=()) for index, view in views.items()}

    @cached_property
    def pools(self) -> dict[int, "PoolLayout"]:
        """By source. Each has only the columns that this view needs."""
        return {
            at: PoolLayout(id, (self.sources[at],), self.database, self.is_stored) for at, id in self.pooled
        }

    def pool_entries(self, index: int, weight: str = "weight", mark: str = "mark") -> str:
        """A pool's entries, as this view's."""
        pool = self.pools[index]
        columns = map("{} AS {}".format, pool.slots[0], self.slots[index])
        items = [f"{index}::SMALLINT AS source", f"{weight} AS weight", f"{mark} AS mark", *columns]
        return f"SELECT {', '.join(items)} FROM {pool.log}"

    def stage_tables(self, count: int) -> tuple[str, ...]:
        """The tables of a view that has this many stages. The last is its state."""
        return (*(self.own(f"stage{number}") for number in range(1, count)), self.state)[:count]

    @property
    def trigger_prefix(self) -> str:
        return f"_ivm_{self.id}_"

    @property
    def has_trigger(self) -> str:
        """A condition on duckdb_triggers(): this is one of those that capture the view's tables."""
        prefixes = [each.trigger_prefix for each in (self, *self.pools.values())]
        return f"({' OR '.join(f'starts_with(trigger_name, {literal(prefix)})' for prefix in prefixes)})"

    def own_name(self, kind: str) -> str:
        return f"{kind}_{self.id}"

    def own(self, kind: str) -> str:
        return self._qualified(SCHEMA, self.own_name(kind))

    def table(self, index: int) -> str:
        """What the state and the log speak of: a table, or a lower view's stored rows."""
        return self.lower[index].rows if index in self.lower else self.written[index]

    @cached_property
    def written(self) -> tuple[str, ...]:
        """The sources under their own names, for the view's SELECT."""
        return tuple(self._qualified(source.schema, source.name) for source in self.sources)

    @cached_property
    def names(self) -> tuple[Name, ...]:
        return tuple(Name(self.database, source.schema, source.name) for source in self.sources)

    @cached_property
    def tables(self) -> tuple[str, ...]:
        return tuple(map(self.table, range(len(self.sources))))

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

    @cached_property
    def all_slots(self) -> dict[str, tuple[int, Column]]:
        """The log's columns after `source`, `weight` and `mark`, each with a source and column it holds."""
        return {
            slot: (index, column)
            for index, source in enumerate(self.sources)
            for slot, column in zip(self.slots[index], source.columns, strict=True)
        }

    def empty_log(self) -> str:
        """A query with the log's columns. They are taken from the tables, which keeps their collations."""
        columns = ["0::SMALLINT AS source", "0::BIGINT AS weight", "0::UBIGINT AS mark"]
        columns += [f"t{at}.{quote(column.name)} AS {slot}" for slot, (at, column) in self.all_slots.items()]
        return f"SELECT {', '.join(columns)} FROM {self.all_tables()} LIMIT 0"

    def all_tables(self) -> str:
        """A FROM list in which source i is called `ti`."""
        return ", ".join(f"{self.table(i)} AS t{i}" for i in range(len(self.sources))) or "(SELECT 1)"

    def entries(self, index: int, relation: str, weight: int, mark: str = "NULL::UBIGINT") -> str:
        """Log entries for all the rows of `relation`, which has the columns of source `index`."""
        columns = [f"{index} AS source", f"{weight} AS weight", f"{mark} AS mark"]
        pairs = zip(self.columns(index), self.slots[index], strict=True)
        columns += [f"_ivm_row.{column} AS {slot}" for column, slot in pairs]
        return f"SELECT {', '.join(columns)} FROM {relation} AS _ivm_row"

    def all_entries(self) -> list[str]:
        """Log entries that insert every row of every base table."""
        return [self.entries(index, self.table(index), 1) for index in self.captured]

    @property
    def is_captured(self) -> str:
        """A condition: a log entry is of a base table."""
        return f"source NOT IN ({', '.join(map(str, self.lower))})" if self.lower else "true"

    def netted(self, parts: list[str]) -> str:
        """The sum of some queries of log entries, without those that cancel."""
        types = {slot: column.type for slot, (_, column) in self.all_slots.items()}
        spellings = [spelling(slot, t) for slot, t in types.items() if not _PLAIN_TYPE.fullmatch(t)]
        columns = ["source", "sum(weight)::BIGINT AS weight", "NULL::UBIGINT AS mark", *types]
        entries = " UNION ALL BY NAME ".join([f"({self.empty_log()})", *parts])
        return (
            f"SELECT {', '.join(columns)} FROM ({entries}) "
            f"GROUP BY {', '.join(['source', *types, *spellings])} HAVING sum(weight) <> 0"
        )

    def _qualified(self, schema: str, name: str) -> str:
        if not self.is_stored:
            return quote(self.database, schema, name)
        # A stored view cannot name a schema that is called like its database. It has to be in that schema.
        return quote(name) if fold(schema) == fold(self.database) else quote(schema, name)


class PoolLayout(ViewLayout):
    """The log that many views of one table share. It has no other table, and its columns go by name."""

    @cached_property
    def slots(self) -> tuple[tuple[str, ...], ...]:
        return (tuple(quote(POOLED + column.name) for column in self.sources[0].columns),)
