import pytest

from linewalker.logs import spool, text
from small_logs import Reading


@pytest.fixture
def read(tmp_path):
    return Reading(tmp_path)


@pytest.fixture
def small_batches(monkeypatch):
    """So that a short log crosses every boundary that a long one does."""
    monkeypatch.setattr(text, "_BATCH", 700)
    monkeypatch.setattr(spool, "_CHUNK_CELLS", 4 * 37)
