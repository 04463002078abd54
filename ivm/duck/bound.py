"""What a `Binder` says of tables, functions and expressions."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

from ivm.duck.tokens import Path
from ivm.quoting import fold

Json = dict[str, Any]


@dataclass(frozen=True)
class Entry:
    """A table or a plain view."""

    database: str
    #: Outermost first: schemas can nest.
    schemas: Path
    name: str
    #: The CREATE statement of a view; None for a table.
    definition: str | None = None

    @property
    def path(self) -> Path:
        return self.database, *self.schemas, self.name


@dataclass(frozen=True)
class Function:
    """All the overloads of one function."""

    database: str
    schema: str
    name: str
    #: `client` is a function that a program registered, such as a Python UDF.
    kind: Literal["scalar", "aggregate", "macro", "client"]
    #: Whether no overload is sure to give the same result in every query.
    unstable: bool = False
    #: Whether some overload is not. For most functions, that is the one that takes a TIMESTAMPTZ.
    partly_unstable: bool = False
    #: The bodies of a macro.
    bodies: tuple[str, ...] = ()


@dataclass(frozen=True)
class Bound:
    """An expression as DuckDB bound it, with its implicit casts and collations spelled out."""

    #: As in SQL for a decimal, and otherwise without parameters: ENUM, LIST, STRUCT.
    type: str
    #: The function called, `cast`, or "" for anything else.
    function: str = ""
    arguments: tuple["Bound", ...] = ()
    collation: str = ""
    #: The types that are nested in this one, at any depth, and COLLATE if one of them has a collation.
    nested: frozenset[str] = frozenset()
    #: The same types, each after the names of the fields that lead to it.
    fields: frozenset[tuple[str, ...]] = frozenset()
    #: The value of a constant: text, an integer, or (months, days, microseconds) for an interval.
    value: object = None
    #: Whether it is a TRY_CAST, or stands inside TRY.
    tried: bool = False
    #: JSON is a VARCHAR under another name.
    is_json: bool = False

    @property
    def exact(self) -> bool:
        """Whether values that compare equal cannot be told apart."""
        return not self.collation and not ({self.type} | self.nested) & _INEXACT

    @property
    def spelled_as(self) -> str:
        """The type that `spelling` has to know of."""
        return "VARIANT" if "VARIANT" in self.nested else self.type


class Binding:
    """A bound query, from the JSON of its plan. Most callers want only its outputs."""

    def __init__(self, plan: Json, default_collation: str) -> None:
        self._plan, self._collation = plan, default_collation
        #: Its select list, if it ends in a projection.
        self.outputs = tuple(_bound(node, default_collation) for node in plan.get("expressions", ()))

    @cached_property
    def calls(self) -> tuple[Bound, ...]:
        """Every call and cast, anywhere in it."""
        tried = set(map(id, objects([node for node in self._nodes if node.get("type") == "OPERATOR_TRY"])))
        calls = [node for node in self._nodes if "expression_class" in node and "qname" in node]
        return tuple(_bound(node, self._collation, id(node) in tried) for node in calls)

    @cached_property
    def tables(self) -> frozenset[Path]:
        gets = [node for node in self._nodes if node.get("type") == "LOGICAL_GET"]
        scans = [
            node.get("function_data") or {} for node in gets if node["qname"]["path"][-1] not in SEQUENCES
        ]
        return frozenset(tuple(scan.get("qualified_name", {}).get("path", ())) for scan in scans)

    @cached_property
    def sequences(self) -> frozenset[str]:
        """The types that `range` and `generate_series` step through in FROM."""
        gets = [node for node in self._nodes if node.get("type") == "LOGICAL_GET"]
        steps = [node for node in gets if node["qname"]["path"][-1] in SEQUENCES - {"unnest"}]
        return frozenset(node["returned_types"][0]["id"] for node in steps)

    @cached_property
    def added_casts(self) -> frozenset[str]:
        """The types of the casts that have no place in the query's text."""
        added = [node for node in self._nodes if node.get("query_location") == _NOWHERE and "qname" in node]
        return frozenset(node["return_type"]["id"] for node in added if node["qname"]["path"][-1] == "__cast")

    @cached_property
    def types(self) -> frozenset[str]:
        """The types of all its expressions, and those nested in them."""
        expressions = [node for node in self._nodes if "expression_class" in node]
        types = objects([node.get("return_type") or node.get("value") for node in expressions])
        return frozenset(part["id"] for part in types if "id" in part)

    @cached_property
    def _nodes(self) -> list[Json]:
        return list(objects(self._plan))


SUMMABLE = frozenset({"count_star", "count", "sum", "avg", "mean", "count_if", "countif"})
_INEXACT = frozenset({"COLLATE", "INTERVAL", "FLOAT", "DOUBLE", "VARIANT"})
_NOWHERE = (1 << 64) - 1
#: The table functions whose rows follow from their arguments alone.
SEQUENCES = frozenset({"unnest", "range", "generate_series"})


def objects(tree: object) -> Iterator[Json]:
    pending = [tree]
    while pending:
        node = pending.pop()
        if isinstance(node, dict):
            yield node
            pending.extend(node.values())
        elif isinstance(node, list):
            pending.extend(node)


def _bound(node: Json, default_collation: str, tried: bool = False, depth: int = 6) -> Bound:
    """An expression, down to a depth that is enough for any chain of collations."""
    constant = node["value"] if node["expression_class"] == "BOUND_CONSTANT" else {}
    kind = constant.get("type") or node.get("return_type") or {"id": ""}
    details = kind.get("type_info") or {}
    inner = list(objects(list(details.values())))
    name = node.get("qname", {}).get("path", [""])[-1]
    value = constant.get("value")
    if kind["id"] == "INTERVAL" and value:
        value = value.get("months", 0), value.get("days", 0), value.get("micros", 0)
    children = node.get("children", ()) if depth else ()
    nested = {part["id"] for part in inner if "id" in part}
    collated = any(part.get("collation") for part in inner) or (default_collation and "VARCHAR" in nested)
    return Bound(
        type=f"DECIMAL({details['width']},{details['scale']})" if kind["id"] == "DECIMAL" else kind["id"],
        function="cast" if name == "__cast" else name,
        arguments=tuple(_bound(child, default_collation, tried, depth - 1) for child in children),
        collation=details.get("collation") or (default_collation if kind["id"] == "VARCHAR" else ""),
        nested=frozenset(nested | {"COLLATE"} if collated else nested),
        fields=frozenset(_fields(kind)),
        value=value if isinstance(value, str | int | tuple) else None,
        tried=tried or (name == "__cast" and node["function_data"]["try_cast"]),
        is_json=details.get("alias") == "JSON",
    )


def _fields(kind: Json, path: Path = ()) -> Iterator[Path]:
    details = kind.get("type_info") or {}
    if "child_type" in details:
        yield from _fields(details["child_type"], path)
    for field in details.get("child_types", ()):
        yield from _fields(field["second"], (*path, fold(field["first"])))
    yield (*path, kind["id"])
