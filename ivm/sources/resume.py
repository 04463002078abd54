"""Reads a growing text file from where an earlier run stopped."""

import hashlib
from collections.abc import Iterator
from itertools import chain

from ivm.errors import InputError
from ivm.sources.batch import Batch, Options
from ivm.sources.inputs import Input
from ivm.sources.matrix_market import is_matrix_market
from ivm.sources.reader import find_parser, plain_blocks
from ivm.sources.text import Block
from ivm.storage.positions import Position


def read_from(source: Input, options: Options, done: Position | None) -> Iterator[tuple[Batch, Position]]:
    """The batches after `done`, each with the position that it reaches.

    The lines before `done` are read again, to see that they are the ones that were applied, but not parsed.
    """
    blocks = plain_blocks(source, options)
    parser, head = find_parser(blocks, source, options, growing=True)
    if is_matrix_market(head):
        raise InputError(f"{source.name} is a matrix, which does not grow; apply it whole")
    if parser is None and head.data.strip():
        options.note(f"{source.name} has too few lines to tell its layout, so they are left for the next run")
    digest, unhashed = hashlib.sha256(), Block(b"", 1)
    first = max(parser.start if parser else 0, done.lines + 1 if done else 0)
    for block in chain([head], blocks):
        unhashed = Block(unhashed.data + block.data, unhashed.line)
        if done is not None:
            seen, unhashed = unhashed.split(done.lines + 1)
            digest.update(seen.data)
            if unhashed.line <= done.lines and (source.position or 0) < (source.size or 0):
                continue
            if digest.hexdigest() != done.digest:
                raise _rewritten(source, done)
            done = None
        if parser is None or block.end <= first:
            continue
        batch = parser.parse(block.split(first)[1])
        seen, unhashed = unhashed.split(parser.held_from or block.end)
        digest.update(seen.data)
        yield batch, Position(unhashed.line - 1, digest.hexdigest())
    if done is not None:
        raise _rewritten(source, done)


def _rewritten(source: Input, done: Position) -> InputError:
    return InputError(
        f"{source.name} no longer begins with the {done.lines:,} lines that were applied; "
        "if it is a new file, apply all of it with --from-start"
    )
