"""Finds the examples in the README and the docs.

A block's language says how it is run; one without a language, or in `text`, is no example. An example that
needs a server is run by a test that has one, which the line above the block names:

    <!-- run by tests/server/test_manual.py -->
"""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]

_BLOCK = re.compile(r"^(?:<!-- run by (\S+) -->\n+)?```(\w*)\n(.*?)^```", re.DOTALL | re.MULTILINE)


def examples(page):
    """Each block's own test (or ''), language and text."""
    return _BLOCK.findall(page.read_text(encoding="utf-8"))


def blocks(page, language, run_by=""):
    return "".join(text for *kind, text in examples(page) if kind == [run_by, language])


def for_each(paths):
    return pytest.mark.parametrize("file", list(paths), ids=lambda file: file.relative_to(ROOT).as_posix())


def pages_in(language):
    return for_each(page for page in PAGES if blocks(page, language))
