"""Compressed streams, known by their first bytes and unpacked a bounded piece at a time."""

import bz2
import io
import lzma
import zlib
from collections.abc import Callable, Collection, Iterator
from itertools import chain
from typing import Any

import pyarrow as pa

from ivm.errors import InputError
from ivm.sources.files.inputs import CHUNK_BYTES

#: "BZh" alone could begin a line of text, so the block size and the block's own mark are part of bzip2's.
CODECS = {
    b"\x1f\x8b": "gzip",
    b"\xfd7zXZ\x00": "xz",
    b"\x28\xb5\x2f\xfd": "zstd",
    b"\x04\x22\x4d\x18": "lz4",
} | {b"BZh%d%s" % (size, mark): "bzip2" for size in range(1, 10) for mark in (b"1AY&SY", b"\x17rE8P\x90")}

_PADDING = b' \t\r\n\0,;|"#%'
#: A line costs about as much time as this many bytes. A whole spreadsheet of blank rows is within the limit.
_LINE_BYTES = 32
_PADDING_LIMIT = 80 << 20
_PADDING_RATIO = 1000

_INCREMENTAL: dict[str, Callable[[], Any]] = {
    "gzip": lambda: zlib.decompressobj(zlib.MAX_WBITS | 16),
    "bzip2": bz2.BZ2Decompressor,
    "xz": lzma.LZMADecompressor,
}


def peek(chunks: Iterator[bytes], marks: Collection[bytes]) -> tuple[bytes, Iterator[bytes]]:
    """Enough of the beginning to tell which mark it has, and the whole stream again."""
    head = b""
    while any(len(mark) > len(head) and mark.startswith(head) for mark in marks):
        if (chunk := next(chunks, None)) is None:
            break
        head += chunk
    return head, chain([head] if head else [], chunks)


def decompress(chunks: Iterator[bytes], codec: str, source: str) -> Iterator[bytes]:
    try:
        if codec in _INCREMENTAL:
            yield from _members(chunks, _INCREMENTAL[codec])
        else:
            stream = pa.CompressedInputStream(pa.PythonFile(ChunkFile(chunks), mode="r"), codec)
            yield from iter(lambda: stream.read(CHUNK_BYTES), b"")
    except (EOFError, OSError, zlib.error, lzma.LZMAError) as error:
        state = "truncated" if isinstance(error, EOFError) or "Truncated" in str(error) else "damaged"
        raise DamagedArchive(source, f"the {codec} archive is {state}; fetch or write it again") from None


def without_bombs(chunks: Iterator[bytes], source: str) -> Iterator[bytes]:
    """Unpacked text, unless it is next to nothing but blank lines: those cost time, and bring no row."""
    excess = 0
    for chunk in chunks:
        content = len(chunk.translate(None, _PADDING))
        lines = max(chunk.count(b"\n"), chunk.count(b"\r"))
        excess = max(0, excess + len(chunk) + _LINE_BYTES * lines - _PADDING_RATIO * content)
        if excess > _PADDING_LIMIT:
            raise DamagedArchive(
                source, "the archive unpacks to millions of blank lines or spaces; remove them"
            )
        yield chunk


class DamagedArchive(InputError):
    """Raised where the line is not known. A reader of text adds it."""

    def __init__(self, source: str, cause: str) -> None:
        super().__init__(f"{source}: {cause}")
        self.cause = cause


def _members(chunks: Iterator[bytes], start: Callable[[], Any]) -> Iterator[bytes]:
    """Archives may be concatenated, and padded with zeros."""
    member = None
    for data in chunks:
        full = False
        while data or full:
            if member is None:
                if not (data := data.lstrip(b"\0")):
                    break
                member = start()
            if piece := member.decompress(data, CHUNK_BYTES):
                yield piece
            if member.eof:
                data, member, full = member.unused_data, None, False
            else:
                data, full = getattr(member, "unconsumed_tail", b""), len(piece) == CHUNK_BYTES
    if member is not None:
        raise EOFError


class ChunkFile(io.RawIOBase):
    """Chunks as a file that can be read once."""

    def __init__(self, chunks: Iterator[bytes]) -> None:
        self._chunks = chunks
        self._rest = memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        self._rest = self._rest or memoryview(next(self._chunks, b""))
        size = min(len(buffer), len(self._rest))
        buffer[:size] = self._rest[:size]
        self._rest = self._rest[size:]
        return size
