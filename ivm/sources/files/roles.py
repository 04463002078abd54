"""Which columns of a file are an edge's ends and its op, and what they hold."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ivm.errors import InputError
from ivm.sources.files.batch import Batch, Ints, shown
from ivm.sources.files.names import BESIDE_EDGE, EDGE_NAMES, OPS, edge_names, is_figure, plain

#: Without a header, an edge may be followed by a weight and a time. A wider row is some other record.
_EDGE_LIST_WIDTH = 4
_HALVES = {name for pair in EDGE_NAMES for name in pair}
_SAMPLE_ROWS = 1000
_LISTED = 12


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


def ends(batch: Batch, taken: Sequence[int | None]) -> tuple[int, int]:
    """The two columns of an edge, among those that have no other role."""
    names = batch.table.column_names
    if batch.edge_list:
        return 0, 1
    if found := edge_names(names):
        return found
    free = [index for index, name in enumerate(names) if index not in taken and name not in batch.extras]
    if len(free) < 2:
        raise InputError(
            f"{beginning(batch)}: an edge needs two columns; {listing(batch)}; "
            "check the header and --delimiter"
        )
    if len(free) > 2 and batch.named:
        free = [index for index in free if plain(names[index]) not in BESIDE_EDGE]
    # With "src" and no "dst", the other column is more likely something else than the missing end.
    misfits = BESIDE_EDGE | _HALVES if len(names) > 2 else {"op", "weight"}
    if len(free) == 2 and not any(plain(names[index]) in misfits for index in free):
        return free[0], free[1]
    if not batch.named and len(free) <= _EDGE_LIST_WIDTH:
        if any(not is_figure(word) for word in op_words(batch, free[0])):
            raise InputError(
                f"{beginning(batch)}: column {free[0] + 1} could say insert or delete, but has no name; "
                f"say so with --op-column {free[0] + 1}, or give the edge's ends with --columns X,Y"
            )
        if _kind(batch, free[0]) == _kind(batch, free[1]):
            return free[0], free[1]
    raise InputError(
        f"{beginning(batch)}: it is not clear which two columns are an edge; {listing(batch)}; "
        "give two with --columns X,Y"
    )


def op_words(batch: Batch, index: int) -> set[str]:
    """The column's values if all of them could be ops, else nothing."""
    values = batch.table.column(index)
    if not is_text(values.type) or not all(word.lower() in OPS for word in _sample(batch, index)[:20]):
        return set()
    words = {str(word).lower() for word in pc.unique(values).to_pylist()}
    return words if words <= OPS.keys() else set()


def weights(batch: Batch, index: int | None) -> Ints:
    """1 for each insert and -1 for each delete."""
    if index is None:
        return np.ones(len(batch), dtype=np.int64)
    words, codes = distinct(as_text(batch, index))
    signs = np.array([OPS.get((word or "").strip().lower(), 0) for word in words], dtype=np.int64)[codes]
    if not signs.all():
        row = int(np.argmin(signs != 0))
        cause = "is missing" if words[codes[row]] is None else f"{shown(words[codes[row]])} is unknown"
        raise batch.error(row, f"the op {cause}; use insert or delete, + or -, 1 or -1, I or D")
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


def is_text(type: pa.DataType) -> bool:
    return bool(pa.types.is_string(type) or pa.types.is_large_string(type))


def beginning(batch: Batch) -> str:
    return batch.locate(0) if len(batch) else batch.source


def listing(batch: Batch) -> str:
    names = batch.table.column_names
    if not batch.named:
        return f"the file has {len(names)} column{'s' * (len(names) != 1)} and no header"
    return f"the file has {', '.join(map(shown, names[:_LISTED]))}{', ...' * (len(names) > _LISTED)}"


def _sample(batch: Batch, index: int) -> list[str]:
    return [str(value) for value in batch.table.column(index)[:_SAMPLE_ROWS].to_pylist() if value is not None]


def _kind(batch: Batch, index: int) -> str:
    """Both ends of an edge list look alike. A date, or a serial number beside names, is something else."""
    sample = _sample(batch, index)
    if not all(map(is_figure, sample)) or not sample:
        return "mixed" if any(map(is_figure, sample)) else "text"
    return "integer" if all(value.lstrip("+-").isdigit() for value in sample) else "figure"
