import gc
import os

# Tests run in parallel, and the matrices are small.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest
from hypothesis import settings

from linewalker.kinds.feed.models import design_feed
from linewalker.kinds.table import parse_site
from manifolds import lox_table

gc.set_threshold(50_000)  # as the command does
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def lox():
    return parse_site(lox_table())


@pytest.fixture(scope="session")
def lox_design(lox):
    return design_feed(lox)
