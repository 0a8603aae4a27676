import pytest

from tests.data import needed
from tests.postgres import own_postgres, programs


@pytest.fixture
def postgres():
    """A server of the test's own, which it may stop."""
    needed(programs(), "PostgreSQL")
    with own_postgres() as server:
        yield server
