import pytest

from ratestudy.options import Spelling, spelled_as


@pytest.fixture
def as_the_command():
    """For tests that call a reader directly, and check the flags that its messages name."""
    with spelled_as(Spelling.COMMAND):
        yield
