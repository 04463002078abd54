"""How changes to base tables reach a view's log: by triggers, or by comparing the tables with a copy."""

from collections.abc import Callable

from ivm.capture.diff import DiffCapture
from ivm.capture.protocol import Capture
from ivm.capture.triggers import TriggerCapture
from ivm.storage.catalog import Record
from ivm.storage.layout import ViewLayout

CAPTURES: dict[str, Callable[[ViewLayout], Capture]] = {"triggers": TriggerCapture, "diff": DiffCapture}


def capture_of(record: Record, is_stored: bool = False) -> Capture:
    """With `is_stored`, its SQL is fit to be stored in the database."""
    return CAPTURES[record.capture](record.layout.as_stored() if is_stored else record.layout)
