"""A sheet of an xlsx workbook as batches of text columns."""

import warnings
from collections.abc import Iterator
from datetime import datetime, time
from itertools import chain, islice
from typing import IO, Any
from zipfile import ZipFile

import numpy as np
import openpyxl
import pyarrow as pa

from ivm.errors import InputError
from ivm.sources.files.batch import BATCH_ROWS, LINE_LIMIT, Batch, Options, shown
from ivm.sources.files.delimited import check_fields
from ivm.sources.files.header import SAMPLE_ROWS, Row, completed, find_header, recognised

#: A spreadsheet keeps 15 digits of a number, and writes zeros for the others.
_EXACT_BELOW = 10**15
_MOST_ROWS = 1 << 20
#: A workbook beyond this many bytes may be packed by this factor at most. Real ones are by 5 to 30.
_SMALL_BYTES = 16 << 20
_MOST_PACKED = 100


def workbook(file: IO[bytes], archive: ZipFile, source: str, options: Options) -> Iterator[Batch]:
    rows = _rows(file, archive, source, options)
    sample = list(islice(rows, SAMPLE_ROWS))
    if not sample:
        return
    # A table need not begin in column A, and a sheet does not store the empty cells that end a row.
    left = min(next(index for index, cell in enumerate(row.cells) if cell) for row in sample)
    right = max(len(row.cells) for row in sample)
    padded = [Row(place, (cells + [""] * right)[left:right]) for place, cells in sample]
    names, named, start = find_header(padded, source, "row", options)
    indexed, names = len(names) > 2 and not names[0], completed(names)
    rows = chain(sample[start:], rows)
    while True:
        part = list(islice(rows, BATCH_ROWS))
        for place, cells in part:
            if len(cells) > right or any(cells[:left]):
                raise InputError(f"{source}, row {place}: a cell lies outside the table's columns; clear it")
        columns = [
            pa.array(
                [row.cells[index] or None if index < len(row.cells) else None for row in part], pa.string()
            )
            for index in range(left, right)
        ]
        places = np.array([row.place for row in part], dtype=np.int64)
        batch = Batch(pa.table(columns, names=names), places, source, "row", named, indexed=indexed)
        check_fields(batch)
        yield batch
        if len(part) < BATCH_ROWS:
            return


def _rows(file: IO[bytes], archive: ZipFile, source: str, options: Options) -> Iterator[Row]:
    """The rows that are not blank."""
    warned = False
    try:
        _check_size(archive, source)
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions that it would not save
            book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
        for place, values in enumerate(_sheet(book, source, options).iter_rows(values_only=True), 1):
            if place > _MOST_ROWS:
                raise InputError(
                    f"{source}: the sheet has more than the {_MOST_ROWS:,} rows that one can have"
                )
            if not warned and any(
                isinstance(value, float) and abs(value) >= _EXACT_BELOW for value in values
            ):
                warned = True
                options.note(
                    f"{source}, row {place}: a sheet rounds numbers to 15 digits; keep long ids as text"
                )
            cells = [_text(value) for value in values]
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                yield Row(place, cells)
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise
        raise InputError(f"{source}: the workbook is damaged ({shown(error)}); save it again") from None


def _check_size(archive: ZipFile, source: str) -> None:
    """openpyxl holds all shared strings, and each cell whole, before anything can be checked."""
    parts = [part for part in archive.infolist() if part.filename.endswith((".xml", ".rels"))]
    # A picture does not shrink, and must not make up for the parts that do.
    size = sum(
        part.file_size for part in archive.infolist() if part.file_size > _MOST_PACKED * part.compress_size
    )
    if size > _SMALL_BYTES:
        raise InputError(
            f"{source}: the workbook unpacks to {size >> 20:,} MiB, over {_MOST_PACKED} times its size; "
            "save the sheet as CSV"
        )
    for part in parts:
        with archive.open(part) as file:
            while len(piece := file.read(LINE_LIMIT)) == LINE_LIMIT:
                if b"<" not in piece:
                    raise InputError(f"{source}: a cell is longer than the limit of {LINE_LIMIT >> 20} MiB")


def _sheet(book: Any, source: str, options: Options) -> Any:
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # some writers state them wrongly
    if options.sheet is None:
        visible = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"] or book.worksheets
        ranks = [_likeness(sheet, options) for sheet in visible]
        found = [sheet for sheet, rank in zip(visible, ranks, strict=True) if rank == max(ranks)]
        if not any(ranks):
            return found[0]
        if len(found) == 1 < sum(map(bool, ranks)):
            options.note(f"{source}: reading sheet {shown(found[0].title)}; --sheet names another")
    else:
        found = [sheet for sheet in book.worksheets if sheet.title.lower() == options.sheet.lower()]
    if len(found) == 1:
        return found[0]
    titles = ", ".join(shown(sheet.title) for sheet in found or book.worksheets)
    cause = "several sheets hold data" if found else f"there is no sheet {shown(options.sheet)}"
    raise InputError(f"{source}: {cause}; name one of {titles} with --sheet")


def _likeness(sheet: Any, options: Options) -> int:
    """0 for an empty sheet, 1 for notes in one column, 2 for a table, 3 for one with the columns sought."""
    rows = [[_text(value) for value in row] for row in islice(sheet.values, SAMPLE_ROWS)]
    filled = [row for place, cells in enumerate(rows) if (row := Row(place, cells)).filled]
    if not any(len(row.filled) > 1 for row in filled):
        return int(bool(filled))
    return 2 if recognised(filled, options) is None else 3


def _text(value: object) -> str:
    if value is None:
        return ""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float) and value.is_integer() and abs(value) < _EXACT_BELOW:
        return str(int(value))
    if isinstance(value, datetime) and value.time() == time():
        return str(value.date())
    return str(value).strip(" \t")
