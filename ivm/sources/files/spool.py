"""Batches kept in a temporary file, so that a whole file can be looked at without being held in memory."""

import mmap
import tempfile
from collections.abc import Iterable
from dataclasses import replace

import pyarrow as pa

from ivm.sources.files.batch import Batch, concatenate


def spooled(batches: Iterable[Batch]) -> Batch:
    """One batch of all, whose values the system pages in and out. There is at least one."""
    placed: list[tuple[int, Batch]] = []
    with tempfile.TemporaryFile() as file:
        for batch in batches:
            placed.append((file.tell(), replace(batch, table=None)))
            with pa.ipc.new_stream(file, batch.table.schema) as writer:
                writer.write_table(batch.table)
        file.flush()
        data = pa.py_buffer(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ))
    return concatenate(
        [replace(batch, table=pa.ipc.open_stream(data[start:]).read_all()) for start, batch in placed]
    )
