import pytest

from tests.oracle import CYCLES, TABLES, fill


@pytest.fixture
def path(tmp_path):
    return tmp_path / "rings.duckdb"


@pytest.fixture
def cycles_db(path):
    """A file with the four tables, some rows, and the view `cycles`."""
    import ivm

    with ivm.connect(path) as db:
        db.execute(TABLES)
        fill(db)
        db.create_view("cycles", CYCLES)
        yield db


@pytest.fixture
def no_log_is_long(monkeypatch):
    """In small tables one change makes a long log, and the stored view would never run its delta query."""
    monkeypatch.setattr("ivm.capture.checks.LONG_SHARE", 1000)
