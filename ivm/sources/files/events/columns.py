"""Fits a batch of events to the tables that they change."""

import json
import re
from collections.abc import Callable
from dataclasses import replace

import pyarrow as pa
import pyarrow.compute as pc

from ivm.errors import InputError
from ivm.quoting import fold, quote
from ivm.sources.feed import Mask, Op
from ivm.sources.files import roles
from ivm.sources.files.batch import Batch, first, shown
from ivm.sources.files.events import types
from ivm.sources.files.events.reader import OP, SCHEMA, TABLE

#: The schemas that are to PostgreSQL and SQL Server what `main` is to DuckDB.
_DEFAULT_SCHEMAS = (None, "public", "dbo")
_PLACEHOLDERS = pa.array(types.PLACEHOLDERS)
_WHOLE = re.compile(r"-?\d+")
_SCHEMAS = "send schemas (value.converter.schemas.enable=true)"


def without_placeholders(batch: Batch) -> tuple[Batch, dict[str, Mask]]:
    """The batch with NULL for each unavailable value, and by column where those are."""
    table, masks = batch.table, {}
    for index, name in enumerate(table.column_names):
        if (
            roles.is_text(table[index].type)
            and pc.any(found := pc.is_in(table[index], _PLACEHOLDERS)).as_py()
        ):
            table = table.set_column(index, name, pc.if_else(found, None, table[index]))
            masks[name] = found.to_numpy()
    return replace(batch, table=table), masks


def with_relations(batch: Batch, local: Callable[[str | None, str], str]) -> Batch:
    """The batch with what `local` makes of each row's schema and table, in its column of tables."""
    if TABLE not in batch.table.column_names:
        return batch
    tables, codes = roles.distinct(batch.table[TABLE].combine_chunks())
    has_schemas = SCHEMA in batch.table.column_names
    schemas, more = roles.distinct(batch.table[SCHEMA].combine_chunks()) if has_schemas else ([None], 0)
    pairs = pa.array(codes * len(schemas) + more).dictionary_encode()
    named = [divmod(pair, len(schemas)) for pair in pairs.dictionary.to_pylist()]
    names = [(table := tables[one]) and local(schemas[other], table) for one, other in named]
    relations = pa.array(names, pa.string()).take(pairs.indices)
    return replace(
        batch, table=batch.table.set_column(batch.table.column_names.index(TABLE), TABLE, relations)
    )


def qualified(schema: str | None, table: str) -> str:
    return table if schema in _DEFAULT_SCHEMAS else f"{schema}.{table}"


def local_table(
    batch: Batch, exists: Callable[[str], bool], is_strict: bool, schema: str | None, table: str
) -> str:
    """The table in the schema of the same name, or else the one that the bare name means.

    Unless `is_strict`, any one schema may have the bare name. Two never share a table.
    """

    def own(schema: str | None) -> str | None:
        return name if schema is not None and exists(name := quote(schema, table)) else None

    if (name := own(schema)) or (is_strict and schema not in _DEFAULT_SCHEMAS):
        return name or quote(str(schema), table)
    rivals = {
        other for other, its in batch.captured if fold(str(its)) == fold(table) and other and not own(other)
    }
    if len(rivals) > 1:
        a, b, *_ = sorted(map(str, rivals))
        raise InputError(
            f"{batch.source}: the events are of table {shown(table)} "
            f"in the schemas {shown(a)} and {shown(b)}; "
            "create schemas of those names here, each with its own table"
        )
    return table


def for_column(batch: Batch, index: int, type: str, *, reads_counts: bool) -> pa.Array | None:
    """A column whose values mean something else to Debezium than to DuckDB's `type`, or None.

    Without a schema, only the type tells. `reads_counts`: the user has named the unit of times.
    """
    if type == "BLOB":
        return _mapped(
            batch,
            index,
            r"^[^\\]",
            _refuse if batch.declared else types.blob,
            "set binary.handling.mode=bytes",
        )
    if batch.declared:
        return None
    if type == "INTERVAL":
        return _mapped(batch, index, r"^(-?\d+$|P)", _interval, _SCHEMAS)
    if type.startswith(("DATE", "TIME")) and not reads_counts:
        advice = f"{_SCHEMAS}, or name its unit with --time-format" if "STAMP" in type else _SCHEMAS
        return _mapped(batch, index, r"^-?\d+$", types.date if type == "DATE" else _refuse, advice)
    if type.startswith(("DECIMAL", "DOUBLE", "FLOAT")):
        advice = f"{_SCHEMAS}, or set decimal.handling.mode=string"
        return _mapped(batch, index, r"^\{|=$", lambda text: types.any_decimal(json.loads(text)), advice)
    return None


def _mapped(
    batch: Batch, index: int, pattern: str, decode: Callable[[str], str], advice: str
) -> pa.Array | None:
    """Decode the values that match. A delete may have anything in the columns outside its key."""
    values = batch.table[index].combine_chunks()
    if first(matches := pc.match_substring_regex(values, pattern)) is None:
        return None
    words, codes = roles.distinct(pc.if_else(matches, values, None))
    decoded: list[str | None] = []
    for code, word in enumerate(words):
        try:
            decoded.append(word and decode(word))
        except (ArithmeticError, KeyError, TypeError, ValueError):
            is_written = pc.and_(pa.array(codes == code), pc.not_equal(batch.table[OP], Op.DELETE.word))
            if (row := first(is_written)) is not None:
                name = batch.table.column_names[index]
                raise batch.error(
                    row, f"the event does not say what {shown(word)} means in {shown(name)}; {advice}"
                ) from None
            decoded.append(word)
    return pc.if_else(matches, pa.array(decoded, pa.string()).take(codes), values)


def _interval(text: str) -> str:
    return types.clock(6, text) if _WHOLE.fullmatch(text) else types.period(text)


def _refuse(text: str) -> str:
    raise ValueError
