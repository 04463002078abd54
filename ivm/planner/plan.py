"""What the planner hands on: an immutable description of a view, from which all its SQL is generated."""

from dataclasses import dataclass
from typing import Literal

from ivm.operators.select import Select
from ivm.storage.catalog import Dependency
from ivm.storage.layout import Column, Source


@dataclass(frozen=True)
class Ring:
    """A query that counters can keep, one counter for each measure."""

    length: Literal[3, 4]
    #: Whether the keys of layers 0 and 2, and of layers 1 and 3, must differ.
    distinct: tuple[bool, bool]
    #: A measure is its counter's count divided by this.
    divisor: int
    #: For each measure, whether a tuple's weight may be negative.
    signed: tuple[bool, ...]
    #: Whether edges have BIGINT keys. If not, they have BLOB keys.
    integer_keys: bool
    #: If set, there are edges of relation 0 only, and relation i is that one, transposed where flips[i].
    flips: tuple[bool, ...] | None


@dataclass(frozen=True)
class RingQuery:
    """The state is one row of measures m0..mk, each a weighted count of the ring's cycles."""

    ring: Ring
    #: Each relation of the ring, or the first alone if it has flips, as (left, right, w0..wk).
    sides: tuple[Select, ...]
    may_fail: bool


@dataclass(frozen=True)
class JoinQuery:
    """The state has keys g0..gj and measures m0..mk: sums over the join's rows. m0 counts them."""

    #: Its outputs are the keys, and then the integers to sum.
    join: Select
    keys: int
    #: Whether the query has no GROUP BY. Any keys then only split its one row, and the row of NULLs stays.
    single: bool
    may_fail: bool


@dataclass(frozen=True)
class Rerun:
    """The state is the query's rows, as c0..cn, and their `place` if the query orders them."""

    #: The query's text, with a source's position wherever that table is read.
    parts: tuple[str | int, ...]
    width: int
    ordered: bool
    #: It evaluates nothing that the SELECT does not.
    may_fail = False


@dataclass(frozen=True)
class Output:
    """How the view follows from the state, which these expressions call `_ivm_s`."""

    items: tuple[str, ...]
    conditions: tuple[str, ...] = ()
    order: str = ""
    #: With any OFFSET.
    limit: str = ""
    #: The state's keys that are those of GROUP BY, each with its collation.
    group_keys: tuple[str, ...] = ()
    #: If the state splits the query's groups further: the aggregates that put them together again.
    merge_measures: tuple[str, ...] = ()


@dataclass(frozen=True)
class Plan:
    algorithm: str
    #: The one database that holds the sources, if there are any.
    database: str | None
    sources: tuple[Source, ...]
    dependencies: tuple[Dependency, ...]
    columns: tuple[Column, ...]
    #: False if the result is always exactly one row.
    grouped: bool
    ring: Ring | None
    #: (label, text) lines for EXPLAIN.
    notes: tuple[tuple[str, str], ...]
    #: Whether the only column is measure 0, a bare count.
    plain_count: bool
    query: RingQuery | JoinQuery | Rerun
    output: Output
    #: The view's own SELECT.
    select: Rerun
    #: The settings on which the query's meaning may depend.
    settings: tuple[str, ...]

    @property
    def may_fail(self) -> bool:
        """Whether keeping the state can raise an error where the view's SELECT raises none."""
        return self.query.may_fail
