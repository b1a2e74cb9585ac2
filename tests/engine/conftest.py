from types import SimpleNamespace

import pytest

from epijax.engine import arithmetic


@pytest.fixture
def gpu_forms(monkeypatch):
    """Trace sums as for a GPU."""
    monkeypatch.setattr(arithmetic, "current_devices", lambda: (SimpleNamespace(platform="gpu"),))
