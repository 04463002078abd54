"""How a line of delimited text falls into fields."""

import re
from collections import Counter
from collections.abc import Sequence

from ivm.errors import InputError
from ivm.sources.files.names import is_figure

#: Stands for any run of spaces and tabs.
SPACE = " "
_CANDIDATES = ("\t", ";", ",", "|")
_WORDS = {"tab": "\t", "\\t": "\t", "space": SPACE}
_QUOTED = r'"(?:[^"]|"")*"'


class Dialect:
    """A delimiter, with RFC 4180's quotes. The patterns mean the same to Python and to Arrow's RE2."""

    def __init__(self, delimiter: str) -> None:
        self.delimiter = delimiter
        mark = rf"\x{ord(delimiter):02x}"
        if delimiter == SPACE:
            blank, bare, between = r"[ \t]", r'[^ \t\n"][^ \t\n]*', r"[ \t]+"
            field = f"(?:{_QUOTED}|{bare})"
            self.record = rf"{blank}*(?:{field}(?:{between}{field})*{blank}*)?\n"
            self.unfinished = rf'{blank}*(?:{field}{between})*"(?:[^"]|"")*'
            self.blank = r"^[ \t]*\n"
            self._field = re.compile(rf"{blank}*({field})(?:{between}|$)")
        else:
            blank = "[ ]" if delimiter == "\t" else r"[ \t]"
            bare = rf'[^{mark} \t\n"](?:[^{mark}\n]*[^{mark} \t\n])?'
            field = f"{blank}*(?:({_QUOTED}|{bare}){blank}*)?"
            self.record = rf"{field}(?:{mark}{field})*\n"
            self.unfinished = rf'(?:{field}{mark})*{blank}*"(?:[^"]|"")*'
            self.blank = rf'^(?:[ \t{mark}]|"")*\n'
            self._field = re.compile(rf"{field}(?:{mark}|$)")

    def fields(self, record: str) -> list[str] | None:
        """The fields, trimmed but still in their quotes; None if the quotes do not pair."""
        record = record.removesuffix("\n")
        if '"' not in record:
            parts = (
                re.findall(r"[^ \t]+", record) if self.delimiter == SPACE else record.split(self.delimiter)
            )
            return [part.strip(" \t") for part in parts]
        found, position = [], 0
        while match := self._field.match(record, position):
            found.append(match[1] or "")
            position = match.end()
            if position == len(record):
                ends_open = self.delimiter != SPACE and match[0].endswith(self.delimiter)
                return [*found, ""] if ends_open else found
        return None

    def cells(self, record: str) -> list[str] | None:
        """The fields' values."""
        fields = self.fields(record)
        return fields and [text[1:-1].replace('""', '"') if text.startswith('"') else text for text in fields]


def stated(delimiter: str) -> Dialect:
    delimiter = _WORDS.get(delimiter.lower(), delimiter)
    if len(delimiter) != 1 or not delimiter.isascii() or delimiter in '"\r\n\0':
        raise InputError(f"{delimiter!r} cannot be a delimiter; give one ASCII character, or tab or space")
    return Dialect(delimiter)


def sniff(lines: Sequence[str], source: str) -> Dialect:
    """The dialect that cuts most of these lines into one number of fields, above one."""
    scores = {mark: _agreement(Dialect(mark), lines) for mark in (*_CANDIDATES, SPACE)}
    best = max(_CANDIDATES, key=scores.__getitem__)
    # Spaces also separate the words of a title or a name, so they need a clear lead.
    spaced = [line for line in lines if len(line.split()) > 1]
    unmarked = sum(best not in line for line in spaced)
    if scores[SPACE] > scores[best] and (best == "\t" or not scores[best] or unmarked > max(scores[best], 2)):
        return Dialect(SPACE)
    if best == "\t" and scores[best] and any(_is_spaced_figures(line) for line in lines):
        return Dialect(SPACE)
    if scores[best] == len(lines) and best == "," and all(map(_is_spaced_figures, lines)):
        return Dialect(SPACE)  # "1 2 0,5"
    if scores[best] and best == "," and scores["|"] == scores[best]:
        raise InputError(f"{source}: both ',' and '|' could separate the fields; say which with --delimiter")
    return Dialect(best if scores[best] else ",")


def _agreement(dialect: Dialect, lines: Sequence[str]) -> int:
    widths = Counter(len(dialect.fields(line) or ()) for line in lines)
    return max((times for width, times in widths.items() if width > 1), default=0)


def _is_spaced_figures(line: str) -> bool:
    words = line.strip().split(" ")
    return len(words) > 1 and words[0].isdigit() and is_figure(words[1].split("\t")[0]) and len(words[1]) != 3
