import gc
import os

# Tests run two at a time, and their matrices are small.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest
from hypothesis import settings

# As in the command: searching the libraries' many objects for cycles takes a twentieth of the time.
gc.set_threshold(100_000)

pytest.register_assert_rewrite("tests.support")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture
def rng():
    import numpy as np

    return np.random.default_rng(20050401)


@pytest.fixture
def no_figures(monkeypatch):
    """For tests that write a report and do not look at its figures, which are slow to draw."""
    monkeypatch.setattr("ratestudy.report.writing.exhibits", lambda results: ())
