"""A file as a feed. A growing text file is read on from where an earlier run stopped."""

import hashlib
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import NamedTuple

from duckdb import DuckDBPyConnection

from ivm.duck.names import scope
from ivm.errors import Error, InputError
from ivm.quoting import fold
from ivm.sources.feed import Changes, LedgerRow, Position
from ivm.sources.files.batch import Batch, Options
from ivm.sources.files.changes import Fitting
from ivm.sources.files.graphs.lists import Matrix, Metis
from ivm.sources.files.inputs import Input
from ivm.sources.files.json_lines import JsonLines
from ivm.sources.files.matrix_market import is_matrix_market
from ivm.sources.files.reader import find_parser, plain_blocks, tell_of_totals
from ivm.sources.files.text import Block

_FIRST_LINES = 100


class FilePosition(NamedTuple):
    lines: int
    #: SHA-256 of those lines, as UTF-8 with line feeds. It tells the file from another of the same name.
    digest: str


def ledger_row(con: DuckDBPyConnection, path: Path, database: str | None, table: str | None) -> LedgerRow:
    """Where a file's position is kept. The same file may feed several tables."""
    path = path.resolve()
    # A database that moves with its feed still knows it.
    if database and path.is_relative_to(folder := Path(database).resolve().parent):
        path = path.relative_to(folder)
    file = path.as_posix().encode(errors="backslashreplace").decode()
    key = {"file": file, "target": fold(table or "")}
    return LedgerRow(scope(con).database, "positions", key, {"lines": "BIGINT", "digest": "VARCHAR"}, file)


@dataclass
class FileFeed:
    batches: Iterator[tuple[Batch, FilePosition | None]]
    fitting: Fitting
    #: Both None unless the file's position is kept. `done` is what the ledger holds before the first batch.
    place: LedgerRow | None = None
    done: Position | None = None

    def wait(self) -> bool:
        found = next((item for item in self.batches if len(item[0])), None)
        if found is not None:
            self.batch, self._reached = found
        return found is not None

    def ledger_row(self, con: DuckDBPyConnection) -> LedgerRow | None:
        return self.place

    def take(self, con: DuckDBPyConnection, position: Position | None) -> Changes:
        if position != self.done:
            raise Error(f"another process has applied {self.batch.source} meanwhile; follow a file only once")
        self.done = self._reached
        return self.fitting.fit(self.batch, con)._replace(position=self._reached)


def read_from(
    source: Input, options: Options, done: FilePosition | None
) -> Iterator[tuple[Batch, FilePosition]]:
    """The batches after `done`, each with the position that it reaches.

    The lines before `done` are read again, to see that they are the ones that were applied.
    They are parsed only if they are events, which a later line may repeat.
    """
    blocks = plain_blocks(source, options)
    parser, head = find_parser(blocks, source, options, growing=True)
    if is_matrix_market(head) or isinstance(parser, Matrix | Metis):
        raise InputError(f"{source.name} is a matrix or a METIS graph, which does not grow; apply it whole")
    if parser is None and head.data.strip():
        options.note(f"{source.name} has too few lines to tell its layout, so they are left for the next run")
    digest, unhashed = hashlib.sha256(), Block(b"", 1)
    may_have_events = True
    first = max(parser.start if parser else 0, done.lines + 1 if done else 0)
    for block in chain([head], blocks):
        unhashed = Block(unhashed.data + block.data, unhashed.line)
        if done is not None:
            seen, unhashed = unhashed.split(done.lines + 1)
            digest.update(seen.data)
            if may_have_events and isinstance(parser, JsonLines):
                may_have_events = _recalled(parser, seen)
            if unhashed.line <= done.lines and (source.position or 0) < (source.size or 0):
                continue
            if digest.hexdigest() != done.digest:
                raise _rewritten(source, done)
            done = None
        if parser is None or block.end <= first:
            continue
        batch = tell_of_totals(parser.parse(block.split(first)[1]), options)
        seen, unhashed = unhashed.split(parser.held_from or block.end)
        digest.update(seen.data)
        yield batch, FilePosition(unhashed.line - 1, digest.hexdigest())
    if done is not None:
        raise _rewritten(source, done)


def _recalled(parser: JsonLines, block: Block) -> bool:
    """Show the parser lines that were applied. False if it turns out to have no need of them."""
    with suppress(InputError):  # of a file that was rewritten, which its digest tells
        start, rest = block.split(block.line + _FIRST_LINES)
        if len(parser.parse(start)) and parser.events is None:
            return False
        parser.parse(rest)
    return True


def _rewritten(source: Input, done: FilePosition) -> InputError:
    return InputError(
        f"{source.name} no longer begins with the {done.lines:,} lines that were applied; "
        "if it is a new file, apply all of it with --from-start"
    )
