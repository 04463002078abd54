"""Parses JSON rows with Arrow, all at once, where that is sure to give what the general reader would."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.json

from ivm.quoting import fold
from ivm.sources.files.batch import Batch
from ivm.sources.files.json_lines import decode

_DECIMAL = re.compile(r"DECIMAL\(\d+, ?(\d+)\)")
_WHOLE = re.compile(rb"-?\d+")
_OPEN, _CLOSE = b"{}"


def parsed(values: list[Any], types: Mapping[str, str], source: str, is_keyed: bool) -> Batch | None:
    """None unless all are objects with the keys of the first, or fewer, and with values of the same kinds.

    `types` are the table's, by folded name.
    """
    try:
        data = b"\n".join(values)
        data.decode()  # Arrow does not check
        first = decode(values[0].decode())
        schema = pa.schema({name: _type(value, types.get(fold(name), "")) for name, value in first.items()})
        table = pa.json.read_json(
            pa.py_buffer(data),
            pa.json.ReadOptions(use_threads=False, block_size=len(data) + 1),
            pa.json.ParseOptions(schema, newlines_in_values=True, unexpected_field_behavior="error"),
        )
        table.validate(full=True)
    except (ValueError, TypeError, AttributeError, RecursionError, pa.ArrowException):
        return None
    sizes = np.fromiter(map(len, values), np.int64, len(values))
    ends, characters = np.cumsum(sizes + 1) - 2, np.frombuffer(data, np.uint8)
    names = table.column_names
    if (
        len(table) != len(values)
        or not names
        or len({name.strip().lower() for name in names}) < len(names)
        or not (sizes.all() and (characters[ends] == _CLOSE).all())
        or not (characters[ends - sizes + 1] == _OPEN).all()
    ):
        return None
    gapped = [name for name in names if table[name].null_count]
    if gapped and is_keyed and b"null" in data:  # Arrow does not tell a null from a missing key
        return None
    for index, name in enumerate(names):
        if pa.types.is_integer(table[name].type) and not types.get(fold(name), "").endswith(
            ("INT", "INTEGER")
        ):
            table = table.set_column(index, name, table[name].cast(pa.string()))
    lacking = {name: table[name].is_null().to_numpy() for name in gapped}
    return Batch(table, np.arange(len(values)), source, lacking=lacking)


def _type(value: Any, column: str) -> pa.DataType:
    """Numbers come as bytes. A later value that does not fit exactly makes Arrow fail."""
    if isinstance(value, dict | list):
        raise TypeError
    if isinstance(value, bool) and column in ("BOOLEAN", ""):
        return pa.bool_()
    if not isinstance(value, bytes):
        return pa.int64() if value is None and column.endswith(("INT", "INTEGER")) else pa.string()
    if decimal := _DECIMAL.fullmatch(column):
        return pa.decimal128(38, int(decimal[1]))
    return pa.float64() if column == "DOUBLE" or not (column or _WHOLE.fullmatch(value)) else pa.int64()
