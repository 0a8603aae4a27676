"""Many writers at once, on a real database."""

import fcntl
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress

import pytest
import sqlalchemy as sa

from service.runtime.database import Database
from service.runtime.settings import Settings
from service.runtime.writer import Writer
from tests.service.harness import eventually

NOTES = (
    "CREATE TABLE notes (id INTEGER PRIMARY KEY, "
    "follows INTEGER REFERENCES notes DEFERRABLE INITIALLY DEFERRED)"
)


def with_notes(folder, url):
    with closing(Database(Settings(data_dir=folder, database_url=url))) as database:
        with database.writing() as connection:
            connection.exec_driver_sql(NOTES)
        yield database


@pytest.fixture
def database(tmp_path, database_url):
    yield from with_notes(tmp_path, database_url)


@pytest.fixture
def sqlite(tmp_path):
    yield from with_notes(tmp_path, None)


def note(number, follows="NULL", then=lambda: None):
    def work(connection):
        connection.exec_driver_sql(f"INSERT INTO notes VALUES ({number}, {follows})")
        then()
        return connection.get_transaction()

    return work


def notes(database):
    with database.reading() as connection:
        return sorted(connection.exec_driver_sql("SELECT id FROM notes").scalars())


def all_at_once(database, works):
    """They queue behind a first write, of the note 0."""
    writer, queued = Writer(database), threading.Event()
    writer.submit(note(0, then=queued.wait))
    outcomes = [writer.submit(work) for work in works]
    queued.set()
    return outcomes


@pytest.mark.database
def test_a_write_that_fails_halfway_leaves_nothing_and_spares_the_others(database):
    works = [note(n, then=lambda n=n: 1 / (n % 3)) for n in range(1, 9)]
    failures = [type(outcome.exception()) for outcome in all_at_once(database, works)]
    assert failures == [type(None) if n % 3 else ZeroDivisionError for n in range(1, 9)]
    assert [number for number in notes(database) if number] == [1, 2, 4, 5, 7, 8]


@pytest.mark.database
def test_writes_that_wait_share_a_commit_and_are_answered_after_it(database):
    outcomes = all_at_once(database, map(note, range(1, 21)))
    for number, outcome in enumerate(outcomes, 1):
        outcome.result()
        assert number in notes(database)
    assert len({outcome.result() for outcome in outcomes}) < len(outcomes)


def test_a_commit_that_fails_is_told_to_all_who_shared_it(sqlite):
    outcomes = all_at_once(sqlite, [note(1), note(2, follows=99), note(3)])
    assert isinstance(outcomes[1].exception(), sa.exc.IntegrityError)
    answered = {number for number, outcome in enumerate(outcomes, 1) if not outcome.exception()}
    Writer(sqlite).submit(note(4)).result()
    assert set(notes(sqlite)) - {0} == answered | {4}


def test_a_writer_that_comes_straight_back_does_not_pass_one_that_waits(sqlite, tmp_path):
    def write_in_turn():
        with sqlite.writing() as connection:
            note(1)(connection)

    def is_waiting():
        with (tmp_path / "stagewise.db-turn").open() as file, suppress(BlockingIOError):
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            return False
        return True

    with ThreadPoolExecutor(1) as pool:
        with sqlite.writing():
            pool.submit(write_in_turn)
            eventually(is_waiting)
        with sqlite.writing() as connection:
            assert connection.exec_driver_sql("SELECT id FROM notes").scalar() == 1


def test_a_write_that_waits_for_a_lock_holds_up_no_other(tmp_path, postgres):
    for database in with_notes(tmp_path, postgres.url):
        with database.reading() as replica:  # which is rolled back
            note(2)(replica)
            before, held_up, after = all_at_once(database, map(note, (1, 2, 3)))
            assert before.result()
            assert after.result()
            assert not held_up.done()
        assert held_up.result()
        assert set(notes(database)) >= {1, 2, 3}


def test_connections_that_broke_in_the_pool_are_made_anew(tmp_path, postgres):
    for database in with_notes(tmp_path, postgres.url):
        for use in (notes, lambda own: Writer(own).submit(note(1)).result()):
            postgres.execute(
                "SELECT pg_terminate_backend(pid, 10000) FROM pg_stat_activity "
                "WHERE backend_type = 'client backend' AND pid <> pg_backend_pid()"
            )
            use(database)
        assert notes(database) == [1]
