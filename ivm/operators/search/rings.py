"""`ivm_rings`: what it means, in plain SQL, and the operator that finds the same rows by a search.

Its edges are a relation of five columns: source, target, time, amount and id.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from ivm.counting.search import MAX_LENGTH, MIN_LENGTH, Rules
from ivm.duck.references import RINGS
from ivm.operators.expressions import WEIGHT, column_names
from ivm.operators.protocol import Delta, Operator
from ivm.operators.search import Carried, Search
from ivm.quoting import literal

NAME = RINGS
COLUMNS = ("length", "vertices", "times", "amounts", "ids")
#: After the table, in order, with their defaults.
PARAMETERS = {
    "source": "",
    "target": "",
    "min_length": "3",
    "max_length": "6",
    "time": "NULL",
    "within": "NULL",
    "amount": "NULL",
    "keeps": "NULL",
    "ties": "false",
    "id": "NULL",
}
EDGE_COLUMNS = ("source", "target", "time", "amount", "id")
BAD_LENGTHS = f"min_length and max_length must be whole numbers from {MIN_LENGTH} to {MAX_LENGTH}, in order"
NEEDS_TIME = "within and keeps need time"
NEEDS_AMOUNT = "keeps needs amount"


class Meaning(NamedTuple):
    """The options as constants of SQL, and the rules that they make."""

    min_length: str
    max_length: str
    within: str
    keeps: str
    ties: str

    def follows(self, time: str, amount: str, next_time: str, next_amount: str) -> str:
        later = f"{time} < {next_time} OR {self.ties} AND {time} = {next_time} OR {_absent(time)}"
        kept = f"{next_amount} <= {amount} AND {next_amount} >= {self.keeps} * {amount}"
        return f"({later})" if self.keeps == "NULL" else f"({later}) AND ({self.keeps} IS NULL OR {kept})"

    def spans(self, first: str, last: str) -> str:
        """A sum that overflows is later than any time."""
        return "true" if self.within == "NULL" else f"coalesce({last} < TRY({first} + {self.within}), true)"

    def starts_here(self, vertices: str, times: str, amounts: str) -> str:
        """Only a ring whose edges all tie could start anywhere."""
        return (
            f"({times}[1] < {times}[-1] OR {self.keeps} IS NOT NULL AND {amounts}[1] > {amounts}[-1] "
            f"OR len(list_filter({vertices}, lambda _ivm_v: _ivm_v < {vertices}[1])) = 0)"
        )

    def query(self, edges: str, check: str = "true") -> str:
        """Paths grow an edge at a time, until they are back at their start."""
        return f"""
            WITH RECURSIVE _ivm_edges AS MATERIALIZED (
                SELECT {either("c0", "c1")} AS u, {either("c1", "c0")} AS v, c2 AS t, c3 AS a, c4 AS i
                FROM {edges} AS _ivm_e(c0, c1, c2, c3, c4) WHERE {check} AND c0 <> c1
            ), _ivm_paths AS (
                SELECT u AS origin, v AS tip, t AS t0, t, a, [u] AS us, [t] AS ts, [a] AS xs, [i] AS ns
                FROM _ivm_edges
                UNION ALL
                SELECT p.origin, e.v, p.t0, e.t, e.a,
                    p.us || [e.u], p.ts || [e.t], p.xs || [e.a], p.ns || [e.i]
                FROM _ivm_paths AS p JOIN _ivm_edges AS e ON e.u = p.tip
                WHERE p.tip <> p.origin AND {self.follows("p.t", "p.a", "e.t", "e.a")}
                    AND {self.spans("p.t0", "e.t")} AND (p.origin <= e.v OR NOT {_absent("e.t")})
                    AND (e.v = p.origin OR len(p.us) + 1 < {self.max_length} AND NOT list_contains(p.us, e.v))
            )
            SELECT len(us) AS length, us AS vertices,
                {_listed("ts")} AS times, {_listed("xs")} AS amounts, {_listed("ns")} AS ids
            FROM _ivm_paths
            WHERE tip = origin AND len(us) >= {self.min_length} AND {self.starts_here("us", "ts", "xs")}"""


def either(value: str, other: str) -> str:
    """A value in the type that it has in common with another."""
    return f"(CASE WHEN true THEN {value} ELSE {other} END)"


def macro_sql(name: str) -> str:
    """What follows CREATE in the macro's definition."""
    meaning = Meaning(*(f'"{option}"' for option in Meaning._fields))
    lengths = f"range({MIN_LENGTH}, {MAX_LENGTH + 1})"
    faults = {
        BAD_LENGTHS: f"NOT coalesce(min_length IN {lengths} AND max_length IN {lengths} "
        "AND min_length <= max_length, false)",
        NEEDS_TIME: f'{_absent("c2")} AND ("within" IS NOT NULL OR keeps IS NOT NULL)',
        NEEDS_AMOUNT: f"{_absent('c3')} AND keeps IS NOT NULL",
    }
    cases = " ".join(f"WHEN {test} THEN error({literal(f'{NAME}: {text}')})" for text, test in faults.items())
    columns = ", ".join(f'"{column}"' for column in EDGE_COLUMNS)
    parameters = [f'"{name}"' + f" := {default}" * bool(default) for name, default in PARAMETERS.items()]
    query = meaning.query(f"(SELECT {columns} FROM query_table(edges))", f"CASE {cases} ELSE true END")
    return f"{name}(edges, {', '.join(parameters)}) AS TABLE {query}"


@dataclass(frozen=True)
class RingsCall(Operator):
    """A call in FROM. It becomes a `Rings` once it is known which of its columns are read."""

    inputs: tuple[Operator, ...]
    meaning: Meaning
    read: frozenset[str] = frozenset()

    is_stored = True
    label = NAME

    @property
    def columns(self) -> list[str]:
        return column_names(len(COLUMNS))

    def rows(self, tables: Sequence[str]) -> str:
        return _renamed(self.meaning.query(self.inputs[0].rows(tables)))

    def changes(self, delta: Delta) -> str:
        raise AssertionError("the planner replaces it")

    def reads(self, columns: set[str]) -> list[set[str]]:
        compared = {"c0", "c1", "c2", *["c3"] * (self.meaning.keeps != "NULL")}
        return [compared | (columns & {"c3", "c4"})]

    def narrowed(self, inputs: tuple[Operator, ...], columns: set[str]) -> "RingsCall":
        return replace(self, inputs=inputs, read=frozenset(columns))


@dataclass(frozen=True)
class Rings(Search):
    """The cells are source, target, those of time, amount and floor that the rules have, and then extras."""

    meaning: Meaning
    rules: Rules
    #: For vertices, times, amounts and ids: the cell that has them and how, or None if they are not needed.
    lists: tuple[tuple[int, Carried] | None, ...]
    #: Whether the index may give too many rings, or start them at the wrong edge. SQL then tries each start.
    is_checked: bool

    @property
    def columns(self) -> list[str]:
        return column_names(len(COLUMNS))

    def rows(self, tables: Sequence[str]) -> str:
        return _renamed(self.meaning.query(self.relations(tables)[0]))

    def restored(self, found: str, tables: Sequence[str]) -> str:
        relations = self.relations(tables)
        lists = [
            f"{each[1].restored(f'_ivm_f.c{at}', relations, True) if each else 'NULL::INTEGER[]'} AS c{at}"
            for at, each in enumerate(self.lists, 1)
        ]
        rows = f"(SELECT c0, {', '.join(lists)}, {WEIGHT} FROM {found} AS _ivm_f)"
        if not self.is_checked:
            return rows
        turned = ", ".join(f"c{at}[k + 1:] || c{at}[:k] AS c{at}" for at in range(1, len(COLUMNS)))
        rows = f"(SELECT c0, {turned}, {WEIGHT} FROM (SELECT *, unnest(range(c0)) AS k FROM {rows}))"
        meaning, tests = self.meaning, [self.meaning.starts_here("c1", "c2", "c3")]
        if self.lists[1]:
            follows = meaning.follows("c2[_ivm_n]", "c3[_ivm_n]", "c2[_ivm_n + 1]", "c3[_ivm_n + 1]")
            tests.append(f"len(list_filter(range(1, c0), lambda _ivm_n: {follows})) = c0 - 1")
            tests.append(meaning.spans("c2[1]", "c2[-1]"))
        return f"(SELECT * FROM {rows} WHERE {' AND '.join(tests)})"


def _absent(value: str) -> str:
    """Whether a column was left at its default."""
    return f"""(typeof({value}) = '"NULL"')"""


def _listed(values: str) -> str:
    """A list that was not asked for gets a type that tables and clients know."""
    chosen = f"""CASE WHEN typeof({values}) = '"NULL"[]' THEN 'absent' ELSE 'given' END"""
    return f"struct_extract({{'given': {values}, 'absent': NULL::INTEGER[]}}, {chosen})"


def _renamed(query: str) -> str:
    return f"(SELECT * FROM ({query}) AS _ivm_r({', '.join(column_names(len(COLUMNS)))}))"
