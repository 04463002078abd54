"""Bytes to blocks of whole lines: UTF-8, each line ended by one line feed."""

import codecs
import re
from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ivm.errors import InputError
from ivm.sources.files.batch import LINE_LIMIT, Ints, Options, line_error
from ivm.sources.files.compression import DamagedArchive, peek

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_UNMARKED = {"utf-16-le": rb"([^\0]\0){2}", "utf-16-be": rb"(\0[^\0]){2}"}
_NOT_ASCII = re.compile(rb"[\x80-\xff]")
_HIGH_BYTES = bytes(range(0x80, 0x100))
_BEGINNING_BYTES = 1 << 16

TOO_LONG = f"the line is longer than the limit of {LINE_LIMIT >> 20} MiB"


class Block(NamedTuple):
    data: bytes
    #: The number of the first line, from 1.
    line: int

    @property
    def end(self) -> int:
        """The number of the line that follows."""
        return self.line + self.data.count(b"\n")

    def offsets(self) -> Ints:
        """Where each line starts, and where the last one ends."""
        return np.concatenate(([0], np.flatnonzero(np.frombuffer(self.data, np.uint8) == ord("\n")) + 1))

    def lines(self) -> Iterator[tuple[int, str]]:
        """Each line with its number."""
        return enumerate(self.data.decode().split("\n")[:-1], self.line)

    def split(self, line: int) -> tuple["Block", "Block"]:
        """The lines before this one, and the others."""
        line = min(max(line, self.line), self.end)
        cut = int(self.offsets()[line - self.line])
        return Block(self.data[:cut], self.line), Block(self.data[cut:], line)


def cut(data: bytes, offsets: Ints) -> pa.Array:
    """The pieces of a text, without a copy."""
    return pa.LargeStringArray.from_buffers(len(offsets) - 1, pa.py_buffer(offsets), pa.py_buffer(data))


def beginning(chunks: Iterator[bytes], options: Options, *, live: bool) -> tuple[str, Iterator[bytes]]:
    """Enough of a text to tell its format, or what has come of it, and the whole stream again."""
    encoding, chunks = _encoding(chunks, options.encoding)
    head, taken = b"", []
    try:
        while len(head) < _BEGINNING_BYTES and not (live and head.strip()) and (chunk := next(chunks, None)):
            head += chunk
            taken.append(chunk)
    except DamagedArchive as error:
        chunks = _failing(error)  # for `blocks`, which knows the line
    try:
        text = head[:_BEGINNING_BYTES].decode(encoding or "utf-8", errors="replace")
    except UnicodeError:
        text = ""
    return text.removeprefix("\ufeff").replace("\r", "\n"), chain(taken, chunks)


def _failing(error: Exception) -> Iterator[bytes]:
    yield b""
    raise error


def blocks(
    chunks: Iterator[bytes], source: str, options: Options, *, growing: bool = False, whole_lines: bool = True
) -> Iterator[Block]:
    """In a `growing` file, a last line without its end may be half written, and is left out.

    Without `whole_lines`, a block ends with any ASCII character, and a line may be of any length.
    """
    line, rest = 1, b""
    try:
        encoding, chunks = _encoding(chunks, options.encoding)
        recode = _Guess(source, options) if encoding is None else None
        for chunk in _line_feeds(chunks if encoding is None else _decoded(chunks, encoding)):
            data = rest + chunk
            end = data.rfind(b"\n") + 1 if whole_lines else len(data.rstrip(_HIGH_BYTES))
            block, rest = Block(data[:end], line), data[end:]
            if (
                whole_lines
                and end > LINE_LIMIT
                and len(long := np.flatnonzero(np.diff(block.offsets()) > LINE_LIMIT + 1))
            ):
                raise line_error(source, line + int(long[0]), TOO_LONG)
            if end:
                yield _checked(recode(block) if recode else block, source)
                line = block.end
            if len(rest) > LINE_LIMIT:
                raise line_error(source, line, TOO_LONG)
    except DamagedArchive as error:
        raise line_error(source, line, error.cause) from None
    except UnicodeError:
        raise line_error(
            source, line, f"the text is not {encoding}; save it as UTF-8, or name its --encoding"
        ) from None
    if rest and growing:
        options.note(f"{source}, line {line} has no line end yet, and is left for the next run")
    elif rest:
        block = Block(rest + b"\n", line)
        yield _checked(recode(block) if recode else block, source)


def decoded(chunks: Iterator[bytes], source: str, options: Options) -> str:
    """A whole text, such as a script."""
    return b"".join(block.data for block in blocks(chunks, source, options)).decode()


def _checked(block: Block, source: str) -> Block:
    if (nul := block.data.find(b"\0")) >= 0:
        raise line_error(
            source,
            block.line + block.data.count(b"\n", 0, nul),
            "there is a NUL byte, so this is not text in UTF-8; save it as that, or name its --encoding",
        )
    # Files that were joined with cat have a mark at the start of each part.
    data = block.data.removeprefix(codecs.BOM_UTF8).replace(b"\n" + codecs.BOM_UTF8, b"\n")
    return Block(data, block.line)


def _encoding(chunks: Iterator[bytes], stated: str | None) -> tuple[str | None, Iterator[bytes]]:
    if stated is not None:
        try:
            "".encode(stated)
            b"\0\0\0\0".decode(stated)
        except (LookupError, ValueError):
            raise InputError(f"there is no encoding {stated!r}; try utf-8, utf-16 or cp1252") from None
        return stated, chunks
    head, chunks = peek(chunks, _MARKS)
    marked = (name for mark, name in _MARKS.items() if head.startswith(mark))
    unmarked = (name for name, pattern in _UNMARKED.items() if re.match(pattern, head))
    return next(marked, None) or next(unmarked, None), chunks


def _decoded(chunks: Iterator[bytes], encoding: str) -> Iterator[bytes]:
    decoder = codecs.getincrementaldecoder(encoding)()
    for chunk in chunks:
        state = decoder.getstate()
        try:
            yield decoder.decode(chunk).encode()
        except UnicodeDecodeError as error:
            # The lines before the fault go first, so that the error gets the right number.
            decoder.setstate(state)
            yield decoder.decode(chunk[: max(0, len(chunk) - len(error.object) + error.start)]).encode()
            raise
    yield decoder.decode(b"", final=True).encode()


def _line_feeds(chunks: Iterator[bytes]) -> Iterator[bytes]:
    after_return = False
    for chunk in filter(None, chunks):
        data = chunk.removeprefix(b"\n") if after_return else chunk
        after_return = chunk.endswith(b"\r")
        yield data.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in data else data


class _Guess:
    """Unmarked text is UTF-8, or Windows-1252 if none of it is. A mixture would split one key in two."""

    def __init__(self, source: str, options: Options) -> None:
        self._source = source
        self._options = options
        self._encoding: str | None = None

    def __call__(self, block: Block) -> Block:
        if block.data.isascii():
            return block
        try:
            block.data.decode()
            fault = None
        except UnicodeDecodeError as error:
            fault = error.start
        if fault is None and self._encoding != "cp1252":
            self._encoding = "utf-8"
            return block
        if fault is not None and self._encoding != "utf-8" and block.data.decode(errors="ignore").isascii():
            try:
                recoded = Block(block.data.decode("cp1252").encode(), block.line)
            except UnicodeDecodeError as error:
                fault = error.start
            else:
                if self._encoding is None:
                    self._options.note(
                        f"{self._source}, line {self._line(block, fault)} is not UTF-8, "
                        "so the file is read as Windows-1252; --encoding names another"
                    )
                self._encoding = "cp1252"
                return recoded
        raise line_error(
            self._source,
            self._line(block, fault),
            "the file is neither all UTF-8 nor all Windows-1252; save it as UTF-8, or name its --encoding",
        )

    @staticmethod
    def _line(block: Block, offset: int | None) -> int:
        if offset is None:
            offset = next(_NOT_ASCII.finditer(block.data)).start()
        return block.line + block.data.count(b"\n", 0, offset)
