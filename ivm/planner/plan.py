"""What the planner hands on: an immutable description of a view, from which all its SQL is generated."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ivm.operators.protocol import Operator
from ivm.operators.ring_edges import Ring, RingQuery
from ivm.operators.sums import Sums
from ivm.storage.catalog import Dependency
from ivm.storage.layout import Column, Source


@dataclass(frozen=True)
class JoinQuery:
    """The state has keys g0..gj and measures m0..mk: sums over the join's rows. m0 counts them."""

    sums: Sums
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

    def text(self, tables: Sequence[str]) -> str:
        return "".join(tables[part] if isinstance(part, int) else part for part in self.parts)


class Stage(NamedTuple):
    """An operator whose rows are stored. Later stages scan it as one more source, after the tables."""

    operator: Operator
    columns: tuple[Column, ...]


@dataclass(frozen=True)
class Stages:
    """Any other query: each stage takes the changes of those before it. The state is the last one's rows."""

    stages: tuple[Stage, ...]
    #: Its rules try expressions on rows that the SELECT never pairs.
    may_fail = True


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
    #: How those are shown, where they are merged: of equal values, the one whose spelling comes first.
    shown_keys: tuple[str, ...] = ()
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
    query: RingQuery | JoinQuery | Stages | Rerun
    output: Output
    #: The view's own SELECT.
    select: Rerun
    #: The settings on which the query's meaning may depend.
    settings: tuple[str, ...]
    #: The zone in which it has to be computed, if that matters. Its output is then the same in any zone.
    timezone: str | None
    #: Whether it reads the clock, and so changes without a write.
    moves: bool
    #: The construct that makes the algorithm `recompute`, if the user did not ask for that.
    reruns: str

    @property
    def stages(self) -> tuple[Stage, ...]:
        return self.query.stages if isinstance(self.query, Stages) else ()

    @property
    def may_fail(self) -> bool:
        """Whether keeping the state can raise an error where the view's SELECT raises none."""
        return self.query.may_fail or any(source.view for source in self.sources)
