"""The text formats that have no row on each line: a JSON array, or a graph's description."""

import re
from collections.abc import Iterator
from dataclasses import replace

from ivm.sources.files import text
from ivm.sources.files.batch import Batch, Options
from ivm.sources.files.graphs.dot import dot
from ivm.sources.files.graphs.edges import EdgeTable
from ivm.sources.files.graphs.gml import gml
from ivm.sources.files.graphs.markup import markup
from ivm.sources.files.graphs.pajek import pajek
from ivm.sources.files.json_lines import json_document

_DOT_BLANK = r"(?:\s++|(?://|#).*+|/\*(?s:.*?)\*/)*+"
_DOT_NAME = r'(?:"(?:[^"\\]|\\.)*+"|[-\w.]++)'
#: How each begins.
_FORMATS = {
    "JSON": r"\s*+(?:\[\s*+[\[{\]]|[\[{][ \t]*\n)",
    "XML": r"\s*+<(?:\?xml|!--|!DOCTYPE|(?:\w+:)?(?:graphml|gexf)\b)",
    "GML": r'(?:\s++|#.*+|(?!graph\b)[A-Za-z]\w*+\s++(?:"[^"]*+"|[-\d.]++))*+graph\s*+\[',
    "DOT": rf"(?i:{_DOT_BLANK}(?:strict\s+)?(?:di)?graph\b{_DOT_BLANK}{_DOT_NAME}?{_DOT_BLANK}\{{)",
    "Pajek": r"(?i:(?:\s++|%.*+)*+\*(?:network|vertices)\b)",
}
_GRAPHS = {"XML": markup, "GML": gml, "DOT": dot, "Pajek": pajek}
_DECLARED_ENCODING = re.compile(r"""\s*<\?xml[^>]*encoding=["'](?!utf)([-\w]+)""", re.IGNORECASE)


def format_of(beginning: str, options: Options) -> str | None:
    if options.input_format or options.delimiter:
        return None
    return next((name for name, pattern in _FORMATS.items() if re.match(pattern, beginning)), None)


def document(
    format: str, beginning: str, chunks: Iterator[bytes], source: str, options: Options
) -> Iterator[Batch]:
    if declared := _DECLARED_ENCODING.match(beginning):
        options = replace(options, encoding=options.encoding or declared[1])
    blocks = text.blocks(chunks, source, options, whole_lines=format not in ("JSON", "XML"))
    if format == "JSON":
        return json_document(blocks, source)
    table = EdgeTable(source, options)
    return table.batches(_GRAPHS[format](blocks, table))
