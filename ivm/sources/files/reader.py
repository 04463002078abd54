"""Tells a file's format by its content, never by its name, and reads it in batches."""

import zipfile
import zlib
from collections.abc import Callable, Iterator
from itertools import chain
from typing import Protocol

from ivm.errors import InputError
from ivm.sources.files import columnar, text
from ivm.sources.files.batch import LINE_LIMIT, Batch, Options, shown
from ivm.sources.files.compression import CODECS, DamagedArchive, decompress, peek, without_bombs
from ivm.sources.files.delimited import Delimited
from ivm.sources.files.documents import document, format_of
from ivm.sources.files.graphs import lists
from ivm.sources.files.header import SAMPLE_ROWS
from ivm.sources.files.inputs import CHUNK_BYTES, Input
from ivm.sources.files.json_lines import JsonLines, is_json
from ivm.sources.files.layout import find_layout
from ivm.sources.files.matrix_market import is_matrix_market, matrix_market
from ivm.sources.files.names import TOTALS, plain
from ivm.sources.files.roles import is_text
from ivm.sources.files.text import Block

_PARQUET, _ARROW_FILE, _ARROW_STREAM, _ZIP = b"PAR1\x15", b"ARROW1\0\0", b"\xff\xff\xff\xff", b"PK\x03\x04"
_OLD_OFFICE = b"\xd0\xcf\x11\xe0"
_BINARY = (*CODECS, _PARQUET, _ARROW_FILE, _ARROW_STREAM, _ZIP, _OLD_OFFICE)
_MOST_LAYERS = 4
_STATED: dict[str, Callable[[Block, str, Options], "Parser"]] = {
    "adjacency": lists.Adjacency,
    "sif": lists.Sif,
    "metis": lists.Metis,
    "matrix": lists.Matrix,
}


class Parser(Protocol):
    """A text format, once its first lines are known."""

    #: The first line to give to `parse`.
    start: int

    @property
    def held_from(self) -> int | None:
        """The first line that was given to `parse` and is in no batch yet."""

    def parse(self, block: Block) -> Batch: ...

    def finish(self) -> None:
        """Raise if the file should not have ended here."""


def read(source: Input, options: Options) -> Iterator[Batch]:
    """The rows in order. A batch may be empty; an empty file gives no batch."""
    return (tell_of_totals(batch, options) for batch in _batches(source, options))


def tell_of_totals(batch: Batch, options: Options) -> Batch:
    if len(batch) and is_text(batch.table.column(0).type) and plain(str(batch.table.column(0)[-1])) in TOTALS:
        options.note(
            f"{batch.locate(len(batch) - 1)} looks like a row of totals, and is read like the others"
        )
    return batch


def _batches(source: Input, options: Options) -> Iterator[Batch]:
    name, chunks = source.name, source.chunks()
    for layer in range(_MOST_LAYERS):
        head, chunks = peek(chunks, _BINARY)
        if codec := next((codec for mark, codec in CODECS.items() if head.startswith(mark)), None):
            chunks = decompress(chunks, codec, name)
        elif head.startswith(_ZIP):
            file = source.seekable(chunks, unchanged=not layer)
            try:
                archive = zipfile.ZipFile(file)
            except (zipfile.BadZipFile, OSError, ValueError, NotImplementedError):
                raise InputError(f"{name}: the zip archive or workbook is truncated or damaged") from None
            if "[Content_Types].xml" in archive.namelist():
                from ivm.sources.files.workbook import workbook  # openpyxl takes long to import

                return workbook(file, archive, name, options)
            chunks = _only_member(archive, name)
        elif head.startswith(_PARQUET):
            return columnar.parquet(source.seekable(chunks, unchanged=not layer), name, options)
        elif head.startswith(_ARROW_FILE):
            return columnar.arrow_file(source.seekable(chunks, unchanged=not layer), name, options)
        elif head.startswith(_ARROW_STREAM):
            return columnar.arrow_stream(chunks, name, options)
        else:
            _refuse_others(head, name)
            chunks = without_bombs(chunks, name) if layer else chunks
            beginning, chunks = text.beginning(chunks, options, live=source.live)
            if format := format_of(beginning, options):
                return document(format, beginning, chunks, name, options)
            return _text_batches(text.blocks(chunks, name, options), source, options)
    raise InputError(f"{name}: archives are nested {_MOST_LAYERS} deep; unpack it first")


def plain_blocks(source: Input, options: Options) -> Iterator[Block]:
    """The whole lines of a file that is still being written."""
    head, chunks = peek(source.chunks(), _BINARY)
    if head.startswith(_BINARY):
        raise InputError(
            f"{source.name} is not plain text, so it cannot be followed or resumed; apply it whole"
        )
    beginning, chunks = text.beginning(chunks, options, live=source.live)
    if format := format_of(beginning, options):
        raise InputError(f"{source.name} is one {format} document, which does not grow; apply it whole")
    return text.blocks(chunks, source.name, options, growing=True)


def find_parser(
    blocks: Iterator[Block], source: Input, options: Options, *, growing: bool = False
) -> tuple[Parser | None, Block]:
    """The parser, and the lines that were read to find it. None if there is no row, or too few so far."""
    if options.input_format not in (None, "table", *_STATED):
        raise InputError(
            f"there is no input format {shown(options.input_format)}; "
            f"give one of table, {', '.join(_STATED)}, as the others are told from the file"
        )
    head = Block(b"", 1)
    for block in blocks:
        head = Block(head.data + block.data, 1)
        enough = head.end > SAMPLE_ROWS
        if (enough or source.live) and (parser := _parser(head, source.name, options, enough)):
            return parser, head
        if len(head.data) > 4 * LINE_LIMIT or head.end > 20 * SAMPLE_ROWS:
            break
    else:
        return _parser(head, source.name, options, not growing), head
    if parser := _parser(head, source.name, options, True):
        return parser, head
    raise InputError(f"{source.name}: its first lines are all comments or blank; remove them")


def _parser(head: Block, name: str, options: Options, enough: bool) -> Parser | None:
    if options.input_format in _STATED:
        return _STATED[options.input_format](head, name, options) if enough else None
    if options.input_format is None:
        if options.delimiter is None and is_json(head):
            return JsonLines(name)
        if is_matrix_market(head):
            return matrix_market(head, name, options)
        if options.delimiter is None and lists.has_data(head):
            return lists.WithData(name, options)
        if options.header is None and lists.is_metis(head):
            options.note(f"{name} is read as a METIS graph; --input-format table takes each line for a row")
            return lists.Metis(head, name, options)
    layout = find_layout(head, name, options, enough=enough)
    return Delimited(layout, name) if layout else None


def _text_batches(blocks: Iterator[Block], source: Input, options: Options) -> Iterator[Batch]:
    parser, head = find_parser(blocks, source, options)
    if parser is None:
        if is_matrix_market(head):
            raise InputError(f"{source.name}: the matrix is truncated before its size line")
        return
    for block in chain([head.split(parser.start)[1]], blocks):
        yield parser.parse(block)
    parser.finish()


def _only_member(archive: zipfile.ZipFile, name: str) -> Iterator[bytes]:
    members = [item for item in archive.infolist() if not item.is_dir() and "__MACOSX" not in item.filename]
    if len(members) != 1:
        raise InputError(
            f"{name}: the zip archive holds {len(members)} files; unpack it and give one of them"
        )
    try:
        with archive.open(members[0]) as file:
            yield from iter(lambda: file.read(CHUNK_BYTES), b"")
    except (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError):
        raise DamagedArchive(name, "the zip archive is damaged or encrypted") from None


def _refuse_others(head: bytes, name: str) -> None:
    if head.startswith(_OLD_OFFICE):
        raise InputError(f"{name} is an .xls workbook, or one with a password; save it as .xlsx or CSV")
    if head[257:262] == b"ustar" and b"\0" in head[:257]:
        raise InputError(f"{name} is a tar archive; unpack it and give the file inside")
    if head[8:12] == b"DUCK" and b"\0" in head[:64]:
        raise InputError(f"{name} is a DuckDB database, not a file of rows; check the order of the arguments")
