"""Keeps a user's text from being obeyed by the program that shows it: a terminal, or a spreadsheet."""

import re

#: With those that turn the text after them right to left.
_CONTROLS = re.compile(r"[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")
_NUMBER = re.compile(r"[-+]?\d+(\.\d+)?([eE][-+]?\d+)?", re.ASCII)
#: Where cells are separated by semicolons or tabs, one also begins after those, whatever the quotes say.
_FORMULA = re.compile(r"""(^(?=[\t\r])|(?:^|[;\t\r\n])(?=(?:[^\S\t\r\n]|")*+[-=+@－＝＋＠]))""")


def printable(text: str) -> str:
    """Text from a file or a table must not move the cursor, or break a line."""
    return _CONTROLS.sub(lambda match: repr(match[0])[1:-1], text)


def escaped_json(text: str) -> str:
    """The same JSON value. JSON's writers leave the controls above ASCII as they are."""
    return _CONTROLS.sub(lambda match: " " if match[0] in "\t\r\n" else f"\\u{ord(match[0]):04x}", text)


def inert(cell: str) -> str:
    """With an apostrophe before whatever could begin a formula. A number is none.

    >>> inert("=1+1"), inert("-1.5"), inert("a;@b")
    ("'=1+1", '-1.5', "a;'@b")
    """
    return cell if _NUMBER.fullmatch(cell) else _FORMULA.sub(r"\1'", cell)
