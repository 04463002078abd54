"""Finds the columns of a batch of changes, and the table that it changes, by name."""

from collections.abc import Sequence

from ivm.duck.tables import Table, Tables
from ivm.errors import InputError, listed, shown
from ivm.quoting import fold, quote
from ivm.storage.format import SCHEMA

#: What Debezium puts in the columns that a delete does not give, besides NULL.
BLANK = r"^(0*\.?0*|false|1970-01-01.*|00:00:00|\[\]|\{\})$"
#: The cures for an event of Debezium's that does not say which row it means.
WHOLE_EVENTS = (
    "name one with key= or have Debezium send whole events: "
    "REPLICA IDENTITY FULL, no ExtractNewRecordState, provide.transaction.metadata=true"
)


def op_position(names: Sequence[str], op_column: str | None) -> int | None:
    """The column that says insert or delete. Without one, every change is an insert."""
    return position_of(names, "op") if op_column is None else _named(names, op_column, "op_column")


def relation_position(names: Sequence[str], table: str | None, relation_column: str | None) -> int | None:
    """The column that names each change's table. There is none if `table` does."""
    if table is not None:
        if not isinstance(table, str):
            raise InputError(f"table is a {type(table).__name__}; give the table's name")
        return None if relation_column is None else position_of(names, relation_column)
    if relation_column is not None:
        return _named(names, relation_column, "relation_column")
    if (position := position_of(names, "relation")) is None:
        raise InputError(
            'the changes do not say which table they change; name the table, or add a column "relation"'
        )
    return position


def key_columns(key: object) -> tuple[str, ...] | None:
    """What a user gave as `key`."""
    if key is None or isinstance(key, str):
        return None if key is None else (key,)
    if not isinstance(key, list | tuple) or not key or not all(isinstance(name, str) for name in key):
        raise InputError(f"key is {shown(key)}; give the names of columns, as in key=['id']")
    return tuple(key)


def position_of(names: Sequence[str | None], wanted: str) -> int | None:
    """The column called `wanted`: as spelled if there is one, else in any case and with spaces around it."""
    return positions_of(names, [wanted])[wanted]


def positions_of(names: Sequence[str | None], wanted: Sequence[str]) -> dict[str, int | None]:
    """The `position_of` each, in one pass over the names."""
    alike: dict[str, list[int]] = {fold(name.strip()): [] for name in wanted}
    for i, name in enumerate(names):
        if name is not None:
            alike.get(fold(name.strip()), []).append(i)
    positions = {}
    for name in wanted:
        others = alike[fold(name.strip())]
        found = [i for i in others if names[i] == name] or (others if name == name.strip() else [])
        if len(found) > 1:
            raise InputError(f"the changes have {len(found)} columns called {quote(name)}; keep one")
        positions[name] = found[0] if found else None
    return positions


def writable(tables: Tables, text: str) -> Table:
    if (table := tables.find(text)) is None:
        raise InputError(f"there is no table {text[:100]!r}; create it first, or correct the name")
    if not table.columns:
        raise InputError(f"{table.name.shown} is a view; apply the changes to the tables that it reads")
    if fold(table.name.schema) == SCHEMA:
        raise InputError(f"{table.name.shown} is kept by ivm itself; apply changes to your own tables")
    return table


def _named(names: Sequence[str], wanted: str, option: str) -> int:
    if not isinstance(wanted, str) or (position := position_of(names, wanted)) is None:
        raise InputError(f"{option} is {wanted!r}, but the changes have {listed(names)}")
    return position
