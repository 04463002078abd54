"""Finds the columns of a file that have a role, such as the op, and reads what they hold."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ivm.errors import InputError
from ivm.sources.feed import Op
from ivm.sources.files.batch import Batch, Ints, shown
from ivm.sources.files.names import OPS, plain

_SAMPLE_ROWS = 1000
_LISTED = 12
_ANY_OP = OPS.keys() | {op.word for op in Op}


def column(batch: Batch, wanted: str) -> int:
    """The index of the column that a user means by a name, or by a position from 1."""
    names, wanted = batch.table.column_names, wanted.strip()
    if wanted.isascii() and wanted.isdigit() and len(wanted) < 9 and 1 <= int(wanted) <= len(names):
        return int(wanted) - 1
    for spell in (str, str.casefold, plain):
        found = [index for index, name in enumerate(names) if spell(name) == spell(wanted)]
        if len(found) == 1:
            return found[0]
    raise InputError(f"{beginning(batch)}: there is no column {shown(wanted)}; {listing(batch)}")


def optional(batch: Batch, stated: str | None, by_format: str | None, usual: str) -> int | None:
    """The op or relation column: the one stated, else the format's, else the one of the usual name."""
    if (name := stated or by_format) is not None:
        return column(batch, name)
    if batch.extras:
        return None  # the format keeps these apart, so a column of that name is the row's own
    return next((index for index, name in enumerate(batch.table.column_names) if name.lower() == usual), None)


def op_words(batch: Batch, index: int) -> set[str]:
    """The column's values if all of them could be ops, else nothing."""
    values = batch.table.column(index)
    if not is_text(values.type) or not all(word.lower() in _ANY_OP for word in sample(batch, index)[:20]):
        return set()
    words = {str(word).lower() for word in pc.unique(values).to_pylist()}
    return words if words <= _ANY_OP else set()


def weights(batch: Batch, index: int | None) -> Ints:
    """1 for each insert and -1 for each delete."""
    if index is None:
        return np.ones(len(batch), dtype=np.int64)
    words, codes = distinct(as_text(batch, index))
    signs = np.array([OPS.get((word or "").strip().lower(), 0) for word in words], dtype=np.int64)[codes]
    if not signs.all():
        row = int(np.argmin(signs != 0))
        cause = "is missing" if words[codes[row]] is None else f"{shown(words[codes[row]])} is unknown"
        raise batch.error(
            row, f"the op {cause}; use insert or delete, + or -, 1 or -1, I or D; or name a --key"
        )
    return signs


def distinct(values: pa.Array) -> tuple[list[str | None], Ints]:
    """The different values in order of appearance, and each row's index among them."""
    encoded = values.dictionary_encode(null_encoding="encode")
    return encoded.dictionary.to_pylist(), encoded.indices.to_numpy()


def as_text(batch: Batch, index: int) -> pa.Array:
    values = batch.table.column(index).combine_chunks()
    try:
        if pa.types.is_dictionary(values.type) and pa.types.is_string_view(values.type.value_type):
            values = values.cast(pa.dictionary(pa.int32(), pa.string()))
        return values.cast(pa.string())
    except pa.ArrowException:
        name = shown(batch.table.column_names[index])
        raise InputError(
            f"{beginning(batch)}: column {name} holds {values.type}; give numbers or text"
        ) from None


def cast(values: pa.Array | pa.ChunkedArray, type: pa.DataType) -> pa.Array | pa.ChunkedArray | None:
    """None unless every value is of that type."""
    try:
        return values.cast(type)
    except pa.ArrowInvalid:
        return None


def is_text(type: pa.DataType) -> bool:
    return bool(pa.types.is_string(type) or pa.types.is_large_string(type))


def beginning(batch: Batch) -> str:
    return batch.locate(0) if len(batch) else batch.source


def listing(batch: Batch) -> str:
    names = batch.table.column_names
    if not batch.named:
        return f"the file has {len(names)} column{'s' * (len(names) != 1)} and no header"
    return f"the file has {', '.join(map(shown, names[:_LISTED]))}{', ...' * (len(names) > _LISTED)}"


def sample(batch: Batch, index: int) -> list[str]:
    return [str(value) for value in batch.table.column(index)[:_SAMPLE_ROWS].to_pylist() if value is not None]
