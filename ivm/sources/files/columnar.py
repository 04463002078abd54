"""Parquet and Arrow IPC, whose columns keep their own types."""

import io
from collections.abc import Callable, Iterable, Iterator
from typing import IO

import numpy as np
import pyarrow as pa

from ivm.errors import InputError
from ivm.sources.files.batch import BATCH_ROWS, Batch, Options
from ivm.sources.files.compression import ChunkFile
from ivm.sources.files.header import completed, unique

_Opened = tuple[pa.Schema, Iterable[pa.RecordBatch]]


def parquet(file: IO[bytes], source: str, options: Options) -> Iterator[Batch]:
    def open_() -> _Opened:
        from pyarrow.parquet import ParquetFile

        reader = ParquetFile(file, pre_buffer=False)
        return reader.schema_arrow, reader.iter_batches(BATCH_ROWS, use_threads=False)

    return _batches(open_, source, "Parquet", options)


def arrow_file(file: IO[bytes], source: str, options: Options) -> Iterator[Batch]:
    def open_() -> _Opened:
        reader = pa.ipc.open_file(file)
        return reader.schema, map(reader.get_batch, range(reader.num_record_batches))

    return _batches(open_, source, "Arrow", options)


def arrow_stream(chunks: Iterator[bytes], source: str, options: Options) -> Iterator[Batch]:
    def open_() -> _Opened:
        reader = pa.ipc.open_stream(io.BufferedReader(ChunkFile(chunks)))
        return reader.schema, reader

    return _batches(open_, source, "Arrow", options)


def _batches(open_: Callable[[], _Opened], source: str, kind: str, options: Options) -> Iterator[Batch]:
    done = 0
    try:
        schema, pieces = open_()
        names = completed(unique([name.strip() for name in schema.names], source, options))
        for piece in pieces:
            piece.validate(full=True)
            for start in range(0, len(piece), BATCH_ROWS):
                table = pa.table(piece.slice(start, BATCH_ROWS)).rename_columns(names)
                yield Batch(table, np.arange(done + 1, done + len(table) + 1), source, "row", typed=True)
                done += len(table)
        if not done:
            yield Batch(schema.empty_table().rename_columns(names), np.arange(0), source, "row", typed=True)
    except (pa.ArrowException, OSError, UnicodeError) as error:
        detail = str(error).strip().partition("\n")[0]
        place = f"{source}, after row {done}" if done else source
        raise InputError(f"{place}: the {kind} data is truncated or damaged ({detail})") from None
