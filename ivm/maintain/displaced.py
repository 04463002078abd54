"""The views that have lost a table to a rename or a DROP in the current transaction or script.

Until that ends, another table may take the name, and the view then follows the name, as a plain view does.
"""

from dataclasses import dataclass, field

from ivm.storage.catalog import Record
from ivm.storage.connection import Name


@dataclass
class Moves:
    #: The view as it was before them.
    record: Record
    #: What each table or plain view that it names is called now.
    names: dict[Name, Name] = field(default_factory=dict)


@dataclass
class Displaced:
    #: Both by the key of the view's name.
    moves: dict[tuple[str, str, str], Moves] = field(default_factory=dict)
    #: The views that lack something now, which stands in the way of COMMIT.
    broken: dict[tuple[str, str, str], str] = field(default_factory=dict)
    #: The open transaction, if they belong to one.
    transaction: int | None = None

    def __bool__(self) -> bool:
        return bool(self.moves or self.broken)

    def enter(self, transaction: int | None) -> None:
        """Forget what belongs to another transaction, which may have ended on the plain connection."""
        if transaction != self.transaction:
            self.forget()
            self.transaction = transaction

    def transaction_ended(self) -> None:
        if self.transaction is not None:
            self.enter(None)

    def script_ended(self) -> None:
        if self.transaction is None:
            self.forget()

    def forget(self) -> None:
        self.moves.clear()
        self.broken.clear()
