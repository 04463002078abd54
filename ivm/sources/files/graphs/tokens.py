"""The words of a language in which line ends mean nothing."""

import re
from collections.abc import Iterable, Iterator

from ivm.errors import InputError
from ivm.sources.files.batch import DEPTH_LIMIT, LINE_LIMIT, line_error, shown
from ivm.sources.files.text import Block


class Tokens:
    """`kind` is the pattern's group that matched the next token, or "end". Group `blank` is skipped."""

    def __init__(self, blocks: Iterable[Block], pattern: re.Pattern[str], source: str) -> None:
        self._source = source
        self.line = 1
        self._rest = self._scan(blocks, pattern)
        self.kind, self.text = next(self._rest)

    def take(self) -> str:
        text = self.text
        self.kind, self.text = next(self._rest, ("end", ""))
        return text

    def accept(self, mark: str) -> bool:
        return self.kind == "mark" and self.text == mark and bool(self.take())

    def expected(self, what: str) -> InputError:
        found = "the file is truncated" if self.kind == "end" else f"found {shown(self.text)}"
        return self.error(f"expected {what}, but {found}")

    def check_depth(self, depth: int) -> None:
        if depth > DEPTH_LIMIT:
            raise self.error(f"the brackets are nested deeper than the limit of {DEPTH_LIMIT}")

    def error(self, cause: str) -> InputError:
        return line_error(self._source, self.line, cause)

    def _scan(self, blocks: Iterable[Block], pattern: re.Pattern[str]) -> Iterator[tuple[str, str]]:
        """A block ends with a line, so only a quote or a comment can be cut, and then nothing matches."""
        text = ""
        for block in blocks:
            text, position = text + block.data.decode(), 0
            while match := pattern.match(text, position):
                token, position = match[0], match.end()
                if match.lastgroup != "blank":
                    yield match.lastgroup or "", token
                self.line += token.count("\n")
            if len(text := text[position:]) > LINE_LIMIT:
                break
        if text:
            raise self.error(f"cannot read {shown(text.partition(chr(10))[0])}, or it opens and never closes")
        yield "end", ""
