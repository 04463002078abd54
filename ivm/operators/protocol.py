"""What a relational operator has to offer. Changes are rows with a signed weight, `_ivm_weight`."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from types import MappingProxyType
from typing import TYPE_CHECKING, ClassVar, Literal, NamedTuple, Protocol

from ivm.duck.gates import any_row, gated, small
from ivm.operators.bags import same, weighted
from ivm.operators.expressions import SEQ, WEIGHT, Sql, alias
from ivm.storage.layout import ViewLayout

#: How a table's changes are read. `raw`: as logged. `netted`: each row once. `units`: netted, and then
#: repeated with weight ±1, so that no product with a 64-bit value overflows. `ordered`: with `_ivm_seq`,
#: and with the tables as they were before them.
Form = Literal["raw", "netted", "units", "ordered"]


class Operator(Protocol):
    """An immutable node of a plan."""

    #: Whether its rows are kept in a table. Its rule may read that, and the operators above it only do.
    is_stored: ClassVar[bool] = False
    #: Whether inserts into its inputs only ever give inserts.
    is_monotone: ClassVar[bool] = False
    #: Whether it reads the clock, so that its rows change without a write.
    moves: bool = False

    @property
    def label(self) -> str:
        """What it is and how it is kept, for EXPLAIN."""

    @property
    def reruns(self) -> str:
        """The construct in words, if any change makes it run on its whole input."""
        return ""

    @property
    def is_unique(self) -> bool:
        """Whether it is known to have no row twice."""
        return False

    @property
    def key(self) -> Sequence[str]:
        """The columns by which its rule finds its stored rows."""
        return self.columns

    def is_constant(self, column: str) -> bool:
        """Whether a column is sure to have the same value in every row."""
        return False

    @cached_property
    def scanned(self) -> frozenset[int]:
        """The sources that it reads, at any depth."""
        return frozenset().union(*(child.scanned for child in self.inputs))

    if TYPE_CHECKING:  # a dataclass would take the property for its field's default

        @property
        def inputs(self) -> tuple["Operator", ...]: ...

    @property
    def columns(self) -> list[str]: ...

    def rows(self, tables: Sequence[str]) -> str:
        """Its rows as an item of FROM, given one for each source."""

    def changes(self, delta: "Delta") -> str:
        """Its rule: its changes as an item of FROM, from those of its inputs, which `delta.of` gives.

        A stored operator gives an empty text if it knows that there are none.
        """

    def reads(self, columns: set[str]) -> list[set[str]]:
        """The columns of each input that it takes to give these."""

    def narrowed(self, inputs: tuple["Operator", ...], columns: set[str]) -> "Operator":
        """The same over other inputs, with NULL for any column but these if that saves work."""


class Inputs(NamedTuple):
    """One item of FROM for each source of a plan: a quoted name or a query in parentheses."""

    #: The tables after the changes.
    rows: tuple[str, ...]
    #: The changes, not netted.
    changes: tuple[str, ...]
    #: Whether each source has any changes, if known. DuckDB takes long to plan a join, even of nothing.
    changed: tuple[bool, ...] | None = None
    #: Whether each has any deletes, if known.
    shrunk: tuple[bool, ...] | None = None
    #: The number of changes of those sources of which no whole row both comes and goes.
    netted: Mapping[int, int] = MappingProxyType({})

    @classmethod
    def of(cls, layout: ViewLayout, log: str) -> "Inputs":
        """A view's tables, with the changes in `log`."""
        changes = []
        for index, slots in enumerate(layout.slots):
            renamed = [
                f"{slot} AS {column}" for slot, column in zip(slots, layout.columns(index), strict=True)
            ]
            changes.append(
                f"(SELECT {', '.join([*renamed, f'weight AS {WEIGHT}'])} FROM {log} AS _ivm_entry "
                f"WHERE _ivm_entry.source = {index})"
            )
        return cls(layout.tables, tuple(changes))


class Term(NamedTuple):
    """One join of the sum that is a `Select`'s rule."""

    tables: list[str]
    weight: str
    conditions: tuple[str, ...]
    outputs: tuple[Sql, ...]
    #: The position of a change. Only a `Select` of one input has its changes in order.
    seq: str = f"{alias(0)}.{SEQ}"


class Delta:
    """Writes the changes of operators for one statement, and collects the CTEs that they share.

    A refresh uses a subclass, which runs each shared query at once and so knows which are empty.
    """

    #: The column by which rows are sought among many stored ones. It has an index if they are very many.
    sought: str | None = None

    def __init__(
        self, inputs: Inputs, form: Form, stored: str = "", inexact: Mapping[str, str] = MappingProxyType({})
    ) -> None:
        self.inputs, self.form, self.ordered = inputs, form, form == "ordered"
        #: For a stored operator: its rows before the changes, and the columns whose equal values can differ.
        self.stored, self.inexact = stored, inexact
        self._known: dict[Operator, str] = {}
        self._ctes: list[str] = []

    def of(self, operator: Operator) -> str:
        if operator not in self._known:
            self._known[operator] = operator.changes(self)
        return self._known[operator]

    def give(self, operator: Operator, changes: str) -> None:
        """For an operator whose changes are worked out elsewhere."""
        self._known[operator] = changes

    def unchanged(self, operator: Operator) -> str:
        """No changes, with the operator's columns."""
        rows, seq = operator.rows(self.inputs.rows), f", 0 AS {SEQ}" * self.ordered
        return f"(SELECT *, 0 AS {WEIGHT}{seq} FROM {rows} AS _ivm_r WHERE false)"

    def few(self, select: str, like: str | None = None) -> str:
        """`share`, for a query whose rows are expected to be few. `like` is one with the same columns."""
        return self.share(small(select))

    def is_empty(self, changes: str) -> bool:
        """Whether a shared query is known to have no rows."""
        return False

    def if_any(self, changes: str, rows: str) -> str:
        """Rows that need not be read unless there are changes."""
        return gated(rows, any_row([changes]))

    def finding(self, changes: str, columns: Sequence[str], stored: str, other: str) -> str:
        """A join condition between two aliases: a stored row equals a change in these columns."""
        return same(columns, stored, other)

    def found(self, rows: str) -> None:
        """These stored rows, with their rowids, are all that can leave."""

    def replace(self, operator: Operator, changes: str, new: Callable[[str], str]) -> str:
        """The changes of an operator whose stored rows with the keys of `changes` give way to others.

        `new` gives those as an item of FROM, from the name of the old ones.
        """
        old = self.share(rows_like(self, self.stored, changes, operator.key))
        return (
            f"({weighted(new(old), operator.columns, '1')} UNION ALL {weighted(old, operator.columns, '-1')})"
        )

    def joined(self, select: Operator, changing: list[int]) -> list[Term] | None:
        """The terms of a join's rule, if there is a better way to them than a join for each."""
        return None

    def share(self, select: str, materialized: bool = True) -> str:
        """The name of a new CTE."""
        name = f"_ivm_c{len(self._ctes)}"
        self._ctes.append(f"{name} AS {'' if materialized else 'NOT '}MATERIALIZED ({select})")
        return name

    def statement(self, select: str) -> str:
        return f"WITH {', '.join(self._ctes)} {select}" if self._ctes else select


def walk(operator: Operator) -> Iterator[Operator]:
    yield operator
    for child in operator.inputs:
        yield from walk(child)


def rows_like(delta: Delta, rows: str, changes: str, columns: Sequence[str]) -> str:
    """A query for the rows that equal one of the changes in these columns."""
    condition = delta.finding(changes, columns, "_ivm_r", "_ivm_d")
    return f"FROM {rows} AS _ivm_r SEMI JOIN {changes} AS _ivm_d ON {condition}"
