import pytest

from tests.strategies.general import only_by_changes


@pytest.fixture
def by_changes(monkeypatch):
    only_by_changes(monkeypatch)
