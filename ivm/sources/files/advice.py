"""Messages name options as the command line spells them. This fits them to whoever is asking."""

import re
from collections.abc import Callable, Collection
from itertools import pairwise

#: A quoted value or name of the user's, which is left alone, or the pattern that follows.
_SKIPPING_QUOTES = r"""(?<!\w)(?:'(?:[^'\\]|\\.)*'|"[^"]*")|"""
_OPTION = re.compile(_SKIPPING_QUOTES + r"(?<![\w/-])(--[a-z][-a-z]+)(?![\w.]\w)")
_CLAUSE = re.compile(_SKIPPING_QUOTES + r"(; or |; |, or )")
_WITH_VALUE = re.compile(_SKIPPING_QUOTES + r"(?<![\w/-])--([a-z][-a-z]+)(?: (X,Y|\d+\b|point|comma))?")
_FLAGS = {"header": "header=True", "no-header": "header=False", "skip-absent": "skip_absent=True"}


def only(message: str, lacking: Collection[str]) -> str:
    """The message without the clauses that advise one of these options.

    >>> only("f: not UTF-8; save it as UTF-8, or name its --encoding", ["--encoding"])
    'f: not UTF-8; save it as UTF-8'
    """
    cuts = [0, *(match.start() for match in _CLAUSE.finditer(message) if match[1]), len(message)]
    cause, *clauses = (message[start:end] for start, end in pairwise(cuts))
    was_dropped = False
    for clause in clauses:
        if any(match[1] in lacking for match in _OPTION.finditer(clause)):
            was_dropped = True
        else:
            cause += re.sub("^[;,] or ", "; ", clause) if was_dropped else clause
            was_dropped = False
    return cause


def for_python(keywords: Collection[str]) -> Callable[[str], str]:
    """What respells a message for a function that has these keywords.

    >>> for_python(["header", "columns"])("f: say which with --no-header, or --columns X,Y; try --resume")
    'f: say which with header=False, or columns=[X, Y]'
    """

    def keyword(name: str) -> str:
        return name.removeprefix("no-").replace("-", "_")

    def respelled(match: re.Match[str]) -> str:
        name, value = match[1], match[2]
        if name is None or keyword(name) not in keywords:
            return match[0]
        written = "" if value is None else "[X, Y]" if value == "X,Y" else repr(value)
        return _FLAGS.get(name) or f"{keyword(name)}={written}"

    def fitted(message: str) -> str:
        named = {match[1] for match in _OPTION.finditer(message) if match[1]}
        lacking = {option for option in named if keyword(option[2:]) not in keywords}
        return _WITH_VALUE.sub(respelled, only(message, lacking))

    return fitted


def for_sql(options: Collection[str], message: str) -> str:
    """The message for a source that has these options.

    >>> for_sql(["from_start", "key"], "f was replaced; apply it with --from-start; or try --trace")
    'f was replaced; apply it with from_start=true, in a new CREATE SOURCE'
    """
    message = for_python(options)(message.replace("ask to skip absent rows", "set --skip-absent"))
    message = message.replace("from_start=", "from_start=true, in a new CREATE SOURCE")
    return message.replace("columns=[X, Y]", "columns='X,Y'")
