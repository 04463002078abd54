"""Operators whose changes come from a native index, which holds its inputs' rows in memory.

A `Search` gives rows with weights, such as the matches of a pattern. They are never stored as they are. The
stage is a `Searched`: the search with the filters, projections and sums directly above it, all linear. So a
count by account takes the matches a piece at a time, and keeps only its groups.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self, cast

from ivm.operators.bags import weighted
from ivm.operators.expressions import WEIGHT
from ivm.operators.protocol import Delta, Inputs, Operator
from ivm.operators.select import Select
from ivm.operators.sums import Sums


class Carried(NamedTuple):
    """A value that goes through an index and comes out again."""

    #: The type that it travels in.
    cell: str
    #: Its own type, if that has a name that says all of it.
    type: str
    #: Otherwise: which input has it, and an expression for it over the relation that this input reads.
    table: int
    sql: str

    def restored(self, value: str, relations: Sequence[str], is_list: bool = False) -> str:
        if self.type:
            return f"CAST({value} AS {self.type}{'[]' * is_list})"
        model = f"[{self.sql}]" if is_list else self.sql
        return f"cast_to_type({value}, (SELECT {model} FROM {relations[self.table]} AS _ivm_t0))"


@dataclass(frozen=True)
class Search(Operator):
    #: Each reads one relation, and gives the cells that the index holds of a row.
    inputs: tuple[Select, ...]
    #: Their types.
    cells: tuple[tuple[str, ...], ...]
    #: What is sought, in words.
    shape: str

    #: The algorithm that a view with it reports.
    algorithm = "search"

    @property
    def label(self) -> str:
        return f"{self.shape}: found by a search"

    def restored(self, found: str, tables: Sequence[str]) -> str:
        """Its rows with their weights, as an item of FROM, from what the index gives."""
        raise NotImplementedError

    def relations(self, tables: Sequence[str]) -> list[str]:
        return [cells.inputs[0].rows(tables) for cells in self.inputs]

    def changes(self, delta: Delta) -> str:
        raise AssertionError("the changes of a search are given to the Delta")

    def reads(self, columns: set[str]) -> list[set[str]]:
        return [set(cells.columns) for cells in self.inputs]

    def narrowed(self, inputs: tuple[Operator, ...], columns: set[str]) -> Self:
        return replace(self, inputs=cast(tuple[Select, ...], inputs))


@dataclass(frozen=True)
class Searched(Operator):
    """Its *terms* are what some of the search's rows add to it: rows with weights, or else sums by group."""

    #: A `Search`, perhaps under `Select`s of one input, perhaps under a `Sums`.
    body: Operator

    is_stored = True

    @property
    def search(self) -> Search:
        return _bottom(self.body)

    @property
    def is_summed(self) -> bool:
        return isinstance(self.body, Sums)

    @property
    def is_unique(self) -> bool:
        return self.body.is_unique

    @property
    def key(self) -> Sequence[str]:
        return self.body.key

    @property
    def inputs(self) -> tuple[Operator, ...]:
        return self.search.inputs

    @property
    def columns(self) -> list[str]:
        return self.body.columns

    @property
    def label(self) -> str:
        return self.search.label + ", and summed" * self.is_summed

    def rows(self, tables: Sequence[str]) -> str:
        return self.body.rows(tables)

    def changes(self, delta: Delta) -> str:
        """Without an index, it can only be run again."""
        now, before = self.rows(delta.inputs.rows), delta.stored
        return f"({weighted(now, self.columns, '1')} UNION ALL {weighted(before, self.columns, '-1')})"

    def terms(self, found: str, tables: tuple[str, ...]) -> str:
        """A query, from what the index gives."""
        delta = Delta(Inputs(tables, ()), "raw")
        delta.give(self.search, self.search.restored(found, tables))
        if isinstance(self.body, Sums):
            return self.body.terms(delta)
        return weighted(delta.of(self.body), self.columns)

    def compacted(self, terms: str) -> str:
        return self.body.summed(terms) if isinstance(self.body, Sums) else terms

    def rows_of(self, terms: str) -> str:
        """Its rows as an item of FROM, if these are all its terms."""
        if isinstance(self.body, Sums):
            return self.body.rows_of(terms)
        copies = f"SELECT *, unnest(range({WEIGHT})) FROM ({terms})"
        return f"(SELECT {', '.join(self.columns)} FROM ({copies}))"

    def changes_of(self, terms: str, delta: Delta) -> str:
        return self.body.changes_of(terms, delta) if isinstance(self.body, Sums) else f"({terms})"

    def reads(self, columns: set[str]) -> list[set[str]]:
        return self.search.reads(set())

    def narrowed(self, inputs: tuple[Operator, ...], columns: set[str]) -> "Searched":
        def over(operator: Operator) -> Operator:
            own = inputs if isinstance(operator, Search) else (over(operator.inputs[0]),)
            return operator.narrowed(own, set(operator.columns))

        return Searched(over(self.body))


def _bottom(operator: Operator) -> Search:
    return operator if isinstance(operator, Search) else _bottom(operator.inputs[0])
