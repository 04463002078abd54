import pytest

from ivm.counting import heavy_light


@pytest.fixture
def tune(monkeypatch):
    """Overrides the kernel's choices for the counters made afterwards."""
    return lambda **choices: monkeypatch.setattr(heavy_light, "TUNING", heavy_light.Tuning(**choices))
