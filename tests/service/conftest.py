import os
import secrets
from contextlib import ExitStack, contextmanager

import psycopg
import pytest
import sqlalchemy as sa

from tests.data import ROOT
from tests.service.console.browser import User, chromium
from tests.service.harness import Server


@contextmanager
def new_database():
    """The URL of an empty PostgreSQL database if the run is set up for that, else None."""
    url = os.environ.get("STAGEWISE_TEST_POSTGRES")
    if not url:
        yield None
        return
    name = f"stagewise_test_{secrets.token_hex(6)}"
    with psycopg.connect(url, autocommit=True) as connection:
        connection.execute(f"CREATE DATABASE {name}")
        yield sa.make_url(url).set(database=name).render_as_string(hide_password=False)
        connection.execute(f"DROP DATABASE {name} WITH (FORCE)")


@contextmanager
def running(folder, cwd=ROOT, **settings):
    with Server(folder, **settings) as server:
        try:
            yield server.start(cwd)
        finally:
            server.process.kill()


@pytest.fixture(scope="session")
def server(tmp_path_factory):
    """Shared by tests that leave it running. Each uses models of its own."""
    with new_database() as url, running(tmp_path_factory.mktemp("shared"), database_url=url) as own:
        yield own


@pytest.fixture(scope="session")
def history(server):
    return server.upload()


@pytest.fixture(scope="session")
def line(server, history):
    """A model that tests only read."""
    server.train("line", history)
    return "line"


@pytest.fixture
def name():
    return f"model-{secrets.token_hex(4)}"


@pytest.fixture
def database_url():
    with new_database() as url:
        yield url


@pytest.fixture
def start(tmp_path, database_url):
    """Starts servers of the test's own, which share one database."""
    with ExitStack() as stack:
        yield lambda **own: stack.enter_context(
            running(tmp_path, **{"database_url": database_url} | own)
        )


@pytest.fixture
def visit():
    """Opens a server's console. At the end, no page may have logged an error or called out."""
    complaints = []
    with chromium() as browser:
        yield lambda server, address="/", **options: User(
            browser, server, complaints, **options
        ).open(address)
    assert not complaints
